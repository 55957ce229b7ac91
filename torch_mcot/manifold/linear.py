"""The small dense system behind every move towards a constraint."""

import torch
from torch import Tensor


class MultiplierSystem:
    """Solves `residual + matrix @ change = 0` for a change of the multipliers.

    With an inequality, the last row is instead `<= 0`, its multiplier stays `<= 0`, and one of the
    two is zero. A singular matrix gives values that are not finite.

    Args:
        damping: The multiple of the identity to add, relative to the diagonal's mean.
    """

    def __init__(self, matrix: Tensor, has_inequality: bool, damping: float = 0.0) -> None:
        eps = torch.finfo(matrix.dtype).eps
        ridge = damping * matrix.diagonal().abs().mean()
        diagonal = matrix.diagonal().abs() + ridge
        diagonal = diagonal.masked_fill(diagonal == 0, 1)
        # A rounding's worth on the diagonal lets redundant rows through.
        self.matrix = matrix + torch.diag(ridge + 4 * eps * diagonal)
        self._given, self._has_inequality = matrix, has_inequality
        size = len(matrix) - has_inequality
        self._root = root = diagonal[:size, None].rsqrt()
        # Factors, not an inverse: with nearly dependent rows, the errors in an inverse's huge
        # entries would swamp the well-determined part of every solution.
        self._factors = torch.linalg.lu_factor_ex(root * self.matrix[:size, :size] * root.T)[:2]
        if has_inequality:
            self._coupling = self._cancel(self.matrix[:-1, -1])
            schur = self.matrix[-1, -1] + self.matrix[-1, :-1] @ self._coupling
            # The last row may be all but a combination of the others.
            self._schur = torch.maximum(schur, eps**0.5 * diagonal[-1])
            self.matrix[-1, -1] += self._schur - schur

    def _cancel(self, residual: Tensor) -> Tensor:
        solution = torch.linalg.lu_solve(*self._factors, self._root * residual.unsqueeze(1))
        return solution.mul_(self._root).neg_().squeeze(1)

    def solve(self, residual: Tensor, multipliers: Tensor | None = None) -> Tensor:
        """The change `(R,)` from `multipliers`, which default to zero."""
        if not self._has_inequality:
            return self._cancel(residual)
        change = self._cancel(residual[:-1])
        tight = -(residual[-1:] + self.matrix[-1, :-1] @ change) / self._schur
        last = tight.clamp_max(0) if multipliers is None else tight.minimum(-multipliers[-1:])
        return torch.cat([change + self._coupling * last, last])

    def leftover(self, residual: Tensor) -> Tensor:
        """What of `residual` the matrix, as it was given, cannot remove."""
        return residual + self._given @ self.solve(residual)
