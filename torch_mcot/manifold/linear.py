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
        root = diagonal[:size].rsqrt()
        scaling = torch.outer(root, root)
        factors = torch.linalg.lu_factor_ex(scaling * self.matrix[:size, :size])[:2]
        self._inverse = -scaling * torch.linalg.lu_solve(
            *factors, torch.diag(torch.ones_like(root))
        )
        if has_inequality:
            # The last row may be all but a combination of the others. What is left of it then
            # needs a stable solve, and a floor.
            column, row = self.matrix[:-1, -1] * root, self.matrix[-1, :-1] * root
            self._right = -root * torch.linalg.lu_solve(*factors, column[:, None])[:, 0]
            self._left = -root * torch.linalg.lu_solve(*factors, row[:, None], adjoint=True)[:, 0]
            schur = self.matrix[-1, -1] + self.matrix[-1, :-1] @ self._right
            self._schur = torch.maximum(schur, eps**0.5 * diagonal[-1])
            self.matrix[-1, -1] += self._schur - schur

    def solve(self, residual: Tensor, multipliers: Tensor | None = None) -> Tensor:
        """The change `(R,)` from `multipliers`, which default to zero."""
        if not self._has_inequality:
            return self._inverse @ residual
        tight = -(residual[-1:] + self._left @ residual[:-1]) / self._schur
        last = tight.clamp_max(0) if multipliers is None else tight.minimum(-multipliers[-1:])
        return torch.cat([torch.addmv(self._right * last, self._inverse, residual[:-1]), last])

    def leftover(self, residual: Tensor) -> Tensor:
        """What of `residual` the matrix, as it was given, cannot remove."""
        return residual + self._given @ self.solve(residual)
