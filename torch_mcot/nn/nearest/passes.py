"""What Newton's method asks of the points of a batch of clouds, in plain PyTorch.

With coefficients `c`, a point's block of the Hessian of the Lagrangian is

    H = (1 + damping * |force|) I - weight * hessian(c . phi)

and its root is a matrix `W` with `inverse(H) = W.T @ diag(signs) @ W`. Leaving out the signs
reflects the negative eigenvalues.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_mcot._support.autodiff import gradient_of, value_and_pullback
from torch_mcot._support.dispatch import CHUNK, chunks, fits_kernels
from torch_mcot.bases.base import Basis


class Passes:
    """The passes of `basis` over `points (B, P, d)` with `weights (B, P)`, all in float64."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis

    def _pieces(self, points: Tensor) -> Iterator[slice]:
        count, size, dim = points.shape
        return chunks(size, count * dim * (self.basis.num_functions + dim))

    def sums(self, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted sums `(B, N)` of the test functions, and of their squares."""
        total = points.new_zeros(2, len(points), 1, self.basis.num_functions)
        for rows in self._pieces(points):
            part = points[:, rows]
            values = self.basis.values(part.flatten(0, 1)).unflatten(0, part.shape[:2])
            total += torch.stack([weights[:, None, rows] @ v for v in (values, values.square())])
        return total[0, :, 0], total[1, :, 0]

    def _is_quicker_by_cloud(self, points: Tensor) -> bool:
        """Whether the basis's own methods, which take one cloud, beat autograd on all."""
        has_kernels = fits_kernels(points) and self.basis.on_arrays() is not None
        return len(points) == 1 or (has_kernels and len(points) > 0)

    def moments(self, points: Tensor, weights: Tensor) -> Tensor:
        """The first of `sums`."""
        if len(points) == 1:
            return self.basis.moments(points[0], weights[0])[None]
        return self.sums(points, weights)[0]

    def _combined(self, points: Tensor, coefficients: Tensor) -> Tensor:
        values = self.basis(points.flatten(0, 1)).unflatten(0, points.shape[:2])
        return (values * coefficients[:, None]).sum(2)

    def potential(self, points: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The values `(B, P)` and gradients `(B, P, d)` of each cloud's `c . phi`."""
        if self._is_quicker_by_cloud(points):
            values, slopes = zip(*map(self.basis.potential, points, coefficients), strict=True)
            return torch.stack(values), torch.stack(slopes)
        found = torch.empty_like(points[..., 0]), torch.empty_like(points)
        for rows in self._pieces(points):
            value, pull = value_and_pullback(
                lambda x: self._combined(x, coefficients), points[:, rows]
            )
            found[0][:, rows], found[1][:, rows] = value, pull(torch.ones_like(value))
        return found

    def _columns(self, points: Tensor, weights: Tensor, roots: Tensor) -> Tensor:
        """`W @ J.T`, shape `(B, P, d, N)`."""
        flat = points.flatten(0, 1)
        jacobian = self.basis.jacobian(flat, weights.reshape(-1, 1).expand_as(flat))
        return roots @ jacobian.permute(2, 1, 0).unflatten(0, points.shape[:2])

    def _curvature(self, points: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients `(B, P, d)` and Hessians `(B, P, d, d)` of each cloud's `c . phi`."""
        gradient = gradient_of(lambda x: self._combined(x, coefficients).sum())
        gradients, pullback = value_and_pullback(gradient, points)
        picks = torch.eye(points.shape[2]).to(points)
        return gradients, torch.stack([pullback(pick.expand_as(points)) for pick in picks], dim=2)

    def linearise(
        self,
        points: Tensor,
        weights: Tensor,
        coefficients: Tensor,
        forces: Tensor,
        pulled: bool,
        damping: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor, Any]:
        """Look at the clouds under `forces (B, P, d)`, plus `J.T @ coefficients` if `pulled`.

        Returns:
            The sums `(B, N)`; the Gram matrices `(B, 2, N + 1, N + 1)` of the columns of
            `W @ [J.T, force]`, over all rows and over those of negative sign; how many those are
            `(B,)`; and what `move` needs.
        """
        count, size, dim = points.shape
        width = self.basis.num_functions + 1
        totals, saved = points.new_zeros(count, 2, width, width), []
        for rows in self._pieces(points):
            part, own = points[:, rows], weights[:, rows, None]
            gradients, hessians = self._curvature(part, coefficients)
            force = forces[:, rows] + own * gradients if pulled else forces[:, rows]
            shift = (damping[:, None, None] * force).norm(dim=2, keepdim=True)
            blocks = (1 + shift).expand_as(part).diag_embed() - own[..., None] * hessians
            roots, signs = _roots(blocks, shift)
            columns, white = self._columns(part, own, roots), roots @ force[..., None]
            both = torch.cat([columns, white], dim=3).flatten(1, 2)
            totals[:, 0] += both.mT @ both
            if (signs < 0).any():
                totals[:, 1] += both.mT @ (both * (signs < 0).flatten(1)[..., None])
            kept = columns if count * size * dim * width <= 8 * CHUNK else None
            saved.append((rows, roots, signs, white[..., 0], kept))
        negative = torch.stack([(each[2] < 0).sum((1, 2)) for each in saved]).sum(0)
        return self.moments(points, weights), totals, negative, saved

    def move(
        self,
        points: Tensor,
        weights: Tensor,
        saved: Any,
        change: Tensor,
        forced: bool,
        signed: Tensor,
        units: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """`inverse(H) @ J.T @ change`, plus `inverse(H) @ force` if `forced`.

        Args:
            signed: Which clouds `(B,)` keep their signs.
            units: `(B, d)`, in which each cloud's longest move `(B,)` is returned too.
        """
        moves = torch.empty_like(points)
        for rows, roots, signs, white, columns in saved:
            if columns is None:
                columns = self._columns(points[:, rows], weights[:, rows], roots)
            total = (columns.flatten(1, 2) @ change[..., None]).view(white.shape) + forced * white
            total = torch.where(signed[:, None, None], signs * total, total)
            moves[:, rows] = (roots * total[..., None]).sum(2)
        return moves, (moves / units[:, None]).norm(dim=2).amax(1)


def _roots(blocks: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """Their roots and signs. In an indefinite block, no eigenvalue counts as less than `least`."""
    lower, failed = torch.linalg.cholesky_ex(blocks)
    identity = torch.eye(blocks.shape[-1]).to(blocks)
    roots = torch.linalg.solve_triangular(lower, identity, upper=False)
    signs, odd = torch.ones_like(blocks[..., 0]), failed != 0
    if odd.any():
        own = blocks[odd]
        values, axes = torch.linalg.eigh(own.nan_to_num(0, 0, 0))
        sizes = values.abs().maximum(least[odd]) + 0 * own.sum(2)  # NaN stays NaN.
        roots[odd], signs[odd] = axes.mT * sizes.rsqrt()[..., None], 1 - 2.0 * (values < 0).double()
    return roots, signs
