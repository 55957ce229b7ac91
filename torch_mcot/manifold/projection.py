"""The Newton projection (Algorithm 3 of the paper)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mcot._support.errors import ProjectionError
from torch_mcot.manifold.constraint import Constraint
from torch_mcot.manifold.linear import MultiplierSystem

# A matrix is kept while each correction shrinks the residual by this factor. A larger one forms
# fewer matrices, and evaluates more residuals.
_REUSE = 0.03
_DIVERGED = 1e3  # The residual may grow this much before a failure, since Newton's may overshoot.


@dataclass(frozen=True)
class Directions:
    """The columns of `diag(metric) @ J(origin).T`, never stored."""

    constraint: Constraint
    origin: Tensor
    metric: Tensor | None = None

    def __matmul__(self, multipliers: Tensor) -> Tensor:
        move = self.constraint.pull(self.origin, multipliers)
        return move if self.metric is None else move * self.metric


@dataclass(frozen=True)
class Projection:
    """A point on the constraint. `iterations` counts the Newton matrices that were formed."""

    point: Tensor
    multipliers: Tensor
    residual: Tensor
    iterations: int


def is_rounding(constraint: Constraint, move: Tensor, point: Tensor) -> bool:
    """Whether `move` is so small that the coordinates of `point` can hardly register it."""
    sizes = constraint.shards.max(torch.stack([move.abs().max(), point.abs().max()]))
    return bool(sizes[0] <= 16 * torch.finfo(point.dtype).eps * sizes[1])


def project(
    point: Tensor,
    directions: Directions,
    multipliers: Tensor | None = None,
    *,
    max_iterations: int = 20,
    system: MultiplierSystem | None = None,
    pressing: Tensor | None = None,
) -> Projection:
    """Move `point` along `directions` until it meets their constraint.

    Solves `residual(point + directions @ multipliers) = 0` by Newton's method, starting from
    `multipliers`. It stops when each row is within the constraint's tolerance, or when the residual
    has stopped falling and the correction is below the rounding of the coordinates.

    Args:
        max_iterations: The most Newton matrices to form.
        system: The system of a nearby point, which stands in for the first Newton matrix.
        pressing: The Lagrange multipliers that act at `point` already. An inequality that has one
            is made tight, unless that would take all of its multiplier.

    Raises:
        ProjectionError: The residual grew, or stayed above the dtype's tolerance.
    """
    constraint = directions.constraint
    tolerance = constraint.tolerance(directions.origin)
    if multipliers is not None:
        point = point + directions @ multipliers
    move = None
    iterations = 0
    last = best = math.inf  # Errors of earlier iterates.
    while True:
        residual = constraint.residual(point)
        if multipliers is None:
            multipliers = torch.zeros_like(residual)
        total = multipliers if pressing is None else multipliers + pressing
        errors = constraint.violation(residual, total)
        error = float(errors.max())
        if not math.isfinite(error) or error > _DIVERGED * best + 1e-9:
            break
        stalled = move is not None and error > last / 2 and is_rounding(constraint, move, point)
        # A vanishing gradient gives tiny corrections too, but they would not remove the residual.
        if stalled and system and constraint.violation(system.leftover(residual)).max() > error / 2:
            break
        if stalled or bool((errors <= tolerance).all()):
            return Projection(point, multipliers, residual, iterations)
        if system is None or error > _REUSE * last:
            if iterations == max_iterations:
                break
            matrix = constraint.gram(point, directions.metric, directions.origin)
            system = MultiplierSystem(matrix, constraint.num_inequalities)
            iterations += 1
        change = system.solve(residual, total)
        move = directions @ change
        point = point + move
        multipliers = multipliers + change
        if pressing is not None:  # Rounding must not leave a trace of a multiplier that is spent.
            multipliers = torch.where(change == -total, -pressing, multipliers)
        last = error
        best = min(best, error)
    reached = best if math.isfinite(best) else error
    raise ProjectionError(
        f"The projection stopped at a residual of {reached:.2e} after {iterations} iterations.",
        reached,
    )
