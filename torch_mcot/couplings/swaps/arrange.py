"""Sorting draws of laws into configurations of low mean cost."""

import contextvars
import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from torch_mcot.costs import Cost
from torch_mcot.couplings.swaps.annealing import Annealing, annealed, annealing_work
from torch_mcot.couplings.swaps.batched import BatchCost, is_quicker_by_pairs
from torch_mcot.couplings.swaps.compiled import has_kernel
from torch_mcot.running import budget
from torch_mcot.tracing import traced_cost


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
    if not len(points) or min(points.shape[1:3]) < 2:
        return points.clone()
    given = points.numpy(force=True)
    settings = Annealing(is_pooled, seed, effort, is_warm)
    improve = functools.partial(_improved, cost=cost, device=points.device, settings=settings)
    # A user's cost gets all replicates in each call, and only ever from the caller's thread.
    parts = np.split(given, len(given)) if has_kernel(cost) else [given]
    num_threads = min(torch.get_num_threads(), len(parts))
    if num_threads == 1:
        found = [improve(part) for part in parts]
    else:
        with ThreadPoolExecutor(num_threads) as threads:
            # A copy of the context takes the budget along.
            runs = [threads.submit(contextvars.copy_context().run, improve, part) for part in parts]
        found = [run.result() for run in runs]
    return torch.from_numpy(np.concatenate(found)).to(points.device)


def arrangement_work(
    num_configurations: int, num_slots: int, dim: int, cost: Cost, effort: float = 1.0
) -> float:
    """About the nanoseconds of one core that `arrange` takes for each replicate."""
    return annealing_work((num_configurations, num_slots, dim), cost, effort)


@torch.no_grad()
def _improved(
    points: np.ndarray, cost: Cost, device: torch.device, settings: Annealing
) -> np.ndarray:
    """For each replicate, the annealed arrangement or the given one, whichever is cheaper."""
    try:
        budget.current().check()
        prepared = cost if has_kernel(cost) else _batch_cost(cost, points, device)
        found = points.reshape(-1, points.shape[3])[annealed(points, prepared, settings)]
    except budget.BudgetSpent:
        return points
    pairs = zip(points, found, strict=True)
    return np.stack([min(pair, key=lambda x: _total(_costs(cost, device, x))) for pair in pairs])


def _batch_cost(cost: Cost, points: np.ndarray, device: torch.device) -> BatchCost:
    """`cost` on the coordinates of `points (R, K, M, d)`, by a compiled program if it has one."""
    _, _, size, dim = points.shape
    traced = traced_cost(cost, torch.from_numpy(points[0]).to(device))

    def evaluate(positions: np.ndarray) -> np.ndarray:
        if traced is not None:
            values, _ = traced.on_arrays(*positions.shape[1:])(positions, np.ones(len(positions)))
            if values.min() > -np.inf:  # Otherwise the cost itself must confirm the fault.
                return values
        return _costs(cost, device, positions)

    is_by_pairs = is_quicker_by_pairs(cost, size, is_traced=traced is not None)
    return BatchCost(points.reshape(-1, dim), evaluate, is_by_pairs)


def _costs(cost: Cost, device: torch.device, positions: np.ndarray) -> np.ndarray:
    """The costs `(K,)` of `positions (K, M, d)`, each a number or `+inf`."""
    values = cost(torch.from_numpy(positions).to(device)).double().numpy(force=True)
    if not values.min() > -np.inf:
        fault = np.flatnonzero(~(values > -np.inf))[0]
        raise ValueError(
            f"The cost is {values[fault]} at the points {positions[fault].tolist()}. It must be a "
            "number, or +inf for points that may not meet."
        )
    return values


def _total(values: np.ndarray) -> tuple[int, float]:
    """The number of infinite `values`, and the sum of the others."""
    is_infinite = values == np.inf
    return int(is_infinite.sum()), float(values[~is_infinite].sum())
