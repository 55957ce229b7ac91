"""Laws in several dimensions that are made of simpler ones."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import torch
from scipy.special import ndtr, roots_hermitenorm
from torch import Tensor

from torch_mcot._support.errors import warn_unconverged
from torch_mcot.marginals.base import (
    Marginal,
    draw_indices,
    product_rule,
    relative_change,
    warn_if_inaccurate,
)
from torch_mcot.marginals.distributions.continuous import Continuous, ContinuousMixture
from torch_mcot.marginals.distributions.discrete import MOST_ATOMS, Discrete, discrete_mixture
from torch_mcot.marginals.gaussian import Gaussian, GaussianMixture
from torch_mcot.marginals.integration import gauss
from torch_mcot.marginals.integration.sobol import sobol_levels
from torch_mcot.marginals.samples import Samples

_APPROXIMATE_POINTS = 2**17  # In a rule that is not exact. More are nearer, and slow each basis.


def numpy_generator(generator: torch.Generator | None) -> np.random.Generator:
    """A generator of NumPy, seeded with draws from one of PyTorch."""
    return np.random.default_rng(torch.randint(2**62, (2,), generator=generator).tolist())


def _gauss_rule(law: Marginal, degree: int) -> gauss.Rule:
    """Few points of a law on the line that are exact up to `degree`, or its highest moment."""
    degree = int(min(degree, law.highest_moment))
    points, weights = law.quadrature(degree + 1, [0])
    return gauss.compressed(points[:, 0].numpy(), weights.numpy(), degree)


def _quantile_rule(law: Marginal, size: int) -> gauss.Rule:
    """The quantiles of a law on the line at the levels of a Gaussian's `size` Gauss points."""
    if isinstance(law, Samples):
        return law.points[:, 0].numpy(), law.weights.numpy()
    nodes, weights = roots_hermitenorm(size)
    nodes, weights = nodes[weights > 1e-60], weights[weights > 1e-60]
    masses = torch.from_numpy(ndtr(-np.abs(nodes)))
    return np.where(nodes < 0, law.quantile(masses), law.upper_quantile(masses)), weights


class Product(Marginal):
    """Independent coordinates, each with its own law on the line."""

    is_exact = True

    def __init__(self, factors: Sequence[Marginal]) -> None:
        self._factors = list(factors)
        self.dim = len(self._factors)

    @functools.cached_property
    def highest_moment(self) -> float:  # type: ignore[override]
        return min(each.highest_moment for each in self._factors)

    @property
    def is_discrete(self) -> bool:
        """Whether every factor is. `rule_for_functions` then lists all atoms, however many."""
        return all(isinstance(each, Samples) for each in self._factors)

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        return torch.cat([each.sample(num_samples, generator) for each in self._factors], dim=1)

    def spread_sample(self, count: int, generator: torch.Generator) -> Tensor:
        columns = zip(self._factors, sobol_levels(count, self.dim, generator).T, strict=True)
        return torch.stack([each.quantile(levels) for each, levels in columns], dim=1)

    def quadrature(self, degree: int, axes: Sequence[int]) -> tuple[Tensor, Tensor]:
        if len(axes) == 1:
            return self._factors[axes[0]].quadrature(degree, [0])
        return product_rule([_gauss_rule(self._factors[axis], degree) for axis in axes])

    def rule_for_functions(self, degree: int) -> tuple[Tensor, Tensor]:
        return product_rule([_quantile_rule(each, degree // 2 + 1) for each in self._factors])


def product(factors: Sequence[Marginal]) -> Marginal:
    """The law of independent `factors`; as `Samples` if they are discrete, with few atoms."""
    if len(factors) == 1:
        return factors[0]
    law = Product(factors)
    sizes = [len(each.points) if isinstance(each, Samples) else MOST_ATOMS + 1 for each in factors]
    if math.prod(sizes) > MOST_ATOMS:
        return law
    atoms = Discrete(*law.rule_for_functions(0))
    atoms.highest_moment = law.highest_moment
    return atoms


class Mixture(Marginal):
    """A mixture of any `components`, with `weights` that sum to 1."""

    is_exact = True

    def __init__(self, components: Sequence[Marginal], weights: np.ndarray) -> None:
        self._components = list(components)
        self._weights = torch.from_numpy(weights)
        self.dim = components[0].dim
        self.highest_moment = min(each.highest_moment for each in components)
        self.has_exact_rules = all(each.has_exact_rules for each in components)

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        owners = draw_indices(self._weights, num_samples, generator)
        points = torch.empty(num_samples, self.dim, dtype=torch.float64)
        for index in owners.unique().tolist():
            is_own = owners == index
            points[is_own] = self._components[index].sample(int(is_own.sum()), generator)
        return points

    def parts(self) -> list[tuple[float, Marginal]]:
        """Each component, after its weight."""
        return list(zip(self._weights.tolist(), self._components, strict=True))

    def _joined(self, rules: Sequence[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        masses = [share * weights for share, (_, weights) in zip(self._weights, rules, strict=True)]
        return torch.cat([points for points, _ in rules]), torch.cat(masses)

    def quadrature(self, degree: int, axes: Sequence[int]) -> tuple[Tensor, Tensor]:
        return self._joined([each.quadrature(degree, axes) for each in self._components])

    def rule_for_functions(self, degree: int) -> tuple[Tensor, Tensor]:
        return self._joined([each.rule_for_functions(degree) for each in self._components])


def mixture(components: Sequence[Marginal], weights: np.ndarray) -> Marginal:
    """The mixture of `components`, in the most specific class that can hold it."""
    components = [each for each, weight in zip(components, weights, strict=True) if weight > 0]
    weights = weights[weights > 0] / weights.sum()
    if all(isinstance(each, Gaussian) for each in components):
        gaussians = cast(list[Gaussian], components)
        means = torch.cat([each.means for each in gaussians])
        return GaussianMixture(means, torch.cat([each.covariances for each in gaussians]), weights)
    if all(isinstance(each, Samples) for each in components):
        return discrete_mixture(cast(list[Samples], components), weights)
    if all(isinstance(each, Continuous) for each in components):
        return ContinuousMixture(cast(list[Continuous], components), weights)
    return Mixture(components, weights)


class ScaleMixture(Marginal):
    """`center + sqrt(v) * z`, for a centred Gaussian `z` and a random `v`, such as Student's t."""

    def __init__(
        self, center: Tensor, gaussian: Gaussian, variance: Marginal, highest: float
    ) -> None:
        self._center = center
        self._gaussian = gaussian
        self._variance = variance
        self.dim = gaussian.dim
        self.highest_moment = highest

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        scales = self._variance.sample(num_samples, generator).sqrt()
        return self._center + scales * self._gaussian.sample(num_samples, generator)

    def as_gaussians(self, size: int) -> tuple[Tensor, Tensor, Tensor]:
        """The means, covariances and weights of up to `size` Gaussians that stand for the law."""
        variances, shares = product_rule([_quantile_rule(self._variance, size)])
        covariances = variances[..., None] * self._gaussian.covariances
        return self._center.expand(len(shares), -1), covariances, shares

    def _scaled(self, rule: gauss.Rule, degree: int, axes: Sequence[int]) -> tuple[Tensor, Tensor]:
        variances, shares = product_rule([rule])
        points, weights = self._gaussian.quadrature(degree, axes)
        points = self._center[list(axes)] + variances[..., None].sqrt() * points
        return points.flatten(0, 1), torch.outer(shares, weights).flatten()

    def quadrature(self, degree: int, axes: Sequence[int]) -> tuple[Tensor, Tensor]:
        # Over z, a polynomial of the point has a mean of half its degree in v.
        if len(axes) > 1:
            return self._scaled(_gauss_rule(self._variance, degree // 2), degree, axes)
        variances, shares = self._variance.quadrature(degree // 2, [0])
        return self._scaled((variances[:, 0].numpy(), shares.numpy()), degree, axes)

    def rule_for_functions(self, degree: int) -> tuple[Tensor, Tensor]:
        # The rule has an axis more than the law, so each axis gets fewer points.
        size = max(2, round((degree // 2 + 1) ** (self.dim / (self.dim + 1))))
        return self._scaled(_quantile_rule(self._variance, size), 2 * size - 1, range(self.dim))


class Dirichlet(Marginal):
    """Shares that sum to 1, with the density `prod_j x_j ** (concentration[j] - 1)`."""

    def __init__(self, concentration: np.ndarray) -> None:
        self._concentration = np.array(concentration, dtype=np.float64)
        self.dim = len(self._concentration)

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        draws = numpy_generator(generator).dirichlet(self._concentration, num_samples)
        return torch.from_numpy(draws)

    def quadrature(self, degree: int, axes: Sequence[int]) -> tuple[Tensor, Tensor]:
        # Each coordinate takes a beta-distributed share of what the earlier ones have left.
        rules = []
        for done, axis in enumerate(axes, 1):
            rest = np.delete(self._concentration, list(axes)[:done]).sum()
            whole = np.ones(1), np.ones(1)
            rules.append(
                gauss.beta_rule(self._concentration[axis], rest, degree) if rest else whole
            )
        shares, weights = product_rule(rules)
        shares[:, 1:] *= (1 - shares[:, :-1]).cumprod(1)
        return shares, weights


class Approximate(Marginal):
    """A law with exact draws but no exact rule, which warns of how far its moments may be off.

    A subclass defines `sample`, and may improve on `approximate_rule`.
    """

    has_exact_rules = False

    def approximate_rule(self, size: int) -> tuple[Tensor, Tensor]:
        """At most `size` weighted points that stand for the law."""
        points = self.sample(size, torch.Generator().manual_seed(size))
        return points, points.new_full((size,), 1 / size)

    @functools.cached_property
    def _rules(self) -> list[tuple[Tensor, Tensor]]:
        return [self.approximate_rule(_APPROXIMATE_POINTS // part) for part in (1, 3)]

    def quadrature(self, degree: int, axes: Sequence[int]) -> tuple[Tensor, Tensor]:
        points, weights = self._rules[0]
        return points[:, list(axes)], weights

    def require_moments(self, order: int, needed_by: str, advice: str = "") -> None:
        center, scale = self.center_and_scale()
        fine, coarse = (
            torch.stack([weights @ ((points - center) / scale) ** k for k in range(order + 1)])
            for points, weights in self._rules
        )
        error = float(((fine - coarse).abs() / (1 + fine.abs())).max())
        if not error <= 1e-6:
            warn_unconverged(
                f"This law has no exact quadrature, and its moments up to order {order} are "
                f"accurate to only about {error:.0e}. If you know them, give them as "
                "Problem(..., target=...)."
            )

    def integrate(self, weighted_sum: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        fine, coarse = (weighted_sum(*rule) for rule in self._rules)
        warn_if_inaccurate(relative_change(coarse, fine))
        return fine


class Mapped(Approximate):
    """The law of `function(x)`, for `x` from `law`. The function maps `(n, d)` to `(n, dim)`."""

    def __init__(self, law: Marginal, function: Callable[[Tensor], Tensor], dim: int) -> None:
        self._law = law
        self._function = function
        self.dim = dim

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        return self._function(self._law.sample(num_samples, generator))

    def spread_sample(self, count: int, generator: torch.Generator) -> Tensor:
        return self._function(self._law.spread_sample(count, generator))

    def approximate_rule(self, size: int) -> tuple[Tensor, Tensor]:
        # Beyond some 100 points an axis, a Gauss rule has nodes where functions overflow.
        per_axis = int(size ** min(1 / self._law.dim, 0.4))
        if per_axis < 5:
            return super().approximate_rule(size)
        points, weights = self._law.rule_for_functions(2 * per_axis - 1)
        return self._function(points), weights
