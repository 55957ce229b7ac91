"""Multilevel annealing of an arrangement of points in configurations.

Neighbouring points are merged two by two until few configurations are left. Those are annealed from
a high temperature, by swaps of points between them. Then each configuration is split in two, the
result is annealed from a low temperature, and so on. Coarse levels settle the large scales, which
swaps between neighbours would take long to reach, so the work grows linearly with the points.
The coarsest are small enough for exact assignments too.

Each point has its own temperature, a multiple of the typical rise of the cost by a swap near it. So
the cost's units do not matter, and dense and thin regions freeze together.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torch_mcot.couplings.swaps.assignments import reassign
from torch_mcot.couplings.swaps.batched import BatchCost, BatchSweeper, batched_swap_work
from torch_mcot.couplings.swaps.compiled import KernelSweeper, has_kernel, kernel_swap_work
from torch_mcot.couplings.swaps.levels import Level
from torch_mcot.couplings.swaps.neighbours import leading_axes
from torch_mcot.kernels.swaps.metropolis import Placement
from torch_mcot.running import budget, work

_FEWEST = 48  # Configurations of the coarsest level. Fewer say too little about the best plan.
_TRIES = 200  # For each point of the finest levels. More gain less than more points would.
# Finer levels inherit the faults of coarse ones, whose few points can afford more tries. These grow
# by a factor with each level beyond the finest few. A larger one takes work from the finest.
_GROWTH = 1.5
_FINE_LEVELS = 2
_MOST_STEPS = 24  # Temperatures of a level. Each takes a pass over the points to set.
# Temperatures, as multiples of the typical rise. A level begins hot if it has no coarser one, and
# otherwise warm. A warmer start forgets more faults, and needs more tries to regain the rest.
_HOT = 3.0
_WARM = 0.35
_COLD = 0.08  # Below this, an arrangement hardly changes.
_BLOCK = 16  # Neighbours that share a temperature. Fewer follow the scales better, with more noise.
_ASSIGNMENTS_SHARE = 0.3  # Of the annealing's work, the most that one level's assignments may add.
_MOST_ASSIGNED = 1300  # Configurations. An assignment of more cannot be stopped for over a second.


@dataclass(frozen=True)
class Annealing:
    """How to anneal.

    Attributes:
        is_pooled: Whether any two points may trade places, which needs a symmetric cost. Otherwise
            only those of one slot may.
        effort: Multiplies the number of swaps that are tried.
        is_warm: Whether the given arrangement is good at large scales, and is only to be refined.
        on_level: Called before each level. It may raise `BudgetSpent`.
    """

    is_pooled: bool
    seed: int
    effort: float = 1.0
    is_warm: bool = False
    on_level: Callable[[], None] | None = None


def annealed(
    points: np.ndarray, cost: Any, settings: Annealing, features: np.ndarray | None = None
) -> np.ndarray:
    """A cheap arrangement of `points (R, K, M, d)`, as their places `(R, K, M)` as given.

    Once the budget is spent, the remaining levels are split without annealing.

    Args:
        cost: A `BatchCost`, or else one that `has_kernel`, and then R must be 1.
        features: `(R, K, M, f)`: coordinates in which swaps of neighbours change the cost least, if
            those are not the points' own.

    Raises:
        BudgetSpent: The budget ended before the levels were built.
    """
    num_replicates, count, size, dim = points.shape
    given = np.arange(num_replicates * count * size).reshape(points.shape[:3])
    pools = given.reshape(num_replicates, 1, -1) if settings.is_pooled else given.swapaxes(1, 2)
    pooled = points.reshape(-1, dim)[pools]
    features = pooled if features is None else features.reshape(given.size, -1)[pools]
    features = np.array([[leading_axes(pool) for pool in replicate] for replicate in features])
    levels = [Level.of(pooled, features, size)]
    for _ in range(_num_levels(count, settings.is_warm) - 1):
        levels.append(levels[-1].coarser(size))
    given_numbers = pools.ravel()[levels[0].sources.ravel()]
    if isinstance(cost, BatchCost):
        cost = cost._replace(items=cost.items[given_numbers])
    if settings.is_warm:
        occupants = given_numbers.argsort().astype(np.int32).reshape(given.shape)
    else:
        occupants = levels[-1].numbers().reshape(num_replicates, size, -1).swapaxes(1, 2).copy()

    random = np.random.default_rng(settings.seed)
    for depth, level in reversed(list(enumerate(levels))):
        seed = int(random.integers(2**63))
        hottest = _HOT if level is levels[-1] and not settings.is_warm else _WARM
        with contextlib.suppress(budget.BudgetSpent):
            budget.current().check()
            if settings.on_level is not None:
                settings.on_level()
            batched = _on_points_of(level, cost, levels[0])
            swapped = batched if isinstance(cost, BatchCost) else cost
            sweeper = _sweeper(swapped, level, occupants, seed)
            _cool(sweeper, level.sources.shape, _tries(depth, settings.effort), hottest)
            if _is_assigned(depth, (count, size, dim), cost, settings):
                for replicate in occupants:
                    reassign(replicate, batched)
        if depth:
            occupants = levels[depth - 1].refined(level, occupants, random)
    return given_numbers[occupants]


def annealing_work(
    shape: tuple[int, int, int], cost: object, effort: float, is_warm: bool = False
) -> float:
    """About the nanoseconds of annealing one replicate of `shape (K, M, d)` under a user's cost."""
    count, size, dim = shape
    swap = (kernel_swap_work if has_kernel(cost) else batched_swap_work)(cost, size, dim)
    setup = work.ordering(dim) + work.nearest_neighbours(dim)
    depths = range(_num_levels(count, is_warm))
    return sum((count >> depth) * size * (setup + _tries(depth, effort) * swap) for depth in depths)


def _num_levels(num_configurations: int, is_warm: bool) -> int:
    return 1 if is_warm else max(1, (num_configurations // _FEWEST).bit_length())


def _tries(depth: int, effort: float) -> float:
    """The swaps that each point tries, `depth` levels above the finest."""
    return effort * _TRIES * _GROWTH ** max(depth - _FINE_LEVELS, 0)


def _is_assigned(depth: int, shape: tuple[int, int, int], cost: Any, settings: Annealing) -> bool:
    """Whether exact assignments follow the swaps, `depth` levels above one of `shape (K, M, d)`."""
    # Where slots are pooled, a cycle would seldom stay within one.
    if settings.is_pooled or (isinstance(cost, BatchCost) and cost.is_by_pairs):
        return False
    count, size, dim = shape
    allowance = _ASSIGNMENTS_SHARE * annealing_work(shape, cost, settings.effort, settings.is_warm)
    count >>= depth
    return count <= _MOST_ASSIGNED and size * work.assignment(count, size, dim) < allowance


def _on_points_of(level: Level, cost: Any, finest: Level) -> BatchCost:
    """`cost` for the points of `level`. A `BatchCost` must be for those of the `finest`."""
    if not isinstance(cost, BatchCost):
        points = level.points.reshape(level.sources.size, -1)
        return BatchCost(points, lambda x: cost(torch.from_numpy(x)).numpy(force=True), False)
    if level is finest:
        return cost
    # A user's cost need not be defined at means of points.
    return cost._replace(items=cost.items[level.nearest_in(finest)])


def _sweeper(
    cost: object, level: Level, occupants: np.ndarray, seed: int
) -> KernelSweeper | BatchSweeper:
    """What swaps the points of `level`, and changes `occupants (R, K, M)` as it does."""
    size = occupants.shape[2]
    places = np.empty(occupants.size, np.int32)
    places[occupants.ravel()] = np.arange(occupants.size)
    points = level.points.reshape(occupants.size, -1)
    placed = Placement(points, occupants.reshape(-1, size), *np.divmod(places, size))
    if not isinstance(cost, BatchCost):
        return KernelSweeper(cost, placed, level.partners(seed), seed)
    return BatchSweeper(cost, placed, level.partners(seed), seed, len(occupants))


def _cool(
    sweeper: KernelSweeper | BatchSweeper, shape: tuple[int, ...], tries: float, hottest: float
) -> None:
    """Try swaps at falling temperatures, in pools of `shape (R, G, P)`.

    The first few, which measure the rises of the cost, and the last are tried at zero.
    """
    num_steps = int(np.clip(tries / 4, 3, _MOST_STEPS))
    rises = np.zeros(shape)
    sweeper.sweep(4, np.zeros(rises.size), rises.ravel())
    for factor in *np.geomspace(hottest, _COLD, num_steps - 1), 0:
        sweeper.sweep(tries / num_steps, factor * _typical(rises).ravel(), rises.ravel())


def _typical(rises: np.ndarray) -> np.ndarray:
    """For each of `rises (R, G, P)`, the lower quartile of its block of neighbours."""
    size = rises.shape[2]
    padded = np.pad(rises, ((0, 0), (0, 0), (0, -size % _BLOCK)), mode="reflect")
    quartiles = np.sort(padded.reshape(*rises.shape[:2], -1, _BLOCK))[..., _BLOCK // 4]
    return np.repeat(quartiles, _BLOCK, axis=2)[:, :, :size]
