"""Tuples of least reduced cost, for the barycenter cost.

The points of all clouds are numbered as one list of rows, and slot m owns the rows
`starts[m]:starts[m + 1]`. A tuple names a row in each slot. Its reduced cost is its cost less the
`potentials` of its rows.
"""

import numpy as np

from torch_mcot.kernels.compiling import inline, kernel

MOST_PASSES = 20


@kernel
def descend(
    axes: np.ndarray,
    starts: np.ndarray,
    shares: np.ndarray,
    potentials: np.ndarray,
    held: np.ndarray,
    tuples: np.ndarray,
    sums: np.ndarray,
    scores: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Move each slot of `tuples (S, M)` but the one `held (S,)` to its best row, until none moves.

    `axes (d, n)` holds the coordinates. `sums (d,)` and `scores (n,)` are scratch.
    """
    dim, size = len(axes), len(shares)
    for k in range(start, stop):
        for axis in range(dim):
            sums[axis] = 0.0
            for m in range(size):
                sums[axis] += shares[m] * axes[axis, tuples[k, m]]
        m, calm = held[k], 0
        for _ in range(MOST_PASSES * size):
            m, calm = (m + 1) % size, calm + 1
            if calm > size:
                break
            if m == held[k]:
                continue
            first, count, share = starts[m], starts[m + 1] - starts[m], shares[m]
            own, best, rest = potentials[first:], tuples[k, m] - first, max(1 - share, 1e-300)
            for p in range(count):
                scores[p] = -own[p]
            for axis in range(dim):
                along = axes[axis, first:]
                sums[axis] -= share * along[best]
                others = sums[axis] / rest if share < 1 else 0.0
                for p in range(count):
                    scores[p] += share * rest * (along[p] - others) ** 2
            least = scores[best]
            for p in range(count):
                if scores[p] < least:
                    least, best, calm = scores[p], p, 1
            tuples[k, m] = first + best
            for axis in range(dim):
                sums[axis] += share * axes[axis, first + best]


@inline
def remember(rows: np.ndarray, value: float, least: np.ndarray, found: np.ndarray) -> None:
    """Keep the tuple `rows` for each of its rows whose best it is so far."""
    for row in rows:
        if value < least[row]:
            least[row] = value
            for m in range(len(rows)):
                found[row, m] = rows[m]


@kernel
def branch(
    axes: tuple[int, ...],
    points: np.ndarray,
    shares: np.ndarray,
    potentials: np.ndarray,
    slack: float,
    boxes: np.ndarray,
    waiting: np.ndarray,
    candidates: np.ndarray,
    ends: np.ndarray,
    rows: np.ndarray,
    scratch: np.ndarray,
    scores: np.ndarray,
    least: np.ndarray,
    found: np.ndarray,
    bounds: np.ndarray,
    depth: int,
    budget: int,
) -> int:
    """Branch and bound on the place y of a tuple's mean, for about `budget` visits of rows.

    For a fixed y the slots are independent: each takes the row with the least
    `share |x - y|^2 - potential`. In a box of y, a row is dropped if the one that is best at the
    middle beats it everywhere. The box shrinks to the means that the other rows can form.

    Args:
        axes: Any tuple of length d, to compile for that dimension alone; or an empty one.
        slack: A box is left once its bound is within this of the best tuple, or of zero.
        boxes: `(D, 2, 2, d)`: at each depth, the corners of the current box and of its sibling.
        waiting: `(D,)`: whether that sibling is still to be searched.
        candidates: `(D, n)`: the rows that are left at each depth, with each slot's `ends (D, M)`.
        rows: Scratch `(M,)`, like `scratch (5, d)` and `scores (n,)`.
        least: With `found`, as for `remember`.
        bounds: The best reduced cost seen, and the least bound of the boxes that were left.

    Returns:
        The `depth` to go on from, or -1 when all is searched.
    """
    dim = len(axes) if len(axes) else points.shape[1]
    size = len(shares)
    middle, half, mean = scratch[0], scratch[1], scratch[2]
    lowest, highest = scratch[3], scratch[4]
    while budget > 0:
        box, given, kept = boxes[depth, 0], candidates[depth], candidates[depth + 1]
        for a in range(dim):
            middle[a], half[a] = (box[0, a] + box[1, a]) / 2, (box[1, a] - box[0, a]) / 2
            mean[a] = lowest[a] = highest[a] = 0.0
        doubt, first, count = 0.0, 0, 0
        for m in range(size):
            last, share, best, top = ends[depth, m], shares[m], 0, np.inf
            for i in range(first, last):
                row, squared = given[i], 0.0
                for a in range(dim):
                    squared += (points[row, a] - middle[a]) ** 2
                scores[i] = share * squared - potentials[row]
                if scores[i] < top:
                    top, best = scores[i], row
            rows[m] = kept[count] = best
            own, gain = count, 0.0
            count += 1
            for i in range(first, last if last > first + 1 else first):
                row, reach = given[i], 0.0
                for a in range(dim):
                    reach += abs(points[row, a] - points[best, a]) * half[a]
                lead = 2 * share * reach - (scores[i] - top)
                kept[count] = row
                count += lead > 0
                gain = max(gain, lead)
            for a in range(dim):
                low = high = points[best, a]
                mean[a] += share * low
                for i in range(own + 1, count):
                    low, high = min(low, points[kept[i], a]), max(high, points[kept[i], a])
                lowest[a] += share * low
                highest[a] += share * high
            doubt, first, ends[depth + 1, m] = doubt + gain, last, count
        budget -= first + 4 * size
        value = 0.0
        for m in range(size):
            value -= potentials[rows[m]]
            for a in range(dim):
                value += shares[m] * (points[rows[m], a] - mean[a]) ** 2
        outside, widest, is_empty = 0.0, 0, False
        child = boxes[depth + 1]
        for a in range(dim):
            margin = 1e-15 * size * (abs(lowest[a]) + abs(highest[a]))
            low, high = max(box[0, a], lowest[a] - margin), min(box[1, a], highest[a] + margin)
            is_empty |= low > high
            outside += max(low - mean[a], mean[a] - high, 0.0) ** 2
            child[0, 0, a] = child[1, 0, a] = low
            child[0, 1, a] = child[1, 1, a] = high
            if high - low > child[0, 1, widest] - child[0, 0, widest]:
                widest = a
        remember(rows, value, least, found)
        bounds[0], bound = min(bounds[0], value), value + outside - doubt
        # A large box that cannot hold the best tuple may still hold useful ones.
        goal = min(0.0, bounds[0])
        is_useless = bound >= (goal if doubt < -goal else 0.3 * goal) - slack
        if is_empty or is_useless or doubt <= slack or depth + 2 >= len(boxes):
            if not is_empty:
                bounds[1] = min(bounds[1], bound)
            while depth >= 0 and not waiting[depth]:
                depth -= 1
            if depth < 0:
                break
            waiting[depth] = False
            for a in range(dim):
                boxes[depth, 0, 0, a] = boxes[depth, 1, 0, a]
                boxes[depth, 0, 1, a] = boxes[depth, 1, 1, a]
        else:
            cut = (child[0, 0, widest] + child[0, 1, widest]) / 2
            child[0, 1, widest] = child[1, 0, widest] = cut
            depth += 1
            waiting[depth] = True
    return depth
