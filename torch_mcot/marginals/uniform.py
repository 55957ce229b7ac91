"""Uniform laws on a box and on a ball."""

from collections.abc import Sequence
from typing import Any

import torch
from scipy.special import roots_jacobi, roots_legendre
from torch import Tensor

from torch_mcot._support import checks
from torch_mcot._support.precision import built_on_cpu
from torch_mcot.marginals.base import Marginal, product_rule
from torch_mcot.marginals.integration.sobol import sobol_levels


def _point(name: str, value: Any) -> Tensor:
    point = torch.atleast_1d(checks.finite_tensor(name, value))
    if point.ndim != 1 or not len(point):
        raise ValueError(f"{name} must have shape (d,), not {tuple(point.shape)}.")
    return point


class UniformBox(Marginal):
    """The uniform law between the corners `low` and `high`, each `(d,)` or, in 1D, a number."""

    @built_on_cpu
    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = _point("low", low), _point("high", high)
        if self.low.shape != self.high.shape:
            raise ValueError(f"low has {len(self.low)} coordinates but high has {len(self.high)}.")
        if (self.low >= self.high).any():
            raise ValueError("low must be below high along every axis.")
        self.dim = len(self.low)
        self.requires_grad = checks.any_tracked(low, high)

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        levels = torch.rand(num_samples, self.dim, generator=generator, dtype=torch.float64)
        return torch.lerp(self.low, self.high, levels)

    def spread_sample(self, count: int, generator: torch.Generator) -> Tensor:
        return torch.lerp(self.low, self.high, sobol_levels(count, self.dim, generator))

    def quadrature(self, degree: int, axes: Sequence[int]) -> tuple[Tensor, Tensor]:
        low, high = self.low[list(axes)], self.high[list(axes)]
        nodes, weights = product_rule([roots_legendre(degree // 2 + 1)] * len(axes))
        return (low + high) / 2 + nodes * (high - low) / 2, weights

    def mean_and_covariance(self) -> tuple[Tensor, Tensor]:
        return (self.low + self.high) / 2, torch.diag((self.high - self.low).square() / 12)

    def quantile(self, levels: Tensor) -> Tensor:
        if self.dim != 1:
            return super().quantile(levels)
        return self.low[0] + levels * (self.high[0] - self.low[0])


class UniformBall(Marginal):
    """The uniform law on the ball of `radius` around `center (d,)`."""

    @built_on_cpu
    def __init__(self, center: Any, radius: float = 1.0) -> None:
        self.center = _point("center", center)
        self.radius = checks.positive("radius", radius)
        self.dim = len(self.center)
        self.requires_grad = checks.any_tracked(center, radius)

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        # The first d coordinates of a uniform point on the sphere in R^(d + 2) are uniform too.
        normal = torch.randn(num_samples, self.dim + 2, generator=generator, dtype=torch.float64)
        return self.center + self.radius * normal[:, : self.dim] / normal.norm(dim=1, keepdim=True)

    def spread_sample(self, count: int, generator: torch.Generator) -> Tensor:
        levels = sobol_levels(count, self.dim + 1, generator)
        directions = torch.nn.functional.normalize(torch.special.ndtri(levels[:, 1:]))
        return self.center + self.radius * levels[:, :1] ** (1 / self.dim) * directions

    def quadrature(self, degree: int, axes: Sequence[int]) -> tuple[Tensor, Tensor]:
        # Given the earlier coordinates, the next is one coordinate of a smaller ball.
        powers = [(self.dim - 1 - index) / 2 for index in range(len(axes))]
        nodes, weights = product_rule([roots_jacobi(degree // 2 + 1, p, p) for p in powers])
        nodes[:, 1:] *= (1 - nodes[:, :-1] ** 2).sqrt().cumprod(1)
        return self.center[list(axes)] + self.radius * nodes, weights

    def mean_and_covariance(self) -> tuple[Tensor, Tensor]:
        variance = self.radius**2 / (self.dim + 2)
        return self.center.clone(), torch.full_like(self.center, variance).diag()

    def quantile(self, levels: Tensor) -> Tensor:
        if self.dim != 1:
            return super().quantile(levels)
        return self.center[0] + self.radius * (2 * levels - 1)
