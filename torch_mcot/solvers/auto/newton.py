"""Damped Newton steps from one feasible plan to another, which finish a solve."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mcot._support.dispatch import chunks
from torch_mcot.manifold.newton import POOR, WRONG, BlockModel, Blocks, grade
from torch_mcot.running import work
from torch_mcot.solvers.auto.linearisation import Linearisation, ParticleCoordinates
from torch_mcot.solvers.auto.subproblem import project_plan
from torch_mcot.solvers.objective import KKTEstimate, PlanObjective

FIRST_DAMPING = 1e-2  # Small, since L-BFGS has brought the plan near a minimum.

_LEAST_DAMPING = 1e-9  # Keeps blocks with a flat direction invertible. More slows the last steps.
_DAMPING_FACTORS = (0.25, 1.0, 4.0, 4.0)  # After a step, by the particle's `grade`.
# Where many plans are optimal, weights have no curvature. They are damped by at least this many
# times the stationarity, which trades their speed against drifting.
_WEIGHT_DAMPING = 30.0
_MOST_TRIES = 4  # Each factors the blocks again, with at least four times the damping.
_MOST_NUMBERS = 2**24  # In the blocks of one rank: 128 MB for each copy.


@dataclass(frozen=True)
class Move:
    """A feasible `point` with its `cost` and constraint `errors`, and the next step's `damping`."""

    point: Tensor
    cost: float
    errors: Tensor
    damping: Tensor


def relative_step_time(objective: PlanObjective) -> float:
    """About how many L-BFGS steps take as long as one Newton step; infinite if it cannot fit."""
    layout, stack = objective.layout, objective.stack
    count = layout.num_particles / layout.shards.count
    _, size, dim = layout.shape
    if count * (size * dim) ** 2 > _MOST_NUMBERS:
        return math.inf
    sizes = count, size, dim, stack.rows_per_slot
    return work.newton_step(*sizes, len(stack)) / work.first_order_step(*sizes)


def step(objective: PlanObjective, point: Tensor, kkt: KKTEstimate, damping: Tensor) -> Move | None:
    """A Newton step from the feasible `point` and a projection, if they lead to no higher cost.

    Each particle has its own `damping (K,)`, which follows how well the model predicted the change
    of its reduced cost. Inequalities stay active or slack, as `kkt` found them.
    """
    layout = objective.layout
    shards = layout.shards
    active = objective.constraint.active(kkt.multipliers)
    coordinates = ParticleCoordinates(objective, kkt.metric)
    linear = Linearisation(objective, coordinates, point, kkt.multipliers, active)
    size, count = linear.force.shape
    hessians = point.new_empty(count, size, size)
    linear.fill_hessians(hessians.permute(1, 2, 0))
    hessians[:, coordinates.width :].abs_()  # A weight's curvature counts as positive.
    hessians = (hessians + hessians.mT).nan_to_num_(0, 0, 0).mul_(0.5)
    for _ in range(_MOST_TRIES):
        shifts = damping[:, None].repeat(1, size)
        shifts[:, coordinates.width :].clamp_min_(_WEIGHT_DAMPING * kkt.stationarity)
        model = BlockModel(_damped(linear, hessians, shifts, int(active.sum())), shards=shards)
        (move,), (change,) = model.solve(kkt.residual[None, active])
        multipliers = kkt.multipliers.clone()
        multipliers[active] += change
        noise = abs(kkt.cost) + kkt.cost_scale + float(multipliers.abs().sum())
        noise *= 64 * torch.finfo(point.dtype).eps

        displacement = coordinates.displacement(move.T)
        shift = layout.positions(displacement)
        before, gradients = objective.reduced(linear.positions, multipliers)
        after = objective.reduced(linear.positions + shift, multipliers)[0]
        move[:, coordinates.width :] = 0  # Only the positions are graded.
        curvature = (move[:, None] @ hessians @ move[..., None]).flatten() / 2
        predicted = linear.weights * (gradients * shift).sum((1, 2)) + curvature
        excess = linear.weights * (after - before - noise) - predicted
        typical = shards.sum(predicted.abs().sum()) / layout.num_particles
        grades = grade(excess, predicted.abs(), typical)
        shift[grades == WRONG] = 0

        landed = project_plan(objective, point + displacement, kkt)
        if landed is not None:
            cost, _, residual = objective.measure(landed)
            if float(cost - multipliers @ (residual - kkt.residual)) - kkt.cost <= noise:
                damping = damping * damping.new_tensor(_DAMPING_FACTORS)[grades]
                errors = objective.constraint.violation(residual)
                return Move(landed, float(cost), errors, damping.clamp_min(_LEAST_DAMPING))
        damping = damping * torch.where(grades >= POOR, 16.0, 4.0).to(damping)
    return None


def _damped(
    linear: Linearisation, hessians: Tensor, shifts: Tensor, num_active: int
) -> Iterator[Blocks]:
    """The `hessians` with `shifts (K, n)` on their diagonals, as a batch of one problem."""

    def jacobian(rows: slice) -> Tensor:
        out = shifts.new_empty(*shifts[rows].shape, num_active)
        linear.fill_jacobian(out.permute(1, 2, 0), rows)
        return out[None]

    for rows in chunks(len(shifts), 4 * shifts.shape[1] * num_active):
        blocks = hessians[None, rows] + shifts[None, rows].diag_embed()
        least = shifts[None, rows, 0] / 2
        yield Blocks(blocks, least, linear.force.T[None, rows], functools.partial(jacobian, rows))
