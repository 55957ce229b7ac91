"""The small system behind every move towards a constraint."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.linalg.lapack import dgetrs
from torch import Tensor

from torch_mcot._support.arrays import Array, join, lift, like, zeros_like
from torch_mcot.manifold.arrow import Elimination, Gram, split


class MultiplierSystem:
    """Solves `residual + matrix @ change = 0` for a change of the multipliers.

    Each of the last `num_inequalities` rows is instead `<= 0`, its multiplier stays `<= 0`, and one
    of the two is zero. A singular matrix gives values that are not finite.

    Args:
        damping: The multiple of the identity to add, relative to the diagonal's mean.
    """

    def __init__(self, matrix: Gram, num_inequalities: int = 0, damping: float = 0.0) -> None:
        diagonal = matrix.diagonal().abs()
        eps = torch.finfo(diagonal.dtype).eps
        ridge = damping * diagonal.mean()
        diagonal = diagonal + ridge
        diagonal = diagonal.masked_fill(diagonal == 0, 1)
        # A rounding's worth on the diagonal lets redundant rows through.
        shift = ridge + 4 * eps * diagonal
        self._given = matrix
        self._num_inequalities = num_inequalities
        self._size = size = len(matrix) - num_inequalities
        self._root = root = diagonal[:size, None].rsqrt()
        # Factors, not an inverse: with nearly dependent rows, the errors in an inverse's huge
        # entries would swamp the well-determined part of every solution.
        self._factors: Any
        if isinstance(matrix, Tensor):
            shifted = matrix + torch.diag(shift)
            unit = root * shifted[:size, :size] * root.T
            self._factors = torch.linalg.lu_factor_ex(unit)[:2]
            columns, self._last = shifted[:, size:], shifted[size:]
        else:
            inner, columns, self._last = split(matrix, num_inequalities)
            assert not isinstance(inner, Tensor)
            self._factors = Elimination(inner.scaled(root[:, 0], shift[:size]))
            self._last[:, size:] += torch.diag(shift[size:])
        if num_inequalities:
            self._coupling = self._cancel(columns[:size])
            schur = self._last[:, size:] + self._last[:, :size] @ self._coupling
            # An inequality may be all but a combination of the other rows.
            margin = (eps**0.5 - _least_eigenvalue(schur, diagonal[size:])).clamp_min(0)
            self._schur = schur + torch.diag(margin * diagonal[size:])
            self._last[:, size:] += self._schur - schur

    @cached_property
    def _on_arrays(self) -> "MultiplierSystem":
        """The same system, holding NumPy's views of its tensors."""
        twin = copy.copy(self)
        vars(twin).update({k: v.numpy() for k, v in vars(self).items() if isinstance(v, Tensor)})
        if not isinstance(self._factors, Elimination):
            twin._factors = self._factors[0].numpy(), self._factors[1].numpy() - 1
        return twin

    def _cancel(self, columns: Array) -> Array:
        """The changes of the equalities' multipliers that cancel each of `columns`."""
        if isinstance(self._factors, Elimination):
            return -self._root * like(self._factors.solve(lift(self._root * columns)), columns)
        if isinstance(columns, np.ndarray):
            return -self._root * dgetrs(*self._factors, self._root * columns)[0]
        return torch.linalg.lu_solve(*self._factors, self._root * columns).mul_(self._root).neg_()

    def solve(self, residual: Array, multipliers: Array = None) -> Array:
        """The change `(R,)` from `multipliers`, which default to zero."""
        own = self if isinstance(residual, Tensor) else self._on_arrays
        size = self._size
        change = own._cancel(residual[:size, None])[:, 0]
        if not self._num_inequalities:
            return change
        left = residual[size:] + own._last[:, :size] @ change
        most = zeros_like(left) if multipliers is None else -multipliers[size:]
        last = _complementary(own._schur, left, most)
        return join([change + own._coupling @ last, last])

    def removed(self, residual: Array, change: Array) -> Array:
        """What of `residual` the `change` that `solve` gave takes away: all but the slack."""
        if not self._num_inequalities:
            return residual
        return join([residual[: self._size], -like(self._last, change) @ change])

    def leftover(self, residual: Tensor) -> Tensor:
        """What of `residual` the matrix, as it was given, cannot remove."""
        return residual + self._given @ self.solve(residual)


def _least_eigenvalue(matrix: Tensor, units: Tensor) -> Tensor:
    """The least eigenvalue of the symmetric part of `matrix`, with its diagonal in `units`."""
    if len(matrix) == 1:
        return matrix[0, 0] / units[0]
    scaled = (matrix + matrix.T) / (2 * torch.outer(units, units).sqrt())
    return torch.linalg.eigvalsh(scaled.nan_to_num(0, 0, 0))[0]


def _complementary(matrix: Array, residual: Array, most: Array) -> Array:
    """The `x <= most` with `residual + matrix @ x <= 0`, and one of the two tight in each row.

    It is Murty's pivoting on the first row that is wrong, which ends for a definite matrix.
    """
    if len(matrix) == 1:
        return (-residual / matrix[0]).clip(max=most)
    a, b, ceiling = (
        lift(each).numpy(force=True).astype(float) for each in (matrix, residual, most)
    )
    if not np.isfinite(a.sum() + b.sum()):
        return residual * np.nan
    idle = b + a @ ceiling
    active = idle > 0
    for _ in range(50 * len(a)):
        below = np.zeros(len(a))
        below[active] = np.linalg.solve(a[np.ix_(active, active)], idle[active])
        wrong = np.flatnonzero(np.where(active, below < 0, idle - a @ below > 0))
        if not len(wrong):
            break
        active[wrong[0]] ^= True
    return most - like(torch.from_numpy(below.clip(min=0)), most)
