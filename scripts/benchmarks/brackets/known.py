"""Transport problems whose optimum is known by other means."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from general import action, gaussians
from scipy import integrate, stats
from torch import Tensor

import torch_mcot as mcot
from torch_mcot.costs import Barycenter, Coulomb, CustomPair
from torch_mcot.marginals import Gaussian, UniformBox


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
