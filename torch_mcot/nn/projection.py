"""The nearest cloud with given moments, as a layer."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torch_mcot._formats import declared
from torch_mcot._formats.objects import Versioned
from torch_mcot._support import checks, internals
from torch_mcot._support.precision import (
    Float64Buffers,
    built_on_cpu,
    float64_home,
    returned,
    undo_casts,
    widened,
)
from torch_mcot.bases.base import Basis, require_basis
from torch_mcot.bases.frames import frame_of_moments
from torch_mcot.marginals.inputs import as_law
from torch_mcot.nn.batches import (
    as_clouds,
    broadcast,
    check_tensor,
    is_mask,
    warn_of_learned_laws,
    without_padding,
)
from torch_mcot.nn.implicit import nearest
from torch_mcot.nn.moments import has_closed_form
from torch_mcot.nn.nearest.outcomes import CONVERGED
from torch_mcot.nn.state import needs_eager, pack
from torch_mcot.nn.whitening import whiten, whiten_among


class Attempt(NamedTuple):
    """What became of each element of a batch.

    Attributes:
        points: The nearest clouds. An element that failed is its input, unchanged.
        converged: Boolean, shape `(...)`.
        residual: The largest moment error that was reached, shape `(...)`, relative to the size of
            each test function on the cloud. It is infinite for an element that is not finite.
    """

    points: Tensor
    converged: Tensor
    residual: Tensor


class MomentProjection(Versioned, Float64Buffers):
    """Moves a cloud, by the least Euclidean distance, to one whose moments are exactly a target.

    The result is a local minimum of the distance, computed in float64 and rounded to the dtype of
    the input, or under autocast to at least float32. Derivatives of any order come from its
    optimality conditions, and reach the cloud, the target, the weights and the basis's own tensors.

    Args:
        basis: The N test functions.
        marginal: A law whose moments, computed now, are the target of calls that give none.
        plans: Whether the input is particle plans `(..., K, M, d)`, with weights `(..., K)`.

    Attributes:
        target: The moments `(N,)` of `marginal`, as a buffer; or None.
    """

    _format = declared.MODULE
    target: Tensor | None

    @built_on_cpu
    def __init__(self, basis: Basis, marginal: Any = None, *, plans: bool = False) -> None:
        super().__init__()
        require_basis(basis)
        self.basis = basis
        self.plans = plans
        target = None
        if marginal is not None:
            if getattr(marginal, "shape", None) == (basis.num_functions,):
                raise TypeError("marginal must be a law. Give moments in the call instead.")
            marginal = as_law(marginal)
            require_basis(basis, marginal)
            target = checks.finite_tensor("The marginal's moments", basis.means(marginal))
        warn_of_learned_laws(basis.marginal, marginal)
        self.register_buffer("target", target)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._undo_casts()
        buffers = internals.buffer_table(self)
        if buffers.get("target") is not None:  # A user may have assigned one of a lower precision.
            buffers["target"] = widened(buffers["target"])
        return super()._apply(fn, recurse)

    def extra_repr(self) -> str:
        return f"plans={self.plans}"

    def forward(
        self, x: Tensor, target: Tensor | None = None, weights: Tensor | None = None
    ) -> Tensor:
        """The clouds nearest to `x (..., P, d)` whose moments are `target (..., N)`.

        Args:
            weights: Non-negative, shape `(..., P)`; rescaled to sum to 1. They weigh the moments,
                not the distance, and may be a mask of any dtype. A point of weight zero stays, even
                if it is NaN. The batch dimensions of the three arguments broadcast.

        Raises:
            ProjectionError: An element could not be projected.
        """
        return self._run(x, target, weights, strict=True).points

    def attempt(
        self, x: Tensor, target: Tensor | None = None, weights: Tensor | None = None
    ) -> Attempt:
        """Like a call, but an element that cannot be projected is reported and the rest go on."""
        return self._run(x, target, weights, strict=False)

    def _checked_target(self, target: Tensor | None, x: Tensor) -> Tensor:
        if target is None:
            if self.target is None:
                raise ValueError("Give a target, or build the layer with a marginal.")
            target = self.target.to(float64_home(x.device))
        check_tensor("target", target, x.device)
        checks.last_axis("target", target, self.basis.num_functions)
        return widened(target)

    def _run(self, x: Tensor, target: Tensor | None, weights: Tensor | None, strict: bool) -> Any:
        undo_casts(self)
        if torch.compiler.is_dynamo_compiling() and needs_eager(self.basis, float64_home(x.device)):
            return self._between_graphs(x, target, weights, strict)
        return self._project(x, target, weights, strict)

    def _project(
        self, x: Tensor, target: Tensor | None, weights: Tensor | None, strict: bool
    ) -> Attempt:
        points, shares = as_clouds(self.basis, x, weights, self.plans)
        target = self._checked_target(target, x)
        size, dim = points.shape[-2:]
        if size * dim < self.basis.num_functions:
            raise ValueError(
                f"{size} points in {dim}D have {size * dim} coordinates, too few for "
                f"{self.basis.num_functions} constraints. Use more points or a lower degree."
            )
        points, full, shares = broadcast(x=(points, 2), target=(target, 1), weights=(shares, 1))
        is_padding = None
        given = points
        if weights is None and has_closed_form(self.basis):
            found = whiten(
                points, *self._mean_and_covariance(target, full.shape[:-1]), x.dtype, strict
            )
        elif weights is not None and has_closed_form(self.basis) and is_mask(weights):
            frame = self._mean_and_covariance(target, full.shape[:-1])
            found = whiten_among(shares > 0, points, *frame, x.dtype, strict)
        else:
            if weights is not None:
                points, shares, is_padding = without_padding(self.basis, points, shares, weights)
            basis = pack(self.basis, points.device)
            found = nearest(points, full, shares, basis.constants, basis.handle, x.dtype, strict)
        moved = found[0] if is_padding is None else found[0].where(~is_padding, given)
        moved = moved.unflatten(-2, x.shape[-3:-1]) if self.plans else moved
        converged = (found[-2] == CONVERGED).to(x.device)
        # A copy, so that the caller may overwrite it without spoiling the backward pass.
        return Attempt(returned(moved, x, copy=True), converged, returned(found[-1], x))

    _between_graphs = internals.not_compiled(_project)

    def _mean_and_covariance(self, target: Tensor, batch: torch.Size) -> tuple[Tensor, Tensor]:
        """What `target` prescribes. Where it is not finite, only the mean is NaN."""
        basis: Any = self.basis
        nan_if_invalid = (0 * target.detach()).sum(-1, keepdim=True)
        mean, covariance = frame_of_moments(basis, target.where(nan_if_invalid == 0, 0))
        return (mean + nan_if_invalid).expand(*batch, -1), covariance.expand(*batch, -1, -1)
