"""Pricing for any cost, by calling it on chunks of tuples."""

import math
from collections.abc import Callable

import numpy as np

from torch_mcot._support.dispatch import chunks
from torch_mcot.couplings.clouds import Clouds
from torch_mcot.couplings.plans import best_through, distinct
from torch_mcot.couplings.pricing.base import Pricer
from torch_mcot.couplings.pricing.evaluator import Evaluator
from torch_mcot.running import budget, work

_MOST_PASSES = 3  # Over the slots in one descent. Later ones seldom move a tuple.
_MOST_KEPT = 2**23  # Up to this many tuples, the costs of a full search are kept for the next.


class ByValues(Pricer):
    """Needs only a `function` from tuples `(S, M)` to costs, which may have kinks and jumps."""

    can_glue = False
    may_be_flat = True

    def __init__(self, clouds: Clouds, function: Callable[[np.ndarray], np.ndarray]) -> None:
        super().__init__(clouds)
        self._function = function
        self._kept: np.ndarray | None = None
        self.work = work.user_cost(clouds.num_slots, clouds.dim)

    def _keep(self, table: np.ndarray) -> None:
        """From now on, look costs up in `table`, which has an axis for each slot."""
        self._kept = table
        self.work = work.KEPT_COST

    def values(self, tuples: np.ndarray) -> np.ndarray:
        if self._kept is None:
            return self._function(tuples)
        return self._kept[tuple((tuples - self.clouds.starts[:-1]).T)]

    def table(self, tuples: np.ndarray, slot: int, rows: np.ndarray) -> np.ndarray:
        if self._kept is not None:
            places = list((tuples - self.clouds.starts[:-1]).T)
            own = self.clouds.rows[slot]
            if len(places) > 1 and np.array_equal(rows, own):  # Whole lines are copied sooner.
                return np.moveaxis(self._kept, slot, -1)[tuple(places[:slot] + places[slot + 1 :])]
            places = [each[:, None] for each in places]
            places[slot] = np.broadcast_to(rows - own[0], (len(tuples), len(rows)))
            return self._kept[tuple(places)]
        table = np.empty((len(tuples), len(rows)))
        size = tuples.shape[1]
        for some in chunks(len(rows), size):
            for part in chunks(len(tuples), len(rows[some]) * size):
                budget.current().check()
                varied = np.repeat(tuples[part, None], len(rows[some]), 1)
                varied[:, :, slot] = rows[some]
                table[part, some] = self.values(varied.reshape(-1, size)).reshape(varied.shape[:2])
        return table

    def _descend(self, tuples: np.ndarray, held: np.ndarray, potentials: np.ndarray) -> None:
        size = self.clouds.num_slots
        calm = np.zeros(len(tuples), int)
        for step in range(_MOST_PASSES * size):
            slot = step % size
            calm += 1
            rows = self.clouds.rows[slot]
            moving = np.flatnonzero((calm <= size) & (held != slot))
            if len(moving):
                best = rows[(self.table(tuples[moving], slot, rows) - potentials[rows]).argmin(1)]
                calm[moving[best != tuples[moving, slot]]] = 1
                tuples[moving, slot] = best

    def _slot_of_lines(self) -> int:
        """The slot whose rows a search tries at once."""
        return int(np.argmax(self.clouds.sizes))

    def search(
        self, potentials: np.ndarray, slack: float, allowance: float
    ) -> tuple[np.ndarray, float]:
        clouds, sizes = self.clouds, self.clouds.sizes
        found = np.zeros((0, clouds.num_slots), np.int32)
        total = math.prod(sizes)
        is_kept = self._kept is not None
        # Costs that are kept serve many searches, which share the work.
        per_tuple = 3 if is_kept else self.work / 10 if total <= _MOST_KEPT else self.work
        if total > allowance / per_tuple or clouds.num_slots > 32:
            return found, -math.inf
        slot = self._slot_of_lines()
        rows = clouds.rows[slot]
        others = [1 if m == slot else n for m, n in enumerate(sizes)]
        count = total // len(rows)
        kept = np.empty((count, len(rows))) if total <= _MOST_KEPT and not is_kept else None
        for part in chunks(count, 2 * len(rows)):
            budget.current().check()
            places = np.unravel_index(np.arange(*part.indices(count)), others)
            tuples = (np.stack(places, 1) + clouds.starts[:-1]).astype(np.int32)
            table = self.table(tuples, slot, rows)
            if kept is not None:
                kept[part] = table
            table -= potentials[rows]
            table -= np.delete(potentials[tuples], slot, 1).sum(1, keepdims=True)
            across = tuples[table.argmin(0)]
            across[:, slot] = rows
            tuples[:, slot] = rows[table.argmin(1)]
            found = np.concatenate([found, tuples, across])
            reduced = self.reduced(found, potentials)
            found = found[np.unique(best_through(found, reduced, clouds.num_rows))]
        if kept is not None:
            self._keep(np.moveaxis(kept.reshape(*np.delete(sizes, slot), -1), -1, slot))
        return distinct(found), float(reduced.min())


class Chunked(ByValues):
    """Calls the user's cost."""

    def __init__(self, evaluate: Evaluator) -> None:
        super().__init__(evaluate.clouds, lambda tuples: evaluate(evaluate.cost, tuples))
        self._evaluate = evaluate
        self._usual_work = self.work

    def values(self, tuples: np.ndarray) -> np.ndarray:
        values = super().values(tuples)
        # A slow cost needs smaller steps. Only under a time limit may the clock decide that.
        if self._kept is None and budget.current().has_time_limit:
            self.work = max(self._usual_work, self._evaluate.work / 4)
        return values
