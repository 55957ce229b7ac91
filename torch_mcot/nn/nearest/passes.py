"""The passes over the points of a batch of clouds that Newton's method needs, in plain PyTorch."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_mcot._support.autodiff import gradient_of, value_and_pullback
from torch_mcot._support.dispatch import chunks, fits_kernels
from torch_mcot.bases.base import Basis
from torch_mcot.manifold.newton import BlockModel, Blocks, NewtonModel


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
        """The weighted sums `(B, N)` of the test functions."""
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

    def _jacobian(self, points: Tensor, weights: Tensor) -> Tensor:
        """The gradients `(B, P, d, N)` of the moments."""
        flat = points.flatten(0, 1)
        jacobian = self.basis.jacobian(flat, weights.reshape(-1, 1).expand_as(flat))
        return jacobian.permute(2, 1, 0).unflatten(0, points.shape[:2])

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
        damping: Tensor | None,
    ) -> tuple[Tensor, NewtonModel]:
        """The clouds' moments `(B, N)`, and the model of their optimality conditions.

        With the coefficients `c (B, N)`, a point's block is `I - weight * hessian(c . phi)`.

        Args:
            forces: Shape `(B, P, d)`.
            damping: None for the exact model under `forces`, as derivatives need it. For a step,
                a pair `(a, b)` for each cloud: the force then includes the potential's pull
                `J.T @ c`, each block is shifted by `a * |force| + b`, and the model must descend.
        """

        def blocks(rows: slice) -> Blocks:
            part, own, force = points[:, rows], weights[:, rows, None], forces[:, rows]
            gradients, hessians = self._curvature(part, coefficients)
            shift = torch.zeros_like(own)
            if damping is not None:
                force = force + own * gradients
                shift = (damping[:, :1, None] * force).norm(dim=2, keepdim=True)
                shift += damping[:, 1:, None]
            hessians = (1 + shift).expand_as(part).diag_embed() - own[..., None] * hessians
            jacobian = functools.partial(self._jacobian, part, own)
            return Blocks(hessians, shift[..., 0], force, jacobian)

        model = BlockModel(map(blocks, self._pieces(points)), must_descend=damping is not None)
        return self.moments(points, weights), model
