"""Transport problems whose optimum is known by other means."""

import math
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from general import action, gaussians
from scipy import integrate, stats
from torch import Tensor

import torch_mcot as mcot
from torch_mcot.costs import Barycenter, Coulomb, CustomPair
from torch_mcot.marginals import Gaussian, UniformBall, UniformBox


@dataclass(frozen=True)
class Known:
    """A problem and its `optimum`, which may be off by `doubt`."""

    name: str
    laws: list[Any]
    cost: Callable[[Tensor], Any]
    optimum: float
    doubt: float = 0.0
    maximize: bool = False
    tolerance: float = 1e-3

    def bracket(self, seed: int = 0) -> mcot.Bracket:
        """With no setting but the tolerance."""
        options: dict[str, Any] = {"maximize": self.maximize, "tolerance": self.tolerance}
        return mcot.bracket(self.laws, self.cost, seed=seed, progress=False, **options)

    def is_in(self, found: mcot.Bracket) -> bool:
        """Whether the bracket holds the optimum."""
        return found.lower - self.doubt <= self.optimum <= found.upper + self.doubt


def over_levels(function: Callable[[float], float]) -> float:
    """The integral from 0 to 1."""
    return integrate.quad(function, 0, 1, epsabs=1e-11, epsrel=1e-11, limit=500)[0]


def stop_loss(x: Tensor) -> Tensor:
    return (x.sum((1, 2)) - 5).relu()


def distance(x: Tensor) -> Tensor:
    return (x[:, 0] - x[:, 1]).norm(dim=-1)


def soft_coulomb(x: Tensor, y: Tensor) -> Tensor:
    return (1 + (x - y).square().sum(-1)).rsqrt()


def first_half() -> Iterator[Known]:
    """The problems on which the allowances were chosen."""
    for name in "uniform-1d", "cosine-1d", "ripple-1d":
        law, cost = mcot.marginals.preset(name), Coulomb(0.1)
        yield Known(f"`{name}`, M = 5", [law] * 5, cost, mcot.exact.cost(law, 5, cost))
    radius = stats.rayleigh()
    opposite = over_levels(lambda u: 1 / (radius.ppf(u) + radius.isf(u)))
    yield Known("Coulomb pair, 2D Gaussian", [Gaussian([0, 0])] * 2, Coulomb(), opposite)
    # From an assignment on 1,500 quantiles.
    laws: list[Any] = [Gaussian(0.0, 0.09)] * 2
    yield Known("Soft-Coulomb pair, 1D Gaussian", laws, CustomPair(soft_coulomb), 0.88558, 5e-6)
    laws, least = gaussians(3, 2)
    yield Known("Barycenter of 3 Gaussians, 2D", laws, Barycenter(), least)
    least = 6 * math.sin(math.pi / 12) ** 2 / 3
    yield Known("Euler flow, 6 slots", [UniformBox(0, 1)] * 6, action, least)
    # In the cheapest plan one loss is high and the others low and equal (Bernard, Jiang and Wang).
    # In the dearest all are equal.
    laws = [stats.expon()] * 3
    least = 3 * integrate.quad(lambda u: max(-math.log(u * (1 - 2 * u) ** 2) - 5, 0), 0, 0.02)[0]
    yield Known("Least stop-loss", laws, stop_loss, least, 1e-8, tolerance=5e-3)
    greatest = 3 * math.exp(-5 / 3)
    yield Known("Greatest stop-loss", laws, stop_loss, greatest, maximize=True, tolerance=5e-3)
    squared = mcot.costs.Graph([(0, 1)])
    least = math.exp(2) + math.exp(0.5) - 2 * math.exp(1.125)
    yield Known("Two lognormals", [stats.lognorm(1), stats.lognorm(0.5)], squared, least)
    # The two narrow laws move together against the wide one.
    laws = [stats.t(5, scale=scale) for scale in (4, 1, 2)]
    name = "Least variance of 3 Student t"
    yield Known(name, laws, lambda x: x.sum((1, 2)) ** 2, 5 / 3, tolerance=2e-2)


def second_half() -> Iterator[Known]:
    """Problems that had no say in the allowances. A change to those should bring new ones."""
    yield from _on_the_line()
    yield from _in_space()


def _on_the_line() -> Iterator[Known]:
    # Sorting is optimal for a convex function of the difference, and for the greatest product.
    first, second = stats.gamma(2), stats.logistic(1, 0.5)
    least = over_levels(lambda u: abs(first.ppf(u) - second.ppf(u)) ** 1.5)
    cost = mcot.costs.Graph([(0, 1)], lambda x, y: (x - y).abs().sum(-1) ** 1.5)
    yield Known("Gamma to logistic, power 1.5", [first, second], cost, least, 1e-9)
    laws: list[Any] = [stats.beta(2, 3), stats.weibull_min(1.5), stats.lognorm(0.4), stats.expon()]
    greatest = over_levels(lambda u: math.prod(law.ppf(u) for law in laws))
    yield Known("Greatest product of 4 laws", laws, lambda x: x.prod(1)[:, 0], greatest, 1e-9, True)
    # The greatest of three uniform points is least if all are equal.
    laws = [UniformBox(0, 1)] * 3
    yield Known("Least maximum of 3 uniforms", laws, lambda x: x.amax((1, 2)), 0.5)
    # A convex function of a sum of two is least in opposite order.
    first, second = stats.norm(0, 0.7), stats.gumbel_l()
    least = over_levels(lambda u: math.exp(first.ppf(u) + second.isf(u)))
    yield Known(
        "Least mean exponential", [first, second], lambda x: x.sum((1, 2)).exp(), least, 1e-9
    )
    # The distance between two laws on the line is the area between their distribution functions.
    first, second = stats.binom(6, 0.3), stats.expon(scale=2)
    parts = (
        integrate.quad(lambda x, k=k: abs(first.cdf(k) - second.cdf(x)), k, k + 1, epsabs=1e-12)[0]
        for k in range(60)
    )
    yield Known("Binomial to exponential, distance", [first, second], distance, sum(parts), 1e-8)
    law = mcot.marginals.GaussianMixture([[-3], [0], [5]], [[[0.04]], [[1]], [[0.25]]], [1, 2, 1])
    cost = mcot.costs.Logarithmic(0.05)
    yield Known("Three modes, M = 4, logarithmic", [law] * 4, cost, mcot.exact.cost(law, 4, cost))


def _in_space() -> Iterator[Known]:
    radius = stats.beta(3, 1)  # Two points lie opposite, with as much mass within as beyond.
    least = over_levels(lambda u: 1 / (radius.ppf(u) + radius.isf(u)))
    balls = [UniformBall([0, 0, 0])] * 2
    yield Known("Coulomb pair, 3D ball", balls, Coulomb(), least, tolerance=3e-3)
    # Between laws with one centre of symmetry, each point moves along its ray.
    rayleigh = stats.rayleigh()
    least = over_levels(lambda u: (rayleigh.ppf(u) - 3 * math.sqrt(u)) ** 2)
    laws: list[Any] = [Gaussian([0, 0]), UniformBall([0, 0], 3.0)]
    yield Known("Gaussian to disc", laws, mcot.costs.Graph([(0, 1)]), least, tolerance=1e-2)
    # Between products, each axis is a problem on the line.
    sides = [(1, 2), (3, 1), (2, 4)]
    laws = [UniformBox([0, 0], side) for side in sides]
    least = sum(statistics.pvariance(axis) for axis in zip(*sides, strict=True)) / 3
    yield Known("Barycenter of 3 rectangles", laws, Barycenter(), least, tolerance=3e-3)
    # No plan moves mass less far than its mean moves, and a shift attains that.
    means = torch.tensor([[0.0, 0.0], [3.0, 1.0]])
    shift = torch.tensor([1.5, 2.0])
    laws = [mcot.marginals.GaussianMixture(means + each * shift) for each in (0, 1)]
    yield Known("Shifted mixture, distance", laws, distance, 2.5, tolerance=3e-3)
    # Three points of a Gaussian can sum to zero, and then their squared distances are greatest.
    laws = [Gaussian([0, 0, 0], torch.tensor([1.0, 2.0, 3.0]).diag())] * 3
    yield Known("Greatest spread of 3 points, 3D", laws, Barycenter(), 6.0, maximize=True)
