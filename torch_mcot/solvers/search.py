"""The search for configurations whose reduced cost is lower than the plan's.

The reduced cost is `c(X)` less the mean of the potential over the points of `X`. At an optimal plan
it is the same for every particle and no configuration has a lower one. So its mean over the plan,
less its minimum, bounds how far the plan's cost is above the optimum.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mcot._support.deadline import is_overdue
from torch_mcot.constraints.layout import Measure
from torch_mcot.marginals.base import draw_indices
from torch_mcot.problems import starts
from torch_mcot.problems.problem import Problem
from torch_mcot.solvers.landscape import Landscape

_REFRESHES = (10, 30, 40)  # Descent steps between one measurement of the stiffness and the next.
_WORK = 2e7  # Point-point and point-function products in one evaluation of the candidates.


@dataclass(frozen=True)
class Findings(Measure):
    """Local minima of the reduced cost, beside the whole plan that they were sought for.

    Attributes:
        reduced: The reduced cost `(K,)` of each of the plan's particles.
        candidates: Configurations `(B, M, d)`.
        values: Their reduced costs `(B,)`.
    """

    reduced: Tensor
    candidates: Tensor
    values: Tensor

    @property
    def gap(self) -> float:
        """The estimated duality gap."""
        lowest = torch.minimum(self.values.min(), self.reduced[self.weights > 0].min())
        return max(0.0, float(self.weights @ self.reduced / self.weights.sum() - lowest))


class Region:
    """The smallest box, cut by the smallest ball around the mean, that holds a plan's points."""

    def __init__(self, plan: Measure) -> None:
        positions, weights = plan.positions, plan.weights
        self._center = weights @ positions.mean(1) / weights.sum()
        # A particle that has lost its weight no longer feels the potential, and may be anywhere.
        alive = weights > 1e-6 * weights.mean()
        cloud = torch.where(alive[:, None, None], positions, self._center).flatten(0, 1)
        self._low, self._high = cloud.amin(0), cloud.amax(0)
        self._radius = (cloud - self._center).norm(dim=1).max()

    def nearest(self, positions: Tensor) -> Tensor:
        """`positions`, with each point that is outside brought to the edge."""
        inside = positions.clamp(self._low, self._high)
        if positions.shape[2] == 1:
            return inside
        offsets = inside - self._center
        excess = (1 - self._radius / offsets.norm(dim=2, keepdim=True)).clamp_min_(0)
        return inside.addcmul_(offsets, excess, value=-1)


def search(
    problem: Problem,
    landscape: Landscape,
    point: Tensor,
    multipliers: Tensor,
    generator: torch.Generator,
) -> Findings | None:
    """Descend the reduced cost from variations of the plan, within the region that it occupies.

    A search that the solve's deadline cuts short finds nothing.
    """
    layout, shards = landscape.layout, landscape.constraint.shards
    plan = layout.gather(point)
    reduced = landscape.reduced(layout.positions(point), multipliers)[0]
    size = problem.num_marginals
    count = max(
        16, 4 * shards.count, min(256, int(_WORK / (size * (size + 8 * len(landscape.stack)))))
    )
    guesses = _vary(problem, plan, count // 4, generator)
    share = guesses[shards.part(len(guesses))]
    candidates, values = relax(landscape, share, multipliers, Region(plan))
    if is_overdue(shards, point.device):
        return None
    return Findings(
        plan.positions,
        plan.weights,
        shards.gather(reduced, layout.num_particles),
        shards.gather(candidates, len(guesses)),
        shards.gather(values, len(guesses)),
    )


def _vary(problem: Problem, plan: Measure, count: int, generator: torch.Generator) -> Tensor:
    """`count` each of: particles, particles with a point moved, hybrids of two, and new draws."""
    positions, weights = plan.positions, plan.weights
    size, dim = positions.shape[1:]

    def some() -> Tensor:
        return positions[draw_indices(weights, count, generator)]

    def integers(low: int, high: int) -> Tensor:
        return torch.randint(low, high, (count,), generator=generator).to(positions.device)

    fresh = starts.draw(problem, count, True, generator).to(positions)
    moved, each = some(), torch.arange(count, device=positions.device)
    moved[each, integers(0, size)] = fresh.roll(1, 0)[each, integers(0, size)]
    # A hybrid takes one parent's points on one side of a random plane, and the rest from another.
    normals = torch.randn(count, dim, 1, generator=generator, dtype=torch.float64).to(positions)
    first, second = (
        parent.take_along_dim((parent @ normals).argsort(1), 1) for parent in (some(), some())
    )
    below = torch.arange(size, device=positions.device) < integers(1, size)[:, None]
    return torch.cat([some(), moved, torch.where(below[..., None], first, second), fresh])


def relax(
    landscape: Landscape, positions: Tensor, multipliers: Tensor, region: Region
) -> tuple[Tensor, Tensor]:
    """Each configuration near a minimum of the reduced cost in `region`, and its value there."""
    positions = region.nearest(positions)
    for steps in _REFRESHES:
        positions, values = _descend(landscape, positions, multipliers, region, steps)
    return positions, values


def _descend(
    landscape: Landscape, positions: Tensor, multipliers: Tensor, region: Region, steps: int
) -> tuple[Tensor, Tensor]:
    """Projected gradient steps of Barzilai and Borwein, with a length for each configuration."""
    stiffness = landscape.curvature(positions, multipliers)[1]
    values, gradients = landscape.reduced(positions, multipliers)
    values = values.nan_to_num(torch.inf, torch.inf, torch.inf)
    best, lowest, ceiling = positions, values, values
    lengths = torch.ones_like(values)
    for step in range(steps):
        if step % 5 == 4 and is_overdue(landscape.constraint.shards, positions.device):
            break
        trial = region.nearest(
            positions.addcdiv(gradients * lengths[:, None, None], stiffness, value=-1)
        )
        trial_values, trial_gradients = landscape.reduced(trial, multipliers)
        move = trial - positions
        bend = (move * (trial_gradients - gradients)).sum((1, 2))
        ideal = (move.square() * stiffness).sum((1, 2)) / bend
        # The method needs room to climb: it may, up to a fading average of earlier values.
        accept = (trial_values <= ceiling) & trial_values.isfinite() & bend.isfinite()
        longer = torch.where(bend > 0, ideal, 4 * lengths).clamp(1e-6, 1e3)
        lengths = torch.where(accept, longer, lengths / 4)
        positions = torch.where(accept[:, None, None], trial, positions)
        gradients = torch.where(accept[:, None, None], trial_gradients, gradients)
        values = torch.where(accept, trial_values, values)
        ceiling = torch.where(ceiling.isfinite(), ceiling.lerp(values, 0.2), values)
        best = torch.where((values < lowest)[:, None, None], positions, best)
        lowest = lowest.minimum(values)
    return best, lowest
