"""The interface between a constraint and the algorithms that keep to it."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mcot._support.arrays import Array
from torch_mcot._support.autodiff import dense_jacobian
from torch_mcot._support.shards import WHOLE, Shards
from torch_mcot.manifold.arrow import Gram


class Constraint(ABC):
    """R smooth conditions `residual(point) = 0` on a flat vector, with Jacobian `J (R, n)`.

    Attributes:
        num_inequalities: How many conditions, at the end, are `<= 0` instead.
        shards: How `point` is divided among ranks. Results of size R are summed over them.
    """

    num_inequalities: int = 0
    shards: Shards = WHOLE

    @property
    def equalities(self) -> slice:
        """The rows that are equalities."""
        return slice(-self.num_inequalities or None)

    @abstractmethod
    def residual(self, point: Tensor) -> Tensor:
        """The value `(R,)` of each condition at `point`."""

    @abstractmethod
    def pull(self, point: Tensor, multipliers: Tensor) -> Tensor:
        """`J(point).T @ multipliers`, shaped like `point`."""

    @abstractmethod
    def gram(self, point: Tensor, metric: Tensor | None, other: Tensor | None = None) -> Gram:
        """`J(point) @ diag(metric) @ J(other).T`, with `other` defaulting to `point`."""

    @abstractmethod
    def tolerance(self, point: Tensor) -> Tensor | float:
        """The residual that rounding explains near `point`, for all rows or for each."""

    def active(self, multipliers: Tensor) -> Tensor:
        """Which rows `(R,)` bind: the equalities, and the inequalities that have a multiplier."""
        binding = multipliers != 0
        binding[self.equalities] = True
        return binding

    def violation(self, residual: Array, multipliers: Array = None) -> Array:
        """How far each row is off. An inequality that has a multiplier must be tight."""
        errors = abs(residual)
        if self.num_inequalities:
            last = slice(-self.num_inequalities, None)
            slack = residual[last] < 0
            if multipliers is not None:
                slack = slack & (multipliers[last] == 0)
            errors[last] *= ~slack
        return errors


class FunctionConstraint(Constraint):
    """`function(*parameters) = 0`, with a dense Jacobian from autograd."""

    def __init__(self, function: Callable[..., Tensor], parameters: Sequence[Tensor]) -> None:
        self._function = function
        self._parameters = parameters
        # A projection needs the Jacobian at its fixed origin and at its moving iterate.
        self._jacobian = functools.lru_cache(maxsize=3)(lambda x: dense_jacobian(self._call, x))

    def _call(self, point: Tensor) -> Tensor:
        output = self._function(*unflatten(point, self._parameters))
        if not isinstance(output, Tensor) or not output.is_floating_point():
            kind = output.dtype if isinstance(output, Tensor) else type(output).__name__
            raise TypeError(f"The constraint must return a floating-point tensor, not {kind}.")
        if not 0 < output.numel() <= len(point):
            raise ValueError(
                f"The constraint returned {output.numel()} conditions on {len(point)} coordinates. "
                "It must return at least one, and no more than there are coordinates."
            )
        return output.reshape(-1).to(point.dtype)

    @torch.no_grad()
    def residual(self, point: Tensor) -> Tensor:
        return self._call(point)

    def pull(self, point: Tensor, multipliers: Tensor) -> Tensor:
        return multipliers @ self._jacobian(point)

    def gram(self, point: Tensor, metric: Tensor | None, other: Tensor | None = None) -> Tensor:
        right = self._jacobian(point if other is None else other)
        return self._jacobian(point) @ (right if metric is None else right * metric).T

    def tolerance(self, point: Tensor) -> Tensor:
        return 8 * torch.finfo(point.dtype).eps * (self._jacobian(point).abs() @ point.abs())


@dataclass(frozen=True)
class ParameterConstraint:
    """A constraint that knows which parameters, flattened and joined in order, form its point."""

    constraint: Constraint
    parameters: tuple[Tensor, ...]

    def __call__(self, *values: Tensor) -> Tensor:
        """The residual `(R,)` at `values`, or at the parameters as they are. It has no graph."""
        return self.constraint.residual(flatten(values or self.parameters))


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """A detached flat copy of `tensors`, joined."""
    return torch.cat([tensor.detach().reshape(-1) for tensor in tensors])


def unflatten(point: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """Views of `point` with the shapes of `like`."""
    pieces = point.split([tensor.numel() for tensor in like])
    return [piece.view(tensor.shape) for piece, tensor in zip(pieces, like, strict=True)]
