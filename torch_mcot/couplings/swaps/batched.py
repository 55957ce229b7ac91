"""Trying swaps in batches, for a cost of which only the values are known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torch_mcot._support.dispatch import chunks
from torch_mcot.costs import CustomPair
from torch_mcot.costs.base import is_plain
from torch_mcot.costs.negation import without_sign
from torch_mcot.costs.pairs import _RadialPairs
from torch_mcot.kernels.swaps.metropolis import THRESHOLDS, Placement
from torch_mcot.running import budget, work

_BATCH = 1024  # Swaps of one replicate that repay a call of the cost.
_MOST_REPEATS = 4  # Swaps of one configuration in a batch. With more, too many exclude each other.
# From so many slots on, the pairs that a swap changes are quicker to gather than all pairs to sum.
_MANY_SLOTS = 7
_MANY_SLOTS_IF_TRACED = 32
_TEMPORARIES = 16  # Copies of a batch that should fit in the cache together.


class BatchCost(NamedTuple):
    """A cost as a function on arrays.

    Attributes:
        items: `(n, c)`: what `evaluate` takes for each point, such as its coordinates.
        evaluate: Maps the items `(S, M, c)` of configurations to costs `(S,)`, which may be `+inf`.
        is_by_pairs: Whether it is quicker to sum `evaluate` over the pairs `(S, 2, c)` that change.
    """

    items: np.ndarray
    evaluate: Callable[[np.ndarray], np.ndarray]
    is_by_pairs: bool


def is_quicker_by_pairs(cost: object, num_slots: int, is_traced: bool = False) -> bool:
    """Whether `cost` is one function summed over all pairs, of which a swap changes only a few."""
    return _is_over_pairs(cost) and num_slots >= (
        _MANY_SLOTS_IF_TRACED if is_traced else _MANY_SLOTS
    )


def _is_over_pairs(cost: object) -> bool:
    original, _ = without_sign(cost)
    return is_plain(original, CustomPair) or is_plain(original, _RadialPairs)


def batched_swap_work(cost: object, num_slots: int, dim: int) -> float:
    """The nanoseconds of one tried swap."""
    if _is_over_pairs(cost):
        return work.batched_swap(4 * (num_slots - 1), 2, dim)
    return work.batched_swap(2, num_slots, dim)


class BatchSweeper:
    """Swaps the points of `placed` with their `partners (n, C)`, in place.

    In a batch, each configuration tries a swap or a few. Of those that pass, some are made that
    share no configuration. All replicates use the same random numbers, so that none depends on how
    many others there are.
    """

    def __init__(
        self,
        cost: BatchCost,
        placed: Placement,
        partners: np.ndarray,
        seed: int,
        num_replicates: int,
    ) -> None:
        self._cost = cost
        self._placed = placed
        self._partners = partners
        self._random = np.random.default_rng(seed)
        self._num_replicates = num_replicates
        self._contents = cost.items.take(placed.occupants, axis=0)
        self._claims = np.empty(len(self._contents), int)
        self._values = np.zeros(len(self._contents))  # Not kept up for a cost by pairs.
        if not cost.is_by_pairs:
            self._values[:] = cost.evaluate(self._contents.copy())

    def sweep(self, tries: float, temperatures: np.ndarray, rises: np.ndarray) -> None:
        """Try about `tries` swaps for each point, and note its last positive rise of the cost."""
        total, size, width = self._contents.shape
        count = total // self._num_replicates
        firsts = count * np.arange(self._num_replicates)[:, None]
        repeats = int(np.clip(_BATCH // count, 1, _MOST_REPEATS))
        own = np.tile(np.arange(count), repeats)
        parts = chunks(len(own), 2 * _TEMPORARIES * size * width)
        batches = [(firsts + own[part]).ravel() for part in parts]
        for _ in range(max(1, round(tries * size / repeats))):
            for batch in batches:
                budget.current().check()
                self._try(batch, temperatures, rises)

    def _try(self, a: np.ndarray, temperatures: np.ndarray, rises: np.ndarray) -> None:
        """Let a random point p of each configuration `a` try a swap with a partner q, in b."""
        _, occupants, configurations, slots = self._placed
        size = occupants.shape[1]
        width = self._partners.shape[1]
        limits = np.array([[size], [width], [len(THRESHOLDS)]])
        draws = self._random.random((3, len(a) // self._num_replicates)) * limits
        slot, column, threshold = np.concatenate([draws.astype(int)] * self._num_replicates, axis=1)
        p = occupants.take(a * size + slot).astype(int)
        q = self._partners.take(p * width + column).astype(int)
        b = configurations.take(q)

        # Each swap changes two configurations, which are listed half a list apart.
        changed = np.concatenate([a, b])
        places = np.concatenate([slot, slots.take(q)])
        entering = np.concatenate([q, p])
        compare = self._changed_pairs if self._cost.is_by_pairs else self._whole_costs
        old, new = compare(changed, places, entering, np.concatenate([a != b] * 2))
        rise = _rises(old.reshape(2, -1), new.reshape(2, -1))
        rise[a == b] = np.inf
        rises[p] = np.where((rise > 0) & (rise < np.inf), rise, rises.take(p))
        allowed = THRESHOLDS.take(threshold) * np.minimum(temperatures[p], temperatures[q])
        # Swaps that change nothing come first, and so give way to the others.
        passed = np.concatenate(
            [np.flatnonzero(rise == 0), np.flatnonzero((rise <= allowed) & (rise != 0))]
        )
        made = passed[self._are_last(a[passed], b[passed])]

        made = np.concatenate([made, made + len(a)])
        self._values[changed[made]] = new[made]
        self._move(changed[made], places[made], entering[made])

    def _whole_costs(
        self, changed: np.ndarray, places: np.ndarray, entering: np.ndarray, is_real: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The costs of the `changed` configurations, before and after points enter at `places`."""
        _, size, width = self._contents.shape
        trial = self._contents.take(changed, axis=0)
        rows = np.arange(0, len(changed) * size, size) + places
        # Within one configuration a point would meet itself, where the cost need not be defined.
        points = np.where(is_real, entering, self._placed.occupants.take(changed * size + places))
        trial.reshape(-1, width)[rows] = self._cost.items.take(points, axis=0)
        return self._values.take(changed), self._cost.evaluate(trial)

    def _changed_pairs(
        self, changed: np.ndarray, places: np.ndarray, entering: np.ndarray, is_real: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `_whole_costs`, but only of the pairs that hold the point at `places`."""
        occupants = self._placed.occupants
        size = occupants.shape[1]
        others = np.arange(size - 1) + (np.arange(size - 1) >= places[:, None])
        leaving = occupants.take(changed * size + places)
        pairs = np.empty((2, len(changed), size - 1, 2), int)
        pairs[..., 0] = occupants.take(changed[:, None] * size + others)
        pairs[..., 1] = np.stack([leaving, np.where(is_real, entering, leaving)])[:, :, None]
        values = self._cost.evaluate(self._cost.items.take(pairs.reshape(-1, 2), axis=0))
        old, new = values.reshape(2, len(changed), -1).sum(2)
        return old, new

    def _are_last(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Whether each swap between configurations `a` and `b` is the last to touch either."""
        ranks = np.arange(len(a))
        self._claims[a] = self._claims[b] = -1
        np.maximum.at(self._claims, a, ranks)
        np.maximum.at(self._claims, b, ranks)
        return (self._claims[a] == ranks) & (self._claims[b] == ranks)

    def _move(self, changed: np.ndarray, places: np.ndarray, entering: np.ndarray) -> None:
        self._placed.occupants[changed, places] = entering
        self._placed.configurations[entering] = changed
        self._placed.slots[entering] = places
        self._contents[changed, places] = self._cost.items[entering]


def _rises(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The changes `(S,)` of sums of two costs `(2, S)`. Fewer infinite costs come first."""
    if max(old.max(), new.max()) < np.inf:
        return (new[0] - old[0]) + (new[1] - old[1])
    were_infinite = old == np.inf
    are_infinite = new == np.inf
    more = are_infinite.sum(0) - were_infinite.sum(0)
    finite = (np.where(are_infinite, 0, new) - np.where(were_infinite, 0, old)).sum(0)
    return np.where(more == 0, finite, np.copysign(np.inf, more))
