"""Bases that have a module of compiled kernels beside their PyTorch definition."""

from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from torch_mcot._support.dispatch import (
    as_array,
    as_tensor,
    fits_kernels,
    is_called_plainly,
    is_unchanged,
)
from torch_mcot._support.precision import Float64Buffers
from torch_mcot.bases.base import Basis, Side
from torch_mcot.kernels import gram
from torch_mcot.kernels.threads import launch, launch_sum
from torch_mcot.running import work


class OnArrays(NamedTuple):
    """The two operations of every step, on contiguous float64 arrays that are not checked."""

    kernels: Any
    tables: Any
    size: int

    def moments(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """As `Basis.moments`."""
        arguments = self.tables, points, weights
        return launch_sum(
            self.kernels.moments, arguments, self.size, len(points), work.basis_at_point(self.size)
        )

    def potential(
        self, points: np.ndarray, coefficients: np.ndarray, squared: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `Basis.potential`."""
        outputs = np.empty(len(points)), np.empty(points.shape)
        arguments = self.tables, points, coefficients, squared, *outputs
        launch(self.kernels.potential, arguments, len(points), work.basis_at_point(self.size))
        return outputs


class CompiledBasis(Float64Buffers, Basis):
    """Sends CPU tensors to `kernels.values`, `.moments`, `.potential` and `.jacobian`.

    Each takes `_tables()` as its first argument. So do `kernels.hessians` and, for sparse
    functions, `kernels.gram`, if there are such.
    """

    kernels: ClassVar[ModuleType]

    @property
    def has_kernels(self) -> bool:
        """Whether the kernels still compute what calling the basis does."""
        return is_unchanged(
            self, "kernels", "forward", "_factors", "_multiply"
        ) and is_called_plainly(self)

    def _tables(self) -> tuple:
        """The arrays that define the functions, as they are now."""
        raise NotImplementedError

    def _arrays(self, *names: str) -> list[np.ndarray]:
        return [as_array(getattr(self, name)) for name in names]

    def _is_compiled(self, points: Tensor) -> bool:
        return fits_kernels(points) and self.has_kernels

    def _launch(self, function: Any, points: Tensor, *arguments: Any) -> list:
        self.check_points(points)
        arguments = (self._tables(), as_array(points), *arguments)
        return launch(function, arguments, points.shape[0], work.basis_at_point(self.num_functions))

    def on_arrays(self) -> OnArrays | None:
        return self._array_evaluator() if self.has_kernels else None

    def _array_evaluator(self) -> OnArrays:
        return OnArrays(self.kernels, self._tables(), self.num_functions)

    def values(self, points: Tensor) -> Tensor:
        if not self._is_compiled(points):
            return super().values(points)
        out = np.empty((self.num_functions, len(points)))
        self._launch(self.kernels.values, points, out)
        return as_tensor(out, points).T

    def moments(self, points: Tensor, weights: Tensor) -> Tensor:
        if not self._is_compiled(points):
            return super().moments(points, weights)
        self.check_points(points)
        sums = self._array_evaluator().moments(as_array(points), as_array(weights, (len(points),)))
        return as_tensor(sums, points)

    def potential(
        self, points: Tensor, coefficients: Tensor, squared: bool = False
    ) -> tuple[Tensor, Tensor]:
        if not self._is_compiled(points):
            return super().potential(points, coefficients, squared)
        self.check_points(points)
        array = as_array(coefficients, (self.num_functions,))
        values, gradients = self._array_evaluator().potential(as_array(points), array, squared)
        return as_tensor(values, points), as_tensor(gradients, points)

    def jacobian(self, points: Tensor, factors: Tensor) -> Tensor:
        if not self._is_compiled(points):
            return super().jacobian(points, factors)
        out = np.empty((self.num_functions, self.dim, len(points)))
        self._launch(self.kernels.jacobian, points, as_array(factors.expand_as(points)), out)
        return as_tensor(out, points)

    def hessians(self, points: Tensor, coefficients: Tensor) -> Tensor:
        if not (self._is_compiled(points) and hasattr(self.kernels, "hessians")):
            return super().hessians(points, coefficients)
        out = np.empty((*points.shape, self.dim))
        array = as_array(coefficients, (self.num_functions,))
        self._launch(self.kernels.hessians, points, array, out)
        return as_tensor(out, points)

    def gram(self, left: Side, right: Side) -> Tensor:
        points = left.points
        if not self._is_compiled(points):
            return super().gram(left, right)
        self.check_points(points)
        shapes = (points.shape, points.shape, (len(left.extra), self.dim, len(points)))
        first = tuple(map(as_array, left, shapes))
        second = first if right is left else tuple(map(as_array, right, shapes))
        if hasattr(self.kernels, "gram"):
            size = self.num_functions + len(left.extra)
            given = self._tables(), first, second
            total = launch_sum(self.kernels.gram, given, size**2, len(points), work.SPARSE_GRAM)
            return as_tensor(total.reshape(size, size), points)
        arguments = self.kernels.jacobian, self._tables(), self.num_functions, first, second
        sums = launch(
            gram.gram, arguments, len(points), work.gram_of_point(self.dim, self.num_functions)
        )
        return as_tensor(sum(sums[1:], sums[0]), points)
