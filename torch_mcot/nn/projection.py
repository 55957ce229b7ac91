"""The nearest cloud with given moments, as a layer."""

from typing import NamedTuple

from torch import Tensor, nn

from torch_mcot._formats import declared
from torch_mcot._formats.objects import Versioned
from torch_mcot._support import checks, internals
from torch_mcot._support.errors import ProjectionError
from torch_mcot.bases.base import Basis, require_basis
from torch_mcot.marginals import Marginal
from torch_mcot.nn.batches import as_clouds, broadcast, check_tensor, inspect, name_first
from torch_mcot.nn.implicit import CAUSES, CONVERGED, Project
from torch_mcot.nn.state import BasisState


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


class MomentProjection(Versioned, nn.Module):
    """Moves a cloud, by the least Euclidean distance, to one whose moments are exactly a target.

    The result is a local minimum of the distance, computed in float64 and rounded to the dtype of
    the input. Gradients come from its optimality conditions, and reach the cloud, the target, the
    weights and the basis's own tensors. Second derivatives raise.

    Args:
        basis: The N test functions.
        marginal: A law whose moments, computed now, are the target of calls that give none.
        plans: Whether the input is particle plans `(..., K, M, d)`, with weights `(..., K)`.

    Attributes:
        target: The moments `(N,)` of `marginal`, as a buffer; or None.
    """

    _format = declared.MODULE
    target: Tensor | None

    def __init__(
        self, basis: Basis, marginal: Marginal | None = None, *, plans: bool = False
    ) -> None:
        super().__init__()
        require_basis(basis)
        self.basis, self.plans = basis, plans
        target = None
        if marginal is not None:
            checks.instance("marginal", marginal, Marginal, "Give moments in the call instead.")
            require_basis(basis, marginal)
            target = checks.finite_tensor("The marginal's moments", basis.statistics(marginal)[0])
        self.register_buffer("target", target)

    def extra_repr(self) -> str:
        return f"plans={self.plans}"

    def forward(
        self, x: Tensor, target: Tensor | None = None, weights: Tensor | None = None
    ) -> Tensor:
        """The clouds nearest to `x (..., P, d)` whose moments are `target (..., N)`.

        Args:
            weights: Non-negative, shape `(..., P)`; rescaled to sum to 1. They weigh the moments,
                not the distance. The batch dimensions of the three arguments broadcast.

        Raises:
            ProjectionError: An element could not be projected.
        """
        return self._project(x, target, weights, strict=True).points

    def attempt(
        self, x: Tensor, target: Tensor | None = None, weights: Tensor | None = None
    ) -> Attempt:
        """Like a call, but an element that cannot be projected is reported and the rest go on."""
        return self._project(x, target, weights, strict=False)

    def _checked_target(self, target: Tensor | None, x: Tensor) -> Tensor:
        if target is None:
            if self.target is None:
                raise ValueError("Give a target, or build the layer with a marginal.")
            target = self.target.to(x.device)
        check_tensor("target", target, x.device)
        checks.last_axis("target", target, self.basis.num_functions)
        return target.double()

    # The iterations branch on values, so a compiled model runs them as they are.
    @internals.not_compiled
    def _project(
        self, x: Tensor, target: Tensor | None, weights: Tensor | None, strict: bool
    ) -> Attempt:
        points, weights = as_clouds(self.basis, x, weights, self.plans)
        target = self._checked_target(target, x)
        size, dim = points.shape[-2:]
        if size * dim < self.basis.num_functions:
            raise ValueError(
                f"{size} points in {dim}D have {size * dim} coordinates, too few for "
                f"{self.basis.num_functions} constraints. Use more points or a lower degree."
            )
        batch, flat = broadcast(x=(points.double(), 2), target=(target, 1), weights=(weights, 1))
        state = BasisState(self.basis, x.device)
        moved, _, status, residual = Project.apply(state, *flat, *state.tensors)
        status, residual = status.reshape(batch), residual.reshape(batch)
        if strict:
            inspect(_raise_failure, status, residual)
        # A copy, so that the caller may overwrite it without spoiling the backward pass.
        moved = moved.reshape(batch + x.shape[-2 - self.plans :]).to(x.dtype, copy=True)
        return Attempt(moved, status == CONVERGED, residual.to(x.dtype))


def _raise_failure(status: Tensor, residual: Tensor) -> None:
    failed = status != CONVERGED
    if failed.any():
        reached = float(residual[failed][0])
        message = (
            f"Could not project {name_first(failed)}, which stopped at a residual of "
            f"{reached:.2e}. {CAUSES[int(status[failed][0])]}"
        )
        if failed.ndim:
            message += (
                f" In all, {int(failed.sum())} of {failed.numel()} elements failed; "
                "MomentProjection.attempt reports them and projects the others."
            )
        raise ProjectionError(message, reached)
