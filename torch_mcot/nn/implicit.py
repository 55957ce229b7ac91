"""The nearest clouds of a batch, differentiated through their optimality conditions."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_mcot._support.dispatch import chunks
from torch_mcot._support.errors import ProjectionError
from torch_mcot.bases.base import Basis
from torch_mcot.nn.batches import Looped
from torch_mcot.nn.nearest.solver import Nearest, NoMinimumError, adjoint, nearest
from torch_mcot.nn.nearest.starts import is_flat
from torch_mcot.nn.state import BasisState

CONVERGED, BAD_POINTS, BAD_TARGET, BAD_VALUES, FLAT, UNREACHED, NO_MINIMUM = range(7)
CAUSES = {
    BAD_POINTS: "Its points hold NaN or infinity.",
    BAD_TARGET: "Its target holds NaN or infinity.",
    BAD_VALUES: "The test functions or their derivatives are NaN or infinite at its points.",
    FLAT: "Its points lie in a hyperplane, so that no one cloud is nearest. Add a little noise.",
    UNREACHED: (
        "No cloud with these moments was found. Check that some law has them, and try more points "
        "or a lower degree."
    ),
    NO_MINIMUM: (
        "The distance did not settle at a minimum. The nearest cloud may not be unique, or the "
        "test functions not smooth."
    ),
}


def _solve(
    basis: Basis, points: Tensor, target: Tensor, weights: Tensor
) -> tuple[Nearest | None, int, float]:
    """The nearest cloud, if one is found, with its status and its residual."""
    if not points.isfinite().all():
        return None, BAD_POINTS, math.inf
    if not target.isfinite().all():
        return None, BAD_TARGET, math.inf
    try:
        found = nearest(basis, points, target, weights)
    except ProjectionError as error:
        if not math.isfinite(error.residual):
            return None, BAD_VALUES, math.inf
        status = NO_MINIMUM if isinstance(error, NoMinimumError) else UNREACHED
        return None, FLAT if is_flat(points) else status, error.residual
    return found, CONVERGED, found.residual


class Project(Looped):
    """Float64 `points (B, P, d)`, `target (B, N)` and `weights (B, P)` to the nearest clouds.

    The other results are the coefficients `(B, N)`, the status `(B,)` and the residual `(B,)`.
    An element that fails passes through unchanged.
    """

    @staticmethod
    def forward(
        state: BasisState, points: Tensor, target: Tensor, weights: Tensor, *tensors: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        basis = state.bind([each.detach() for each in tensors])
        points, target, weights = points.detach().contiguous(), target.detach(), weights.detach()
        moved, coefficients = points.clone(), target.new_zeros(target.shape)
        residual = target.new_empty(len(points))
        status = torch.empty_like(residual, dtype=torch.int64)
        for index, element in enumerate(zip(points, target, weights, strict=True)):
            found, status[index], residual[index] = _solve(basis, *element)
            if found:
                moved[index], coefficients[index] = found.points, found.coefficients
        return moved, coefficients, status, residual

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.state, _, _, weights, *tensors = inputs
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*output[:3], weights, *tensors)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[3:]
        return None, *_PullBack.apply(ctx.state, needed, gradient, *ctx.saved_tensors)


class _PullBack(Looped):
    """The backward pass of `Project`, as a function so that differentiating it again raises."""

    @staticmethod
    def forward(
        state: BasisState, needed: tuple[bool, ...], *inputs: Tensor
    ) -> tuple[Tensor | None, ...]:
        gradient, moved, coefficients, status, weights, *tensors = (t.detach() for t in inputs)
        basis = state.bind(tensors)
        by_points = gradient.clone(memory_format=torch.contiguous_format)
        by_target = torch.zeros_like(coefficients)
        by_weights = weights.new_zeros(weights.shape) if needed[0] else None
        solved = (status == CONVERGED).nonzero()[:, 0]
        for index in solved.tolist():
            points, own = moved[index], coefficients[index]
            move, change = adjoint(basis, points, own, weights[index], by_points[index])
            if not move.isfinite().all() and gradient[index].isfinite().all():
                raise ProjectionError(
                    "The projection has no derivative here, since the nearest cloud is not unique."
                )
            by_points[index], by_target[index] = move, change
            if by_weights is not None:
                slopes = (move * basis.potential(points, own)[1]).sum(1)
                by_weights[index] = slopes - basis.potential(points, change)[0]

        def term(basis: Basis, rows: slice) -> Tensor:
            """The optimality conditions at the solution, paired with the adjoint solution."""
            points = moved[solved, rows].requires_grad_()
            values = (weights[solved, rows, None] * basis(points)).sum(1)
            potential = (coefficients[solved] * values).sum()
            (forces,) = torch.autograd.grad(potential, points, create_graph=True)
            return (by_points[solved, rows] * forces).sum() - (by_target[solved] * values).sum()

        pieces = chunks(moved.shape[1], 4 * coefficients.numel())
        return by_points, by_target, by_weights, *state.gradients(tensors, needed[1:], term, pieces)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is kept."""

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise RuntimeError(
            "MomentProjection has no second derivatives. Take finite differences of its gradient."
        )
