"""Neighbouring slots whose polynomials differ only in their numbers, evaluated in one call."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_mcot.bases.base import Basis
from torch_mcot.kernels import polynomials
from torch_mcot.kernels.slots import polynomials as by_slot
from torch_mcot.kernels.threads import launch


def _tables(basis: Basis) -> Any:
    bound = basis.on_arrays()
    return bound.tables if getattr(bound, "kernels", None) is polynomials else None


def kind_of(basis: Basis) -> object:
    """What the bases of one `Run` have in common; None for a basis that can be in none."""
    tables = _tables(basis)
    return tables and (tables.recurrence.shape, tables.exponents.tobytes())


class Run:
    """`bases` of one kind, for the slots from `first` on. It takes whole, contiguous plans."""

    def __init__(self, bases: Sequence[Basis], first: int = 0) -> None:
        each = [_tables(basis) for basis in bases]
        numbers = map(np.stack, zip(*(tables[:3] for tables in each), strict=True))
        self._head = polynomials.Tables(*numbers, *each[0][3:]), first
        self._shape = len(bases), bases[0].num_functions

    def _launch(self, kernel: Any, positions: np.ndarray, *arguments: Any) -> None:
        (slots, size), (count, _, dim) = self._shape, positions.shape
        given = *self._head, positions, np.empty((slots, count, dim)), *arguments
        launch(kernel, given, slots, count * (6 + size // 2))

    def sums(self, positions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """As for a block, slot after slot."""
        sums = np.zeros(self._shape)
        self._launch(by_slot.moments, positions, weights, sums)
        return sums.ravel()

    def potential(
        self, positions: np.ndarray, coefficients: np.ndarray, squared: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """As for a block. If `squared`, it is that of the squares of the functions."""
        values = np.empty((self._shape[0], len(positions)))
        is_whole = self._shape[0] == positions.shape[1]
        gradients = (np.empty if is_whole else np.zeros)(positions.shape)
        given = coefficients.reshape(self._shape), squared, values, gradients
        self._launch(by_slot.potential, positions, *given)
        return values.sum(0), gradients
