"""`couple`: optimal transport between clouds of samples."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_mcot._support.errors import (
    warn_unconverged,
)
from torch_mcot._support.precision import float64_home, without_autocast
from torch_mcot._support.streams import as_seed
from torch_mcot.costs.slots import shares_of
from torch_mcot.couplings.clouds import Clouds, as_samples
from torch_mcot.couplings.options import Options
from torch_mcot.couplings.plans import Plan
from torch_mcot.couplings.pricing.base import Evaluator
from torch_mcot.couplings.record import Record
from torch_mcot.couplings.result import Coupling
from torch_mcot.couplings.walls import within_walls
from torch_mcot.couplings.warm import WarmStart
from torch_mcot.couplings.watch import Watch
from torch_mcot.solvers.result import Interrupted

_ADVICE = {
    "time limit": "Raise time_limit to go on.",
    "work limit": "Give a time_limit to go on for that long, or math.inf to go on to the end.",
    "stalled": "The cost may span too many orders of magnitude, or differ between calls.",
}


def couple(
    marginals: Sequence[Any],
    cost: Callable[[Tensor], Any],
    *,
    time_limit: float | None = None,
    tolerance: float = 0.0,
    seed: int | None = 0,
    progress: bool = True,
) -> Coupling:
    """The cheapest plan whose marginals are exactly the given clouds.

    Args:
        marginals: For each slot a `Samples`, or an array `(P_m, d)` of equally weighted points.
            Indices and potentials refer to `Samples.points`, which holds no point of weight zero.
        cost: A `Cost`, or any function from configurations `(K, M, d)` to costs `(K,)`. It needs no
            gradient, and may be `+inf` for points that must not meet.
        time_limit: In seconds; it may be `math.inf`. Without one, a problem that is too large to
            finish in about a minute stops at a limit on the work.
        tolerance: Stop once the gap is proved to be within this fraction of the cost.
        seed: Of the local searches. None draws one from PyTorch's global generator.
        progress: Whether a terminal shows the cost and the gap meanwhile.

    Returns:
        The best plan found, which is feasible whenever the work stops.

    Raises:
        InfeasibleError: No plan avoids the tuples of infinite cost.
        Interrupted: Ctrl-C or SIGTERM came. Its `result` is the best coupling so far.

    Warns:
        ConvergenceWarning: It stopped at a limit.
    """
    options = Options.of(cost, time_limit, tolerance, as_seed(seed), progress)
    given = list(marginals) if isinstance(marginals, list | tuple) else [marginals]
    device = next((each.device for each in given if isinstance(each, Tensor)), torch.device("cpu"))
    return solve_clouds(Clouds(as_samples(marginals)), options, float64_home(device))[0]


def solve_clouds(
    clouds: Clouds, options: Options, device: torch.device, warm: WarmStart | None = None
) -> tuple[Coupling, WarmStart]:
    """`couple` for checked arguments. The cost is called on `device`, where the result is put."""
    watch = Watch(options.time_limit, options.progress)
    with torch.no_grad(), without_autocast(device), watch.running():
        record, status, cost = within_walls(Evaluator(clouds, device), options, watch, warm)
    status, plan = "interrupted" if watch.signals else status, clouds.restore(record.plan)
    shares = shares_of(options.cost, clouds.num_slots)
    coupling = _result(record, plan, cost, status, shares, device)
    if watch.signals:
        raise Interrupted(coupling)
    if not coupling.converged:
        warn_unconverged(_shortfall(coupling), stacklevel=3)
    weights = [law.weights.numpy() for law in clouds.laws]
    return coupling, WarmStart(plan, weights, [record.potentials[own] for own in clouds.homes])


def _shortfall(coupling: Coupling) -> str:
    kind = "at most" if coupling.gap_is_bound else "an estimated"
    gap = f", {kind} {coupling.gap:.2g} above the optimum" if coupling.gap < math.inf else ""
    return (
        f"couple stopped ({coupling.status}) with a feasible plan of cost {coupling.cost:.8g}"
        f"{gap}. {_ADVICE[coupling.status]}"
    )


def _result(
    record: Record,
    plan: Plan,
    cost: float,
    status: str,
    shares: Tensor | None,
    device: torch.device,
) -> Coupling:
    clouds, unpaid = record.clouds, cost - record.cost
    # A plan that was cut short may hold tuples that cost more than they were charged.
    unpaid = unpaid if status != "converged" and unpaid > 1e-9 * abs(record.cost) else 0.0
    indices, masses = plan
    potentials = record.potentials + record.pricer.separable
    columns = torch.from_numpy(indices).long()
    points = [law.points[column] for law, column in zip(clouds.laws, columns.T, strict=True)]
    return Coupling(
        cost=cost,
        gap=record.gap + unpaid,
        gap_is_bound=record.is_bound,
        certified=not unpaid and record.is_certified,
        status=status,
        seconds=time.monotonic() - record.watch.began,
        indices=columns.to(device),
        weights=torch.from_numpy(masses / masses.sum()).to(device),
        positions=torch.stack(points, 1).to(device),
        potentials=tuple(torch.from_numpy(potentials[homes]).to(device) for homes in clouds.homes),
        shares=shares,
    )
