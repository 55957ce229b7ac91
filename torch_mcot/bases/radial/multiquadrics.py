"""Inverse multiquadrics, the functions of `Radial` in two or more dimensions."""

import math
from types import ModuleType
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support.dispatch import chunks
from torch_mcot.bases.compiled import CompiledBasis
from torch_mcot.kernels.radial import multiquadrics

# The trapezoidal rule of `gaussian_means`, in log(s). Its step and its ends each lose under 1e-14.
_LOG_STEP = 0.14
_LOG_RANGE = (-34.0, 2.0)


class Multiquadrics(CompiledBasis):
    """`(1 + |y - centers[n]|^2 / widths[n]^2)^(-1/2)`, where `y = transform @ (x - origin)`.

    Args:
        origin: Shape `(d,)`.
        transform: Shape `(d, d)`.
        centers: Shape `(N, d)`.
        widths: Shape `(N,)`.
    """

    kernels: ClassVar[ModuleType] = multiquadrics
    is_bounded = True
    origin: Tensor
    transform: Tensor
    centers: Tensor
    widths: Tensor

    def __init__(self, origin: Tensor, transform: Tensor, centers: Tensor, widths: Tensor) -> None:
        super().__init__(len(origin), len(centers))
        self.register_buffer("origin", origin)
        self.register_buffer("transform", transform)
        self.register_buffer("centers", centers)
        self.register_buffer("widths", widths)

    def _tables(self) -> tuple:
        origin, transform, centers, widths = self._arrays(
            "origin", "transform", "centers", "widths"
        )
        padded = np.zeros((len(centers), max(self.dim, multiquadrics.IN_REGISTERS)))
        padded[:, : self.dim] = centers
        return multiquadrics.Tables(origin, transform, padded, 1 / widths**2)

    def forward(self, points: Tensor) -> Tensor:
        """Points `(..., d)` to values `(..., N)`."""
        self.check_points(points)
        offsets = points - self.origin.to(points)
        y = offsets @ self.transform.to(points).T
        centers = self.centers.to(points)
        squared = sum((y[..., axis, None] - centers[:, axis]).square() for axis in range(self.dim))
        return (1 + squared / self.widths.to(points).square()).rsqrt()

    def widths_near(self, points: Tensor) -> Tensor:
        """The least length `(P, d)` along each axis over which a function changes at `points`."""
        widths = self.widths.to(points)
        rates = [(self.values(points[rows]) / widths).amax(1) for rows in self._pieces(points)]
        return 1 / torch.outer(torch.cat(rates), self.transform.to(points).norm(dim=0))

    def gaussian_means(self, means: Tensor, covariances: Tensor, weights: Tensor) -> Tensor:
        """The means `(N,)` under C Gaussians with `means (C, d)`, `covariances` and `weights`.

        `(1 + r^2)^(-1/2)` is the integral of `2 / sqrt(pi) * exp(-s^2 (1 + r^2))` over `s > 0`,
        and that integrand has a closed mean under a Gaussian.
        """
        variances, axes = torch.linalg.eigh(self.transform @ covariances @ self.transform.T)
        middles = (means - self.origin) @ self.transform.T
        s = torch.arange(*_LOG_RANGE, _LOG_STEP, dtype=torch.float64).exp()
        rule = 2 / math.sqrt(math.pi) * _LOG_STEP * s * (-s.square()).exp()
        rates = (s / self.widths[:, None]).square()[..., None]
        total = torch.zeros_like(self.widths)
        for rows in chunks(len(weights), rates.numel() * self.dim):
            offsets = (middles[rows, None] - self.centers) @ axes[rows]
            spreads = 1 + 2 * rates * variances[rows, None, None].clamp_min(0)
            exponents = rates * offsets[:, :, None].square() / spreads + spreads.log() / 2
            total += weights[rows] @ ((-exponents.sum(-1)).exp() @ rule)
        return total
