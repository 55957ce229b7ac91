"""Gaussians and their mixtures."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from scipy.special import roots_hermitenorm
from torch import Tensor

from torch_mcot._support import checks
from torch_mcot._support.precision import built_on_cpu
from torch_mcot.marginals.base import (
    Marginal,
    draw_indices,
    even_levels,
    indices_at,
    invert,
    product_rule,
    weighted_frame,
)
from torch_mcot.marginals.integration.sobol import sobol_levels


class GaussianMixture(Marginal):
    """A mixture of C Gaussians.

    Args:
        means: Shape `(C, d)`.
        covariances: Shape `(C, d, d)`, or `(d, d)` for one that all share. The default is the
            identity.
        weights: Shape `(C,)`, rescaled to sum to 1. The default is equal weights.
    """

    @built_on_cpu
    def __init__(self, means: Any, covariances: Any = None, weights: Any = None) -> None:
        self.means = checks.finite_tensor("means", means)
        if self.means.ndim != 2 or not self.means.numel():
            raise ValueError(f"means must have shape (C, d), not {tuple(self.means.shape)}.")
        count, dim = self.means.shape
        self.dim = dim
        matrices = torch.eye(dim) if covariances is None else covariances
        matrices = checks.finite_tensor("The covariance", matrices)
        if matrices.shape not in ((dim, dim), (count, dim, dim)):
            raise ValueError(
                f"For {count} mean(s) in {dim}D the covariance must have shape ({dim}, {dim}) or "
                f"({count}, {dim}, {dim}), not {tuple(matrices.shape)}."
            )
        matrices = matrices.expand(count, dim, dim)
        for index, matrix in enumerate(matrices):
            if (matrix - matrix.T).abs().max() > 1e-6 * matrix.abs().max():
                raise ValueError(f"The covariance of component {index} is not symmetric.")
            if torch.linalg.cholesky_ex(matrix).info:
                raise ValueError(
                    f"The covariance of component {index} is not positive definite: its smallest "
                    f"eigenvalue is {torch.linalg.eigvalsh(matrix)[0]:.3g}."
                )
        self.covariances = (matrices + matrices.mT) / 2
        self.weights = checks.probabilities("weights", weights, count)
        self.requires_grad = checks.any_tracked(means, covariances, weights)

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        return self._sample_from(draw_indices(self.weights, num_samples, generator), generator)

    def starting_points(self, count: int, even: bool, generator: torch.Generator | None) -> Tensor:
        if even and self.dim > 1:
            return self._sample_from(indices_at(self.weights, even_levels(count)), generator)
        return super().starting_points(count, even, generator)

    def spread_sample(self, count: int, generator: torch.Generator) -> Tensor:
        levels = sobol_levels(count, self.dim + 1, generator)
        components = indices_at(self.weights, levels[:, 0].contiguous())
        return self._from_standard(components, torch.special.ndtri(levels[:, 1:]))

    def _sample_from(self, components: Tensor, generator: torch.Generator | None) -> Tensor:
        points = torch.randn(len(components), self.dim, generator=generator, dtype=torch.float64)
        return self._from_standard(components, points)

    def _from_standard(self, components: Tensor, points: Tensor) -> Tensor:
        """Turn standard normal `points (P, d)` into those of `components (P,)`, in place."""
        for index, root in enumerate(torch.linalg.cholesky(self.covariances)):
            chosen = components == index
            points[chosen] = self.means[index] + points[chosen] @ root.T
        return points

    def quadrature(self, degree: int, axes: Sequence[int]) -> tuple[Tensor, Tensor]:
        axes = list(axes)
        nodes, weights = product_rule([roots_hermitenorm(degree // 2 + 1)] * len(axes))
        roots = torch.linalg.cholesky(self.covariances[:, axes][:, :, axes])
        points = self.means[:, None, axes] + nodes @ roots.mT
        return points.flatten(0, 1), torch.outer(self.weights, weights).flatten()

    def mean_and_covariance(self) -> tuple[Tensor, Tensor]:
        mean, between = weighted_frame(self.means, self.weights)
        return mean, between + torch.tensordot(self.weights, self.covariances, 1)

    def quantile(self, levels: Tensor) -> Tensor:
        if self.dim != 1:
            return super().quantile(levels)
        return self._quantile(self.means[:, 0], levels)

    def upper_quantile(self, masses: Tensor) -> Tensor:
        if self.dim != 1:
            return super().quantile(masses)
        return -self._quantile(-self.means[:, 0], masses)

    def _quantile(self, means: Tensor, levels: Tensor) -> Tensor:
        """The quantiles that the mixture would have with these `means (C,)`."""
        deviations = self.covariances[:, 0, 0].sqrt()
        levels = levels.to(means)
        each = means + deviations * torch.special.ndtri(levels)[..., None]
        if len(means) == 1:
            return each[..., 0]
        # Each level is sought through the mass of its nearer tail, which keeps all its digits.
        signs = torch.where(levels > 0.5, 1.0, -1.0).to(means)

        def excess(x: Tensor) -> Tensor:
            scores = signs[..., None] * (x[..., None] - means) / deviations
            tails = torch.special.erfc(scores / math.sqrt(2)) @ self.weights / 2
            return signs * (levels.minimum(1 - levels) - tails)

        return invert(excess, torch.zeros_like(levels), each.amin(-1), each.amax(-1))


class Gaussian(GaussianMixture):
    """One Gaussian, with `mean (d,)` and `covariance (d, d)`; in 1D both may be numbers."""

    @built_on_cpu
    def __init__(self, mean: Any, covariance: Any = None) -> None:
        requires_grad = checks.any_tracked(mean, covariance)
        mean = torch.atleast_1d(checks.finite_tensor("mean", mean))
        if mean.ndim != 1:
            raise ValueError(f"mean must have shape (d,), not {tuple(mean.shape)}.")
        if covariance is not None:
            covariance = torch.atleast_2d(checks.finite_tensor("The covariance", covariance))
        super().__init__(mean[None], covariance)
        self.requires_grad = requires_grad
