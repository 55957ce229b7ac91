"""The blocks' `sums` and `potential` on NumPy arrays, for float64 solves on the CPU.

A step is made of many small operations, which start sooner in NumPy than in PyTorch. Each class
here computes what a `Block` or a `Basis` does, on contiguous float64 arrays that are not checked.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_mcot._support.arrays import dot
from torch_mcot._support.dispatch import as_array
from torch_mcot.bases.base import Basis
from torch_mcot.kernels import polynomials
from torch_mcot.kernels.slots import polynomials as by_slot
from torch_mcot.kernels.threads import launch
from torch_mcot.running import work


class ThroughTensors(NamedTuple):
    """Any `block`, through its PyTorch methods."""

    block: Any

    def sums(self, positions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.block.sums(torch.from_numpy(positions), torch.from_numpy(weights)).numpy()

    def potential(self, positions: np.ndarray, coefficients: np.ndarray) -> list[np.ndarray]:
        found = self.block.potential(torch.from_numpy(positions), torch.from_numpy(coefficients))
        return [each.contiguous().numpy() for each in found]


class MomentsOnArrays:
    """A `MomentBlock`, from what its basis's `on_arrays` gave."""

    def __init__(self, basis: Any) -> None:
        self._basis = basis
        self._weights = self._point_weights = np.zeros(0)

    def sums(self, positions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        _, size, dim = positions.shape
        if weights is not self._weights:  # Fixed weights are always the same array.
            self._weights = weights
            self._point_weights = (weights / size).repeat(size)
        points = np.ascontiguousarray(positions).reshape(-1, dim)
        return self._basis.moments(points, self._point_weights)

    def potential(self, positions: np.ndarray, coefficients: np.ndarray) -> list[np.ndarray]:
        count, size, dim = positions.shape
        points = np.ascontiguousarray(positions).reshape(-1, dim)
        values, gradients = self._basis.potential(points, coefficients / size)
        return [np.einsum("km->k", values.reshape(count, size)), gradients.reshape(positions.shape)]


class MeanSquareOnArrays(NamedTuple):
    """The basis `confinement.MeanSquare`, whose attributes these are."""

    basis: Any
    shares: np.ndarray
    center: np.ndarray
    stiffness: np.ndarray

    def moments(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return dot(weights, self.potential(points, np.ones(1))[0])

    def potential(self, points: np.ndarray, coefficients: np.ndarray) -> list[np.ndarray]:
        values, gradients = self.basis.potential(points, coefficients * self.shares, True)
        for axis, stiffness in enumerate(coefficients * self.stiffness):
            offsets = points[:, axis] - self.center[axis]
            values += stiffness * offsets**2
            gradients[:, axis] += 2 * stiffness * offsets
        return [values, gradients]


def _polynomial_tables(basis: Basis) -> Any:
    evaluator = basis.on_arrays()
    return evaluator.tables if getattr(evaluator, "kernels", None) is polynomials else None


def group_key(basis: Basis) -> object:
    """What the bases of one `SlotGroup` have in common; None for a basis that can be in none."""
    tables = _polynomial_tables(basis)
    return tables and (tables.recurrence.shape, tables.exponents.tobytes())


class SlotGroup:
    """The moment blocks of neighbouring slots from `first` on, in one call of a kernel.

    Their polynomial `bases` have one `group_key`. The methods take the positions of all slots.
    """

    def __init__(self, bases: Sequence[Basis], first: int = 0) -> None:
        each = [_polynomial_tables(basis) for basis in bases]
        stacked = map(np.stack, zip(*(tables[:3] for tables in each), strict=True))
        self._tables = polynomials.Tables(*stacked, *each[0][3:])
        self._first = first
        self._shape = len(bases), bases[0].num_functions

    def _launch(self, kernel: Any, positions: np.ndarray, *arguments: Any) -> None:
        num_slots, num_functions = self._shape
        count, _, dim = positions.shape
        workspace = np.empty((num_slots, count, dim))
        given = self._tables, self._first, positions, workspace, *arguments
        nanoseconds_per_slot = count * work.basis_at_point(num_functions)
        launch(kernel, given, num_slots, nanoseconds_per_slot)

    def sums(self, positions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted sums of the test functions, slot after slot."""
        sums = np.zeros(self._shape)
        self._launch(by_slot.moments, positions, weights, sums)
        return sums.ravel()

    def potential(
        self, positions: np.ndarray, coefficients: np.ndarray, squared: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values `(K,)` and gradients of `coefficients . phi`, or of `. phi ** 2`."""
        values = np.empty((self._shape[0], len(positions)))
        is_whole = self._shape[0] == positions.shape[1]
        gradients = (np.empty if is_whole else np.zeros)(positions.shape)
        given = coefficients.reshape(self._shape), squared, values, gradients
        self._launch(by_slot.potential, positions, *given)
        return values.sum(0), gradients


class SummedMeanSquares:
    """The sum over the slots of `confinement.MeanSquare` functions `thetas`, times `factors`."""

    def __init__(self, thetas: Sequence[Any], factors: np.ndarray) -> None:
        self._group = SlotGroup([theta.basis for theta in thetas])
        shares, center, stiffness = (
            np.stack([as_array(getattr(theta, name)) for theta in thetas])
            for name in ("shares", "center", "stiffness")
        )
        self._shares = shares * factors[:, None]
        self._center = center.ravel()
        self._stiffness = (stiffness * factors[:, None]).ravel()

    def sums(self, positions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return dot(weights, self.potential(positions, np.ones(1))[0])

    def potential(self, positions: np.ndarray, coefficients: np.ndarray) -> list[np.ndarray]:
        values, gradients = self._group.potential(positions, coefficients * self._shares, True)
        offsets = positions.reshape(len(positions), -1) - self._center
        slopes = offsets * (2 * coefficients * self._stiffness)
        values += np.einsum("kn,kn->k", offsets, slopes) / 2
        gradients += slopes.reshape(positions.shape)
        return [values, gradients]
