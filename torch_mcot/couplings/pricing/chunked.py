"""Pricing for any cost, by calling it on chunks of tuples."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torch_mcot._support.dispatch import chunks
from torch_mcot.couplings.plans import best_through, distinct
from torch_mcot.couplings.pricing.base import Evaluator, Pricer
from torch_mcot.couplings.watch import Watch

_MOST_PASSES = 3
_MOST_KEPT = 2**23  # Up to this many tuples, the costs of a full search are kept for the next.


class Chunked(Pricer):
    """Needs only the values of `cost`, which may have kinks and jumps."""

    can_glue = False

    def __init__(self, cost: Callable[..., Any], evaluate: Evaluator) -> None:
        super().__init__(evaluate.clouds)
        self._cost, self._evaluate = cost, evaluate
        self._kept: np.ndarray | None = None
        self.work = 8.0 * self.clouds.num_slots * self.clouds.dim

    def values(self, tuples: np.ndarray) -> np.ndarray:
        if self._kept is None:
            return self._evaluate(self._cost, tuples)
        return self._kept[tuple((tuples - self.clouds.starts[:-1]).T)]

    def table(self, tuples: np.ndarray, slot: int, rows: np.ndarray) -> np.ndarray:
        if self._kept is not None:
            places = list((tuples - self.clouds.starts[:-1]).T[:, :, None])
            places[slot] = np.broadcast_to(
                rows - self.clouds.starts[slot], (len(tuples), len(rows))
            )
            return self._kept[tuple(places)]
        table = np.empty((len(tuples), len(rows)))
        for part in chunks(len(tuples), len(rows) * tuples.shape[1]):
            varied = np.repeat(tuples[part, None], len(rows), 1)
            varied[:, :, slot] = rows
            table[part] = self.values(varied.reshape(-1, tuples.shape[1])).reshape(-1, len(rows))
        return table

    def _descend(self, tuples: np.ndarray, held: np.ndarray, potentials: np.ndarray) -> None:
        size = self.clouds.num_slots
        calm = np.zeros(len(tuples), int)
        for step in range(_MOST_PASSES * size):
            slot, calm = step % size, calm + 1
            rows, moving = self.clouds.rows[slot], np.flatnonzero((calm <= size) & (held != slot))
            if len(moving):
                best = rows[(self.table(tuples[moving], slot, rows) - potentials[rows]).argmin(1)]
                calm[moving[best != tuples[moving, slot]]] = 1
                tuples[moving, slot] = best

    def search(
        self, potentials: np.ndarray, slack: float, allowance: float, watch: Watch
    ) -> tuple[np.ndarray, float]:
        clouds, sizes = self.clouds, self.clouds.sizes
        found = np.zeros((0, clouds.num_slots), np.int32)
        total, is_kept = math.prod(sizes), self._kept is not None
        # Costs that are kept serve many searches, which share the work.
        work = 3 if is_kept else self.work / 10 if total <= _MOST_KEPT else self.work
        if total > allowance / work or clouds.num_slots > 32:
            return found, -math.inf
        slot = int(np.argmax(sizes))
        rows, others = clouds.rows[slot], [1 if m == slot else n for m, n in enumerate(sizes)]
        count = total // len(rows)
        kept = np.empty((count, len(rows))) if total <= _MOST_KEPT and not is_kept else None
        for part in chunks(count, 2 * len(rows)):
            watch.check()
            places = np.unravel_index(np.arange(*part.indices(count)), others)
            tuples = (np.stack(places, 1) + clouds.starts[:-1]).astype(np.int32)
            table = self.table(tuples, slot, rows)
            if kept is not None:
                kept[part] = table
            table -= potentials[rows]
            table -= np.delete(potentials[tuples], slot, 1).sum(1, keepdims=True)
            across = tuples[table.argmin(0)]
            across[:, slot], tuples[:, slot] = rows, rows[table.argmin(1)]
            found = np.concatenate([found, tuples, across])
            reduced = self.reduced(found, potentials)
            found = found[np.unique(best_through(found, reduced, clouds.num_rows))]
        if kept is not None:
            self._kept = np.moveaxis(kept.reshape(*np.delete(sizes, slot), -1), -1, slot)
            self.work = 5.0
        return distinct(found), float(reduced.min())
