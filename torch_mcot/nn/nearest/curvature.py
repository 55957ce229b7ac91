"""The moment constraints on a cloud, in an inner product that is block-diagonal by point."""

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support.dispatch import as_array, as_tensor, fits_kernels
from torch_mcot._support.errors import ProjectionError
from torch_mcot.bases.base import Side
from torch_mcot.kernels import blocks as kernels
from torch_mcot.kernels.threads import launch
from torch_mcot.manifold.constraint import Constraint
from torch_mcot.manifold.linear import MultiplierSystem
from torch_mcot.nn.nearest.cloud import Cloud


def _blocks(hessians: Tensor, weights: Tensor, shift: Tensor) -> Tensor:
    """`(1 + shift) I - weights * hessians`, shape `(P, d, d)`."""
    blocks = -weights[:, None, None] * hessians
    blocks.diagonal(dim1=1, dim2=2).add_(1).add_(shift[:, None])
    return blocks


def _invert(hessians: Tensor, weights: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses `(d, d, P)` of `_blocks`, and the pivots `(d, P)` of their elimination.

    Eliminating along P is many times faster than LAPACK on each tiny block.
    """
    size, dim, _ = hessians.shape
    inverse, pivots = hessians.new_empty(dim, dim, size), hessians.new_empty(dim, size)
    if fits_kernels(hessians):
        arrays = as_array(hessians), as_array(weights, (size,)), as_array(shift, (size,))
        launch(kernels.invert, (*arrays, inverse.numpy(), pivots.numpy()), size, dim**3)
        return inverse, pivots
    inverse.copy_(_blocks(hessians, weights, shift).permute(1, 2, 0))
    for k in range(dim):
        pivots[k], column = inverse[k, k], inverse[:, k].clone()
        inverse[:, k] = 0
        inverse[k, k], column[k] = 1, 0
        inverse[k] /= pivots[k]
        inverse.addcmul_(column[:, None], inverse[k].clone(), value=-1)
    return inverse, pivots


class Curved(Constraint):
    """`cloud` in the inner product of the Hessian `H` of a Lagrangian, so `J.T` becomes `H^-1 J.T`.

    The Lagrangian is `|point - x|^2 / 2 - multipliers @ residual(point)`, whatever `x`.

    Args:
        shift: Added to the diagonal of each point's block, shape `(P,)`.

    Raises:
        ProjectionError: `H` is not finite.
    """

    def __init__(
        self,
        cloud: Cloud,
        point: Tensor,
        multipliers: Tensor,
        shift: Tensor | None = None,
    ) -> None:
        self._cloud, self._point = cloud, point
        basis, weights = cloud.basis, cloud.weights
        hessians = basis.hessians(point.view(-1, basis.dim), multipliers / cloud.norms)
        shift = torch.zeros_like(weights) if shift is None else shift
        self._inverse, pivots = _invert(hessians, weights, shift)
        self._values = pivots.new_empty(0, basis.dim)
        if not pivots.min() > 0:
            # Elimination without exchanges is unstable on indefinite blocks, which are usually few.
            self._indefinite = rows = (~(pivots.amin(0) > 0)).nonzero()[:, 0]
            blocks, self._floor = _blocks(hessians[rows], weights[rows], shift[rows]), shift[rows]
            if not blocks.isfinite().all():
                raise ProjectionError("The test functions have no second derivative at some point.")
            self._values, self._axes = torch.linalg.eigh(blocks)
            self._set_eigenvalues(self._values)

    def _set_eigenvalues(self, values: Tensor) -> None:
        inverse = (self._axes / values[:, None]) @ self._axes.mT
        self._inverse[..., self._indefinite] = inverse.permute(1, 2, 0)

    def divide(self, vector: Tensor) -> Tensor:
        """`H^-1 @ vector`, for a flat vector."""
        rows = vector.view(-1, len(self._inverse))
        if not fits_kernels(rows):
            return (self._inverse * rows.T).sum(1).T.reshape(-1)
        out = np.empty(rows.shape)
        arguments = as_array(self._inverse), as_array(rows, (self._inverse.shape[2], rows.shape[1]))
        launch(kernels.multiply, (*arguments, out), len(rows), rows.shape[1] ** 2)
        return as_tensor(out, rows).view(-1)

    def _products(self, point: Tensor, other: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
        """`J(point) @ H^-1 @ J(other).T` and `J(point) @ H^-1 @ vector`."""
        basis, norms = self._cloud.basis, self._cloud.norms
        shape = len(self._cloud.weights), basis.dim
        factors = self._cloud.weights[:, None].expand(shape)
        left = Side(point.view(shape), factors, vector.view(shape).T[None])
        right = left if other is point else left._replace(points=other.view(shape))
        total = basis.gram(left, right, self._inverse)[:-1] / norms[:, None]
        return total[:, :-1] / norms, total[:, -1]

    def residual(self, point: Tensor) -> Tensor:
        return self._cloud.residual(point)

    def pull(self, point: Tensor, multipliers: Tensor) -> Tensor:
        return self.divide(self._cloud.pull(point, multipliers))

    def gram(self, point: Tensor, metric: Tensor | None, other: Tensor | None = None) -> Tensor:
        return self._products(point, point if other is None else other, point)[0]

    def tolerance(self, point: Tensor) -> float:
        return self._cloud.tolerance(point)

    def solve(self, force: Tensor) -> tuple[Tensor, Tensor, MultiplierSystem]:
        """Solve `H @ move = force + J.T @ change` and `J @ move = 0`.

        Returns:
            `move`, `change (N,)`, and the system of the Schur complement `J H^-1 J.T`.
        """
        schur, drift = self._products(self._point, self._point, force)
        system = MultiplierSystem(schur)
        change = system.solve(drift)
        return self.divide(force + self._cloud.pull(self._point, change)), change, system

    @property
    def num_negative(self) -> int:
        """How many eigenvalues of `H` are negative."""
        return int((self._values < 0).sum())

    def is_convex(self, system: MultiplierSystem) -> bool:
        """Whether `H` is positive definite on the tangent space, given the `system` of `solve`.

        That is so when `H` and the Schur complement have equally many negative eigenvalues.
        """
        if not self.num_negative:
            return True
        root = system.matrix.diagonal().abs().rsqrt()
        values = torch.linalg.eigvalsh((system.matrix * root * root[:, None]).nan_to_num(0, 0, 0))
        return int((values < -1e-14 * values.abs().max()).sum()) == self.num_negative

    def is_singular(self) -> bool:
        """Whether most points have a direction in which they move at next to no cost."""
        sizes = self._inverse.abs().amax((0, 1)).nan_to_num(torch.inf)
        return bool(sizes.median() > 1e10)

    def make_definite(self) -> None:
        """Reflect the negative eigenvalues, which makes Newton's step lead away from a saddle."""
        self._values = self._values.abs().maximum(self._floor[:, None])
        self._set_eigenvalues(self._values)
