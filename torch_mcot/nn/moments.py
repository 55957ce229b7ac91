"""The moments of a cloud, as a layer."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_mcot._formats import declared
from torch_mcot._formats.objects import Versioned
from torch_mcot._support import internals
from torch_mcot._support.dispatch import chunks, is_traced
from torch_mcot.bases.base import Basis, require_basis
from torch_mcot.nn.batches import as_clouds, broadcast
from torch_mcot.nn.state import BasisState


class Moments(Versioned, nn.Module):
    """The weighted mean of each test function over a cloud.

    Args:
        basis: The N test functions.
        plans: Whether the input is particle plans `(..., K, M, d)`, with weights `(..., K)`.
    """

    _format = declared.MODULE

    def __init__(self, basis: Basis, *, plans: bool = False) -> None:
        super().__init__()
        require_basis(basis)
        self.basis, self.plans = basis, plans

    def extra_repr(self) -> str:
        return f"plans={self.plans}"

    def forward(self, x: Tensor, weights: Tensor | None = None) -> Tensor:
        """The moments `(..., N)` of clouds `x (..., P, d)`, in the dtype of `x`.

        Args:
            weights: Non-negative, shape `(..., P)`; rescaled to sum to 1. The default is equal.
        """
        points, weights = as_clouds(self.basis, x, weights, self.plans)
        batch, (points, weights) = broadcast(x=(points, 2), weights=(weights, 1))
        if is_traced():
            moments = _definition(self.basis, points, weights)
        else:
            moments = _fused(self.basis, points, weights)
        return moments.reshape(*batch, self.basis.num_functions).to(x.dtype)


def _definition(basis: Basis, points: Tensor, weights: Tensor) -> Tensor:
    """The moments `(B, N)` by plain operations, whose graph holds P x N values."""
    return (weights[..., None] * basis(points.double())).sum(1)


@internals.not_compiled
def _fused(basis: Basis, points: Tensor, weights: Tensor) -> Tensor:
    state = BasisState(basis, points.device)
    return _Fused.apply(state, points, weights, *state.tensors)


class _Fused(torch.autograd.Function):
    """The moments `(B, N)` of `points (B, P, d)`, keeping only the inputs for the backward pass."""

    @staticmethod
    def forward(
        ctx: Any, state: BasisState, points: Tensor, weights: Tensor, *tensors: Tensor
    ) -> Tensor:
        ctx.state = state
        ctx.save_for_backward(points, weights, *tensors)
        basis = state.bind([each.detach() for each in tensors])
        moments = weights.new_empty(len(points), basis.num_functions)
        for index in range(len(points)):
            moments[index] = basis.moments(points[index].double(), weights[index])
        return moments

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[1:]
        if torch.is_grad_enabled():
            return None, *_differentiable_backward(ctx.state, ctx.saved_tensors, needed, gradient)
        points, weights, *tensors = ctx.saved_tensors
        basis = ctx.state.bind([each.detach() for each in tensors])
        by_points, by_weights = points.new_empty(points.shape), weights.new_empty(weights.shape)
        for index in range(len(points)):
            by_weights[index], slopes = basis.potential(points[index].double(), gradient[index])
            by_points[index] = slopes.mul_(weights[index, :, None])

        def term(basis: Basis, rows: slice) -> Tensor:
            return (gradient * _definition(basis, points[:, rows], weights[:, rows])).sum()

        pieces = chunks(points.shape[1], 4 * gradient.numel())
        return None, by_points, by_weights, *ctx.state.gradients(tensors, needed[2:], term, pieces)


def _differentiable_backward(
    state: BasisState, inputs: tuple[Tensor, ...], needed: tuple[bool, ...], gradient: Tensor
) -> list[Tensor | None]:
    # Fresh views make these partial derivatives, even if one input was computed from another.
    points, weights, *tensors = views = [each.view_as(each) for each in inputs]
    moments = _definition(state.bind(tensors), points, weights)
    if not moments.requires_grad:
        return [None] * len(inputs)
    wanted = [view for view, need in zip(views, needed, strict=True) if need]
    found = iter(
        torch.autograd.grad(moments, wanted, gradient, create_graph=True, allow_unused=True)
    )
    return [next(found) if need else None for need in needed]
