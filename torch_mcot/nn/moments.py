"""The moments of a cloud, as a layer."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakTensorKeyDictionary

from torch_mcot._formats import declared
from torch_mcot._formats.objects import Versioned
from torch_mcot._support import internals
from torch_mcot._support.dispatch import chunks
from torch_mcot._support.precision import returned, undo_casts, widened
from torch_mcot.bases.base import Basis, require_basis
from torch_mcot.bases.frames import moments_of_frame
from torch_mcot.bases.polynomial import is_quadratic
from torch_mcot.marginals.base import weighted_frame
from torch_mcot.nn.batches import (
    as_clouds,
    broadcast,
    flat_batch,
    warn_of_learned_laws,
    without_padding,
)
from torch_mcot.nn.nearest.compiled import passes_of
from torch_mcot.nn.operators import Tensors, pullback
from torch_mcot.nn.state import Packed, is_recorded, pack, state_of

_MANY_DIMENSIONS = 8  # From here on, a matrix product is the quickest way to a covariance.
# The float64 moments behind each result that was rounded, for `MCOTLoss`.
_UNROUNDED = WeakTensorKeyDictionary()


@internals.constant_in_graphs
def has_closed_form(basis: Basis) -> bool:
    """Whether the moments of `basis` are a mean and a covariance."""
    return is_quadratic(basis)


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
        warn_of_learned_laws(basis.marginal, stacklevel=2)
        self.basis = basis
        self.plans = plans

    def extra_repr(self) -> str:
        return f"plans={self.plans}"

    def forward(self, x: Tensor, weights: Tensor | None = None) -> Tensor:
        """The moments `(..., N)` of clouds `x (..., P, d)`, in the dtype of `x`.

        Under autocast they are at least float32.

        Args:
            weights: Non-negative, shape `(..., P)`; rescaled to sum to 1. The default is equal.
                Points of weight zero are ignored, even if they are NaN.
        """
        undo_casts(self)
        given = weights
        points, weights = as_clouds(self.basis, x, weights, self.plans)
        if given is not None:
            points, weights, _ = without_padding(self.basis, points, weights, given)
        points, weights = broadcast(x=(points, 2), weights=(weights, 1))
        basis: Any = self.basis
        if basis.dim >= _MANY_DIMENSIONS and has_closed_form(basis):
            moments = moments_of_frame(basis, weighted_frame(points, weights))
        elif is_recorded() or internals.is_transforming() or internals.in_forward_mode():
            moments = _definition(basis, points, weights)
        else:
            moments = _fused(basis, points, weights)
        result = returned(moments, x)
        if result.dtype is not torch.float64 and _is_eager():
            _UNROUNDED[result] = moments
        return result


def _is_eager() -> bool:
    return not (is_recorded() or internals.is_transforming())


def unrounded(target: Tensor) -> Tensor | None:
    """The float64 moments that a `Moments` layer rounded to `target`, if it did.

    Gradients skip `target` and its rounding, unless that is where they were asked to end.
    """
    exact = _UNROUNDED.get(target) if _is_eager() else None
    if exact is None or not exact.to(target.dtype).to(target.device).equal(target):
        return None
    if exact.requires_grad and target.grad_fn is not None:
        return exact
    wide = widened(target)
    return exact.detach() + (wide - wide.detach()).nan_to_num(0)


def _definition(basis: Basis, points: Tensor, weights: Tensor) -> Tensor:
    """The moments `(..., N)` by plain operations, whose graph holds P x N values."""
    return (weights[..., None] * basis(points)).sum(-2)


@internals.not_compiled
def _fused(basis: Basis, points: Tensor, weights: Tensor) -> Tensor:
    """The moments `(..., N)` as one step of autograd, which keeps no table of values."""
    packed = pack(basis, points.device)
    batch = weights.shape[:-1]
    moments = _KernelMoments.apply(packed, *flat_batch(batch, points, weights), packed.constants)
    return moments.view(*batch, basis.num_functions)


class _KernelMoments(torch.autograd.Function):
    """The moments `(B, N)` of `points (B, P, d)`, keeping only the inputs for the backward pass."""

    @staticmethod
    def forward(
        ctx: Any, packed: Packed, points: Tensor, weights: Tensor, constants: Tensor
    ) -> Tensor:
        ctx.state = state_of(packed.handle)
        ctx.save_for_backward(points, weights, constants)
        passes = passes_of(ctx.state.bind(constants.detach()), points)
        return passes.moments(points.detach(), weights.detach()).clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        points, weights, constants = inputs = ctx.saved_tensors

        def moments(points: Tensor, weights: Tensor, constants: Tensor) -> Tensors:
            return (_definition(ctx.state.bind(constants), points, weights),)

        if torch.is_grad_enabled() or internals.is_looped(gradient) or internals.is_transforming():
            return None, *pullback(moments, inputs, [gradient], ctx.needs_input_grad[1:])
        passes = passes_of(ctx.state.bind(constants.detach()), points)
        by_weights, slopes = passes.potential(points.detach(), gradient)
        by_constants = torch.zeros_like(constants)
        for rows in (
            chunks(points.shape[1], 4 * gradient.numel()) if ctx.needs_input_grad[3] else ()
        ):
            part = points[:, rows], weights[:, rows], constants
            by_constants += pullback(moments, part, [gradient], (False, False, True))[2]
        return None, slopes.mul_(weights[..., None]), by_weights, by_constants
