"""The search for configurations whose reduced cost is lower than the plan's.

The reduced cost is `c(X)` less the mean of the potential over the points of `X`. At an optimal plan
it is the same for every particle and no configuration has a lower one. So its mean over the plan,
less its minimum, bounds how far the plan's cost is above the optimum; `gains` sharpens that.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support.dispatch import as_array
from torch_mcot.constraints.layout import Measure
from torch_mcot.kernels import relaxation
from torch_mcot.kernels.threads import launch
from torch_mcot.marginals.base import draw_indices
from torch_mcot.problems import extremes
from torch_mcot.problems.base import BaseProblem
from torch_mcot.running import work
from torch_mcot.running.budget import is_overdue
from torch_mcot.solvers.objective import KKTEstimate, PlanObjective

_REFRESHES = (10, 30, 40)  # Descent steps between one measurement of the stiffness and the next.
_WIDER = 1.5  # How much further light particles may go. Far beyond the plan, polynomials mislead.
_CHECK_EVERY = 5  # Steps between tests of progress. Fewer would stop candidates on a plateau.
_MOST_CORNERS = 8  # Extreme configurations that join the candidates. More would be near copies.
# A far probe is a candidate if the potential leaves this share of the cost's fall uncovered.
# With less, the rounding of the multipliers would count, which grows with the distance.
_UNCOVERED = 0.1


@dataclass(frozen=True)
class SearchResult(Measure):
    """Local minima of the reduced cost, beside the whole plan that they were sought for.

    Attributes:
        reduced: The reduced cost `(K,)` of each of the plan's particles.
        candidates: Configurations `(B, M, d)`.
        values: Their reduced costs `(B,)`.
    """

    reduced: Tensor
    candidates: Tensor
    values: Tensor


@dataclass(frozen=True)
class _Probes:
    """The far probes `(P, M, d)`, with the cost `(P,)` and its gradient at each."""

    positions: Tensor
    costs: Tensor
    gradients: Tensor

    @classmethod
    def of(cls, problem: BaseProblem, objective: PlanObjective, like: Tensor) -> "_Probes":
        positions = extremes.far_probes(*problem.frame).to(like)
        cost = extremes.cost_function(objective.cost, like)
        return cls(positions, *extremes.evaluate_anywhere(cost, positions))


def _alive(weights: Tensor) -> Tensor:
    """A particle that has lost its weight no longer feels the potential, and may be anywhere."""
    return weights > 1e-6 * weights.mean()


class Region:
    """The smallest box, cut by the smallest ball around the mean, that holds a plan's points.

    Unless the plan is symmetric, each slot has a box and a ball of its own.
    """

    def __init__(self, plan: Measure) -> None:
        positions, weights = plan.positions, plan.weights
        size, dim = positions.shape[1:]
        center = torch.tensordot(weights, positions, 1)
        cloud = positions[_alive(weights)]
        if plan.symmetric:
            center, cloud = center.mean(0, keepdim=True), cloud.reshape(-1, 1, dim)
        center = center / weights.sum()
        self.corners = torch.stack([cloud.amin(0), cloud.amax(0), center]).expand(3, size, dim)
        self.radii = (cloud - center).norm(dim=2).amax(0).expand(size)

    def widen(self, scale: Tensor) -> None:
        """Reach further, and equally far along each axis in units of `scale (..., d)`."""
        low, high, center = self.corners
        units = (torch.maximum(high - center, center - low) / scale).amax(1, keepdim=True)
        reach = _WIDER * scale * units
        self.corners = torch.stack([center - reach, center + reach, center])
        self.radii = self.radii * _WIDER

    def nearest(self, positions: Tensor) -> Tensor:
        """`positions`, with each point that is outside brought to the edge."""
        low, high, center = self.corners
        inside = positions.clamp(low, high)
        offsets = inside - center
        distances = offsets.square().sum(2, keepdim=True).sqrt_()
        excess = (1 - self.radii[:, None] / distances).nan_to_num_(0, 0, 0).clamp_min_(0)
        return inside.addcmul_(offsets, excess, value=-1)


def search(
    problem: BaseProblem,
    objective: PlanObjective,
    point: Tensor,
    kkt: KKTEstimate,
    precision: float,
    generator: torch.Generator,
) -> SearchResult | None:
    """Descend the reduced cost from variations of the plan, to about `precision`.

    With equal weights it keeps to the region that the plan occupies; light particles go further.
    A search that the solve's deadline cuts short finds nothing.
    """
    layout, shards = objective.layout, objective.constraint.shards
    if is_overdue(shards, point.device):
        return None
    plan = layout.gather(point)
    multipliers = kkt.multipliers
    region = Region(problem.as_plan(plan))
    if layout.weight_function is not None:
        region.widen(problem.scale.to(point))
    reduced = objective.reduced(layout.positions(point), multipliers)[0]
    reduced = shards.gather(reduced, layout.num_particles)
    affordable = int(
        work.CANDIDATES / work.candidate(problem.num_marginals, objective.stack.rows_per_slot)
    )
    count = max(16, 4 * shards.count, min(256, affordable, max(96, 3 * layout.num_particles)))
    guesses = _vary(problem, plan, count // 4, generator)
    probes = _Probes.of(problem, objective, point) if problem.cost.needs_autograd() else None
    if probes is not None:
        corners = _corners(problem, probes, region)
        values = objective.reduced(corners, multipliers)[0].nan_to_num(torch.inf)
        best = values.argsort(stable=True)[:_MOST_CORNERS]
        guesses = torch.cat([guesses, corners[best[values[best] < reduced.min() - precision]]])
    share = guesses[shards.part(len(guesses))]
    candidates, values = relax(objective, share, multipliers, region, precision)
    if is_overdue(shards, point.device):
        return None
    candidates = shards.gather(candidates, len(guesses))
    values = shards.gather(values, len(guesses))
    if probes is not None:
        far = _far_payoffs(problem, objective, probes, plan, multipliers, reduced.min() - precision)
        candidates = torch.cat([candidates, far[0]])
        values = torch.cat([values, far[1]])
    return SearchResult(plan.positions, plan.weights, reduced, candidates, values)


def _far_payoffs(
    problem: BaseProblem,
    objective: PlanObjective,
    evaluated: _Probes,
    plan: Measure,
    multipliers: Tensor,
    level: Tensor,
) -> tuple[Tensor, Tensor]:
    """Far probes where the cost falls faster than the potential does, and their reduced costs.

    They show a payoff that no particle reaches, even beside a term that varies everywhere. Their
    reduced costs are below `level`. A probe does not count if the potential is higher there than
    anywhere on the plan, since far out a polynomial may take any value. Nor does it where the cost
    falls faster than a square, as an exponential does: there only the confinement sets a limit.
    """
    probes, costs = evaluated.positions, evaluated.costs
    cost = extremes.cost_function(objective.cost, probes)
    near = plan.positions[_alive(plan.weights)]
    near_costs = cost(near)[0]
    falls = near_costs.min() - costs
    is_lower = falls.isfinite() & (falls > 0)
    probes, costs, falls = probes[is_lower], costs[is_lower], falls[is_lower]
    if not len(probes):
        return probes, costs
    values = extremes.evaluate_anywhere(lambda x: objective.reduced(x, multipliers), probes)[0]
    highest = (near_costs - objective.reduced(near, multipliers)[0]).max()
    is_payoff = (values < level - _UNCOVERED * falls) & (costs - values <= highest)
    if is_payoff.any():
        is_payoff &= extremes.grows_at_most_quadratically(cost, probes, *problem.frame)
    # The probes come by rising distance, and the nearest can take the most mass.
    return probes[is_payoff][:_MOST_CORNERS], values[is_payoff][:_MOST_CORNERS]


def _corners(problem: BaseProblem, probes: _Probes, region: Region) -> Tensor:
    """Configurations with every point at the edge of `region`, where a rare payoff may lie.

    They lie towards the far probes, and the way that the cost falls at those.
    """
    center = problem.center.to(probes.positions)
    downhill = probes.positions.sub(center).abs() * -probes.gradients.nan_to_num(0).sign() + center
    return region.nearest(torch.cat([probes.positions, downhill]))


def _vary(problem: BaseProblem, plan: Measure, count: int, generator: torch.Generator) -> Tensor:
    """`count` each of: rotated particles, ones with a point moved, hybrids of two, new draws."""
    positions, weights = plan.positions, plan.weights
    size, dim = positions.shape[1:]

    def some() -> Tensor:
        return positions[draw_indices(weights, count, generator)]

    def integers(low: int, high: int) -> Tensor:
        return torch.randint(low, high, (count,), generator=generator).to(positions.device)

    fresh = problem.draw(count, True, generator).to(positions)
    moved = some()
    each = torch.arange(count, device=positions.device)
    source = integers(0, size)
    moved[each, problem.slots_like(source, generator)] = fresh.roll(1, 0)[each, source]
    # A hybrid takes one parent's points on one side of a random plane, and the rest from another.
    normals = torch.randn(count, dim, 1, generator=generator, dtype=torch.float64).to(positions)
    first, second = (problem.ordered_along(some(), normals) for _ in range(2))
    below = torch.arange(size, device=positions.device) < integers(1, size)[:, None]
    # Light particles far out carry the top moments, and the optimum may want one on another side.
    center, scale = problem.center.to(positions), problem.scale.to(positions)
    units = (positions - center) / scale
    reach = units.square().sum(2).amax(1).square() * _alive(weights)
    rotations = torch.randn(count, dim, dim, generator=generator, dtype=torch.float64)
    rotations = (
        torch.linalg.qr(rotations).Q * torch.randn(count, 1, dim, generator=generator).sign()
    )
    rotated = center + scale * (units[draw_indices(reach, count, generator)] @ rotations.to(units))
    return torch.cat([rotated, moved, torch.where(below[..., None], first, second), fresh])


def relax(
    objective: PlanObjective,
    positions: Tensor,
    multipliers: Tensor,
    region: Region,
    precision: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """Each configuration near a minimum of the reduced cost in `region`, and its value there.

    It takes projected gradient steps, until nine in ten configurations gain less than `precision`
    in a few of them. There are few configurations, so a CPU kernel chooses their steps.
    """
    shards = objective.constraint.shards
    corners = as_array(region.corners)
    radii = as_array(region.radii)
    positions = region.nearest(positions)
    for steps in _REFRESHES:
        softness = as_array(objective.curvature(positions, multipliers)[1].reciprocal_().flatten(1))
        trial = as_array(positions.flatten(1)).copy()
        vectors = np.stack([trial, np.zeros_like(trial), trial, softness], axis=1)
        scalars = np.tile([np.inf, np.inf, np.inf, 1.0], (len(trial), 1))
        shown = torch.from_numpy(trial).view(positions.shape)  # The kernel moves it in place.
        lowest = scalars[:, relaxation.LOWEST]
        before = lowest.copy()
        done = False
        for step in range(steps + 1):
            values, gradients = objective.reduced(shown.to(positions), multipliers)
            arguments = trial, as_array(values), as_array(gradients), vectors, scalars, corners
            launch(relaxation.advance, (*arguments, radii), len(trial), 5 * trial.shape[1])
            if step % _CHECK_EVERY == 0:
                surplus = float((lowest < before - precision).sum() - len(lowest) / 10)
                before = lowest.copy()
                settled = shards.sum(positions.new_tensor(surplus)) < 0
                if done := bool(settled) or is_overdue(shards, positions.device):
                    break
        positions = torch.tensor(vectors[:, relaxation.BEST]).view(positions.shape).to(positions)
        if done:
            break
    return positions, torch.tensor(lowest).to(positions)
