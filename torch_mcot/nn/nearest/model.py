"""The optimality conditions of a batch of nearest clouds, linearised.

Points meet only in the N moments, so a solve is a root of each point's block and one system of size
N for each cloud.
"""

import torch
from torch import Tensor

from torch_mcot.nn.nearest.passes import Passes

_RIDGE = 4 * torch.finfo(torch.float64).eps  # A rounding's worth lets redundant functions through.


class Model:
    """Solves `H @ move = force + J.T @ change` and `J @ move = -residual`, for each cloud.

    The arguments are those of `Passes.linearise`.

    Args:
        descend: Whether to reflect the negative curvature of clouds that are not at a minimum
            along their constraints, which makes a step lead away from a saddle.

    Attributes:
        sums: The clouds' moments `(B, N)`.
        signed: Which clouds `(B,)` kept their true curvature.
    """

    def __init__(
        self,
        passes: Passes,
        points: Tensor,
        weights: Tensor,
        coefficients: Tensor,
        forces: Tensor,
        damping: Tensor,
        descend: bool,
    ) -> None:
        self._passes, self._clouds = passes, (points, weights)
        self.sums, totals, negative, self._saved = passes.linearise(
            points, weights, coefficients, forces, descend, damping
        )
        reflected = totals[:, 0, :-1]
        diagonal = reflected.diagonal(0, 1, 2)
        self._root = diagonal.rsqrt().nan_to_num_(1, 1, 1)[..., None]
        curved = bool(negative.any())
        exact = torch.add(reflected, totals[:, 1, :-1], alpha=-2) if curved else reflected
        self._factors, self._drift = self._factorise(exact, self._root), exact[..., -1]
        self.signed = negative == 0 if descend and not curved else torch.ones_like(negative).bool()
        if descend and curved:
            # `H` is positive definite along the constraints when it has as many negative
            # eigenvalues as the Schur complement. Each pivot of two rows holds one.
            lower, pivots = self._factors
            shares = torch.where(pivots < 0, 0.5, (lower.diagonal(0, 1, 2) < 0).to(lower))
            self.signed = (shares.sum(1) == negative) | (negative == 0)
            (rows,) = (~self.signed).nonzero().T
            if len(rows):
                own = reflected[rows]
                lower[rows], pivots[rows] = self._factorise(own, self._root[rows])
                self._drift[rows] = own[..., -1]

    @staticmethod
    def _factorise(bordered: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        matrix = (bordered[..., :-1] * root).mul_(root.mT)
        matrix.diagonal(0, 1, 2).add_(_RIDGE)
        # The transpose is in LAPACK's order. NaN would give pivots that the solve refuses.
        return torch.linalg.ldl_factor_ex(matrix.nan_to_num_(0, 0, 0).mT)[:2]

    def solve(
        self, residual: Tensor, units: Tensor, forced: bool = True
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The move `(B, P, d)`, the change `(B, N)`, and the longest move `(B,)` in `units (B, d)`.

        Args:
            forced: Whether to count the force.
        """
        right = (residual + self._drift if forced else residual)[..., None] * self._root
        change = torch.linalg.ldl_solve(*self._factors, right).mul_(self._root).neg_()[..., 0]
        move, length = self._passes.move(
            *self._clouds, self._saved, change, forced, self.signed, units
        )
        return move, change, length
