"""Sorting points into configurations of low mean cost.

Neighbouring points are merged two by two until few configurations are left. Those are annealed from
a high temperature, by swaps of points between them. Then each configuration is split in two, the
result is annealed from a low temperature, and so on. Coarse levels settle the large scales, which
swaps between neighbours would take long to reach, so the work grows linearly with the points.
"""

import contextlib
import contextvars
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_mcot.costs import Cost
from torch_mcot.couplings.swaps import sweepers
from torch_mcot.couplings.swaps.levels import Level
from torch_mcot.running import budget, work

_FEWEST = 16  # Configurations of the coarsest level. Fewer say too little about the best plan.
_TRIES = 100  # For each point of the finest level. More gain less than more points would.
_GROWTH = 1.4  # Of the tries with each coarser level, whose faults all finer ones inherit.
_STEPS = 32  # Temperatures of a level. Each takes a pass over the points to set.
# Temperatures, as multiples of the typical rise of the cost by a swap. A hotter start forgets more
# of the coarser plan, faults and all.
_HOT, _WARM, _COLD = 2.0, 0.3, 0.03
_BLOCK = 16  # Neighbours that share a temperature. Fewer follow the scales better, with more noise.


@dataclass(frozen=True)
class _Options:
    cost: Cost
    is_pooled: bool
    seed: int
    effort: float
    is_warm: bool
    has_kernel: bool


def arrange(
    points: Tensor,
    cost: Cost,
    *,
    is_pooled: bool,
    seed: int,
    effort: float = 1.0,
    is_warm: bool = False,
) -> Tensor:
    """`points (R, K, M, d)` rearranged within each of the R replicates, for a low mean cost.

    No replicate comes back worse than it was given, or depends on another. When the current budget
    is spent, the best arrangement so far is returned.

    Args:
        is_pooled: Whether any two points may trade places, which needs a symmetric cost. Otherwise
            only those of one slot may.
        effort: Multiplies the number of swaps that are tried.
        is_warm: Whether the given arrangement is good at large scales, and is only to be refined.

    Raises:
        ValueError: The cost is NaN or `-inf` at some configuration.
    """
    given = points.numpy(force=True)
    found = arrangement(given, cost, is_pooled=is_pooled, seed=seed, effort=effort, is_warm=is_warm)
    return points.flatten(0, 2)[torch.from_numpy(found).to(points.device)]


def arrangement(
    points: np.ndarray, cost: Cost, *, is_pooled: bool, seed: int, effort: float, is_warm: bool
) -> np.ndarray:
    """As `arrange`, but it returns the points' numbers `(R, K, M)`, counted in the given order."""
    num_replicates, count, size, _ = points.shape
    if count < 2 or size < 2:
        return np.arange(points[..., 0].size).reshape(points.shape[:3])
    options = _Options(cost, is_pooled, seed, effort, is_warm, sweepers.has_kernel(cost))
    if not options.has_kernel:
        return _best_arrangement(points, options)
    num_threads = min(torch.get_num_threads(), num_replicates)
    parts = np.split(points, num_replicates)
    if num_threads == 1:
        found = [_best_arrangement(part, options) for part in parts]
    else:
        with ThreadPoolExecutor(num_threads) as threads:
            # A copy of the context takes the budget along.
            runs = [
                threads.submit(contextvars.copy_context().run, _best_arrangement, part, options)
                for part in parts
            ]
        found = [run.result() for run in runs]
    return np.concatenate(found) + count * size * np.arange(num_replicates)[:, None, None]


def arrangement_work(
    num_configurations: int, num_slots: int, dim: int, cost: Cost, effort: float = 1.0
) -> float:
    """About the nanoseconds of one core that `arrange` takes for each replicate."""
    swap = sweepers.swap_work(cost, num_slots, dim)
    total = 0.0
    for depth in range(_num_levels(num_configurations)):
        each = _tries(depth, effort) * swap + work.ordering(dim) + work.nearest_neighbours(dim)
        total += (num_configurations >> depth) * num_slots * each
    return total


def _num_levels(num_configurations: int) -> int:
    return max(1, (num_configurations // _FEWEST).bit_length())


def _tries(depth: int, effort: float) -> float:
    """The swaps that each point tries, `depth` levels above the finest."""
    return effort * _TRIES * _GROWTH**depth


def _best_arrangement(points: np.ndarray, options: _Options) -> np.ndarray:
    """For each replicate, the annealed arrangement or the given one, whichever is cheaper."""
    given = np.arange(points[..., 0].size).reshape(points.shape[:3])
    flat = points.reshape(-1, points.shape[-1])
    with torch.no_grad():
        try:
            budget.current().check()
            found = _annealed(flat, given, options)
        except budget.BudgetSpent:
            return given
        for replicate, pair in enumerate(zip(given, found, strict=True)):
            found[replicate] = min(pair, key=lambda each: _total(options.cost, flat[each]))
    return found


def _total(cost: Cost, positions: np.ndarray) -> tuple[int, float]:
    """The number of infinite costs, and the sum of the others."""
    values = sweepers.costs_of(cost, positions)
    is_infinite = values == np.inf
    return int(is_infinite.sum()), float(values[~is_infinite].sum())


def _annealed(points: np.ndarray, given: np.ndarray, options: _Options) -> np.ndarray:
    """Anneal all levels, from the coarsest. Raises `BudgetSpent` only before they are built."""
    num_replicates, count, size = given.shape
    pools = given.reshape(num_replicates, 1, -1) if options.is_pooled else given.swapaxes(1, 2)
    levels = [Level.of(points[pools], size)]
    for _ in range(0 if options.is_warm else _num_levels(count) - 1):
        levels.append(Level.of(levels[-1].merged(), size))
    given_numbers = pools.ravel()[levels[0].sources.ravel()]
    if options.is_warm:
        occupants = given_numbers.argsort().astype(np.int32).reshape(given.shape)
    else:
        occupants = levels[-1].numbers().reshape(num_replicates, size, -1).swapaxes(1, 2).copy()
    random = np.random.default_rng(options.seed)
    for depth, level in reversed(list(enumerate(levels))):
        seed = int(random.integers(2**63))
        is_first = depth == len(levels) - 1 and not options.is_warm
        with contextlib.suppress(budget.BudgetSpent):
            budget.current().check()
            sweeper = _sweeper(level, levels[0], occupants, options, seed)
            _cool(sweeper, level, _tries(depth, options.effort), _HOT if is_first else _WARM)
        if depth:
            occupants = levels[depth - 1].refined(level.sources.ravel()[occupants], random)
    return given_numbers[occupants]


def _sweeper(
    level: Level, finest: Level, occupants: np.ndarray, options: _Options, seed: int
) -> sweepers.Sweeper:
    partners = level.partners(seed)
    if options.has_kernel:
        placed = sweepers.placement(level.flat, occupants)
        return sweepers.KernelSweeper(options.cost, placed, partners, seed)
    # A user's cost need not be defined at means of points.
    points = level.flat if level is finest else level.nearest_among(finest)
    placed = sweepers.placement(points, occupants)
    return sweepers.BatchSweeper(options.cost, placed, partners, seed, len(occupants))


def _cool(sweeper: sweepers.Sweeper, level: Level, tries: float, hottest: float) -> None:
    """Try swaps at falling temperatures. The first, at zero, measure the rises of the cost."""
    steps = int(np.clip(tries / 4, 3, _STEPS))
    rises = np.zeros(level.sources.shape)
    sweeper.sweep(4, rises.flatten(), rises.ravel())
    for factor in *np.geomspace(hottest, _COLD, steps - 1), 0:
        sweeper.sweep(tries / steps, factor * _typical(rises).ravel(), rises.ravel())


def _typical(rises: np.ndarray) -> np.ndarray:
    """For each of `rises (R, G, P)`, the median of its block of neighbours."""
    size = rises.shape[2]
    padded = np.pad(rises, ((0, 0), (0, 0), (0, -size % _BLOCK)), mode="reflect")
    medians = np.sort(padded.reshape(*rises.shape[:2], -1, _BLOCK))[..., _BLOCK // 2]
    return np.repeat(medians, _BLOCK, axis=2)[:, :, :size]
