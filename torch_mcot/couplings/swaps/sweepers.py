"""Two ways to try many swaps: a kernel for the built-in costs, and batches for any other."""

from typing import Any, Protocol

import numpy as np
import torch

from torch_mcot._support.dispatch import chunks, fits_kernels
from torch_mcot.costs import Barycenter, Cost, Graph
from torch_mcot.costs.pairs import _RadialPairs
from torch_mcot.kernels.compiling import unrolled_axes
from torch_mcot.kernels.simd import LANES
from torch_mcot.kernels.swaps import metropolis
from torch_mcot.kernels.swaps.metropolis import TRIES_PER_VISIT, Placement
from torch_mcot.running import budget, work

_THRESHOLDS = -np.log((np.arange(256) + 0.5) / 256)  # Exponential quantiles: Metropolis' rule.


class Sweeper(Protocol):
    """Swaps the points of a `Placement`, in place."""

    def sweep(self, tries: float, temperatures: np.ndarray, rises: np.ndarray) -> None:
        """Try about `tries` swaps for each point, and note the last positive `rises (n,)` of cost.

        Raises:
            BudgetSpent: The placement is then whole, with the swaps made so far.
        """


def placement(points: np.ndarray, occupants: np.ndarray) -> Placement:
    """The placement of `points (n, d)` in `occupants (R, K, M)`, whose memory it shares."""
    size = occupants.shape[-1]
    places = np.empty(len(points), np.int32)
    places[occupants.ravel()] = np.arange(len(points))
    return Placement(points, occupants.reshape(-1, size), *np.divmod(places, size))


def has_kernel(cost: Cost) -> bool:
    """Whether `KernelSweeper` takes `cost`."""
    is_known = isinstance(cost, _RadialPairs | Barycenter | Graph) and cost.is_built_in()
    return is_known and fits_kernels(torch.empty(0, device="cpu"))


def swap_work(cost: Cost, num_slots: int, dim: int) -> float:
    """The nanoseconds of one tried swap."""
    if not has_kernel(cost):
        return work.batched_swap(num_slots, cost._num_terms(num_slots), dim)
    if isinstance(cost, Graph):
        return work.squares_swap(1 + 4 * len(cost.edges) / num_slots, dim)
    return work.squares_swap(1, dim) if isinstance(cost, Barycenter) else work.pair_swap(num_slots)


class KernelSweeper:
    """Tries swaps one after another, each from the terms of the cost that it changes."""

    def __init__(self, cost: Cost, placed: Placement, partners: np.ndarray, seed: int) -> None:
        size = placed.occupants.shape[1]
        dim = placed.points.shape[1]
        self._fixed = _for_kernel(cost, placed), unrolled_axes(dim), placed, partners
        self._state = np.random.SeedSequence(seed).generate_state(1, np.uint64)
        self._visit_work = TRIES_PER_VISIT * swap_work(cost, size, dim)
        self._visits = 0

    def sweep(self, tries: float, temperatures: np.ndarray, rises: np.ndarray) -> None:
        count = round(tries * len(rises) / TRIES_PER_VISIT)
        arguments = *self._fixed, temperatures, _THRESHOLDS, rises, self._state
        for part in budget.pieces(count, self._visit_work):
            metropolis.visit(*arguments, self._visits + part.start, self._visits + part.stop)
        self._visits += count


def _for_kernel(cost: Any, placed: Placement) -> tuple:
    """What the kernel needs to know of a built-in `cost`."""
    count, size = placed.occupants.shape
    if isinstance(cost, Graph):
        cost.require_slots(size)
        edges = cost.edges.numpy(force=True)
        is_real = edges[:, 0] != edges[:, 1]
        origins, ends = np.concatenate([edges[is_real], edges[is_real, ::-1]]).T
        weights = np.tile(cost.weights.double().numpy(force=True)[is_real], 2)
        order = origins.argsort(kind="stable")
        starts = origins[order].searchsorted(np.arange(size + 1))
        return metropolis.SquaresAlongEdges(starts, ends[order], weights[order])
    positions = placed.points.take(placed.occupants, axis=0)
    if isinstance(cost, Barycenter):
        shares = cost.shares(size).double().numpy(force=True)
        # Only differences of centers matter, and they keep more digits about the origin.
        positions -= positions[0].copy()
        return metropolis.SquaresAboutCenter(shares, np.einsum("kmd,m->kd", positions, shares))
    width = -(-size // LANES) * LANES
    coordinates = np.zeros((count, positions.shape[2], width))
    coordinates[:, :, :size] = positions.transpose(0, 2, 1)
    others = np.pad(1 - np.eye(size), ((0, 0), (0, width - size)))
    return metropolis.RadialPairs(cost._kernel_profile(), coordinates, others)


def costs_of(cost: Cost, positions: np.ndarray) -> np.ndarray:
    """The costs `(K,)` of `positions (K, M, d)`, each a number or `+inf`."""
    values = cost(torch.from_numpy(positions)).double().numpy(force=True)
    if not values.min() > -np.inf:
        fault = np.flatnonzero(~(values > -np.inf))[0]
        raise ValueError(
            f"The cost is {values[fault]} at the points {positions[fault].tolist()}. It must be a "
            "number, or +inf for points that may not meet."
        )
    return values


class BatchSweeper:
    """Lets every configuration try one swap at a time, by calling the cost on all that result.

    Of the swaps that pass, it makes some that share no configuration. All replicates use the same
    random numbers, so that none depends on how many others there are.
    """

    def __init__(
        self, cost: Cost, placed: Placement, partners: np.ndarray, seed: int, num_replicates: int
    ) -> None:
        self._cost = cost
        self._placed = placed
        self._partners = partners
        self._random = np.random.default_rng(seed)
        self._num_replicates = num_replicates
        self._positions = placed.points.take(placed.occupants, axis=0)
        self._values = costs_of(cost, self._positions.copy()).copy()
        self._claims = np.empty(len(self._values), int)

    def sweep(self, tries: float, temperatures: np.ndarray, rises: np.ndarray) -> None:
        _, size, dim = self._positions.shape
        count = len(self._values) // self._num_replicates
        firsts = count * np.arange(self._num_replicates)[:, None]
        for _ in range(max(1, round(tries * size))):
            for part in chunks(count, 64 * size * dim):  # Small batches stay in the cache.
                budget.current().check()
                own = np.arange(*part.indices(count))
                self._try((firsts + own).ravel(), temperatures, rises)

    def _try(self, a: np.ndarray, temperatures: np.ndarray, rises: np.ndarray) -> None:
        """Try a swap for each of the configurations `a`."""
        points, occupants, configurations, slots = self._placed
        size = occupants.shape[1]
        width = self._partners.shape[1]
        limits = np.array([[size], [width], [len(_THRESHOLDS)]])
        draws = self._random.random((3, len(a) // self._num_replicates)) * limits
        slot, column, threshold = np.tile(draws.astype(int), self._num_replicates)
        p = occupants.take(a * size + slot).astype(int)
        q = self._partners.take(p * width + column).astype(int)
        b = configurations.take(q)
        both = np.concatenate([a, b])
        entering = np.concatenate([q, p])
        places = np.concatenate([slot, slots.take(q)])
        trial = self._positions.take(both, axis=0)
        rows = np.arange(0, len(both) * size, size) + places
        trial.reshape(-1, points.shape[1])[rows] = points.take(entering, axis=0)
        values = costs_of(self._cost, trial)

        rise = _rises(self._values.take(both).reshape(2, -1), values.reshape(2, -1))
        rise[a == b] = np.inf
        rises[p] = np.where((rise > 0) & (rise < np.inf), rise, rises.take(p))
        allowed = _THRESHOLDS.take(threshold) * np.minimum(temperatures[p], temperatures[q])
        # A swap that changes nothing would only keep a better one from its configurations.
        passed = np.flatnonzero(rise <= allowed)
        made = self._disjoint(passed[np.argsort(rise[passed] == 0, kind="stable")[::-1]], a, b)

        made = np.concatenate([made, made + len(a)])
        both, places, entering = both[made], places[made], entering[made]
        occupants[both, places] = entering
        configurations[entering] = both
        slots[entering] = places
        self._positions[both, places] = points[entering]
        self._values[both] = values[made]

    def _disjoint(self, swaps: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Those of `swaps` that share neither configuration with a later one."""
        ends = np.stack([a[swaps], b[swaps]], axis=1)
        ranks = np.arange(len(swaps))
        self._claims[ends.ravel()] = np.repeat(ranks, 2)
        claims = self._claims[ends]
        return swaps[(claims[:, 0] == ranks) & (claims[:, 1] == ranks)]


def _rises(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The changes `(S,)` of sums of two costs `(2, S)`. Fewer infinite costs come first."""
    if max(old.max(), new.max()) < np.inf:
        return (new[0] - old[0]) + (new[1] - old[1])
    were_infinite = old == np.inf
    are_infinite = new == np.inf
    more = are_infinite.sum(0) - were_infinite.sum(0)
    finite = (np.where(are_infinite, 0, new) - np.where(were_infinite, 0, old)).sum(0)
    return np.where(more == 0, finite, np.copysign(np.inf, more))
