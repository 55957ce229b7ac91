"""Tuples of least reduced cost, for a sum of tables between pairs of slots.

Rows and tuples are as in `centers.py`. The table from slot a to slot b starts at
`entries[places[a, b]]`, with a line for each point of a. A negative place means that there is none.
"""

import numpy as np

from torch_mcot.kernels.compiling import inline, kernel
from torch_mcot.kernels.slots.centers import MOST_PASSES, remember


@inline
def _add_line(
    entries: np.ndarray, place: int, line: int, count: int, scores: np.ndarray, first: int
) -> None:
    source, target = entries[place + line * count :], scores[first:]
    for p in range(count):
        target[p] += source[p]


@kernel
def descend(
    entries: np.ndarray,
    places: np.ndarray,
    starts: np.ndarray,
    potentials: np.ndarray,
    held: np.ndarray,
    tuples: np.ndarray,
    scores: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """As `centers.descend`, for tables."""
    size = len(places)
    for k in range(start, stop):
        m, calm = held[k], 0
        for _ in range(MOST_PASSES * size):
            m, calm = (m + 1) % size, calm + 1
            if calm > size:
                break
            if m == held[k]:
                continue
            first, count = starts[m], starts[m + 1] - starts[m]
            own = potentials[first:]
            for p in range(count):
                scores[p] = -own[p]
            for other in range(size):
                if places[other, m] >= 0:
                    line = tuples[k, other] - starts[other]
                    _add_line(entries, places[other, m], line, count, scores, 0)
            best = tuples[k, m] - first
            least = scores[best]
            for p in range(count):
                if scores[p] < least:
                    least, best, calm = scores[p], p, 1
            tuples[k, m] = first + best


@kernel
def condition(
    entries: np.ndarray,
    places: np.ndarray,
    starts: np.ndarray,
    potentials: np.ndarray,
    cut: np.ndarray,
    order: np.ndarray,
    parents: np.ndarray,
    rows: np.ndarray,
    scores: np.ndarray,
    message: np.ndarray,
    least: np.ndarray,
    found: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """The best tuple for each choice `start:stop` of rows in the slots `cut`.

    The other slots form a forest, on which dynamic programming is exact. They are listed in
    `order`, each after its entry of `parents (M,)`, which is -1 for a root. The tuples go to
    `remember`; `rows (M,)`, `scores (n,)` and `message (n,)` are scratch.
    """
    for choice in range(start, stop):
        value, digits = 0.0, choice
        for row in range(len(scores)):
            scores[row] = -potentials[row]
        for m in cut:
            count = starts[m + 1] - starts[m]
            line = digits % count
            digits //= count
            rows[m] = starts[m] + line
            value += scores[rows[m]]
            for other in range(len(places)):
                if places[m, other] >= 0:
                    count = starts[other + 1] - starts[other]
                    _add_line(entries, places[m, other], line, count, scores, starts[other])
        for index in range(len(order) - 1, -1, -1):
            m = order[index]
            parent = parents[m]
            if parent < 0:
                continue
            count = starts[parent + 1] - starts[parent]
            for p in range(count):
                message[p] = np.inf
            for line in range(starts[m + 1] - starts[m]):
                source = entries[places[m, parent] + line * count :]
                score = scores[starts[m] + line]
                for p in range(count):
                    total = score + source[p]
                    message[p] = total if total < message[p] else message[p]
            _add_line(message, 0, 0, count, scores, starts[parent])
        for m in order:
            parent, count, top = parents[m], starts[m + 1] - starts[m], np.inf
            if parent >= 0:
                line = rows[parent] - starts[parent]
                _add_line(entries, places[parent, m], line, count, scores, starts[m])
            rows[m] = starts[m]
            for row in range(starts[m], starts[m + 1]):
                if scores[row] < top:
                    top, rows[m] = scores[row], row
            if parent < 0:
                value += top
        remember(rows, value, least, found)
