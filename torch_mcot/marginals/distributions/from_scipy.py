"""The laws of `scipy.stats`: frozen ones, the newer random variables, and multivariate ones."""

import math
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torch_mcot._support import checks
from torch_mcot.marginals.base import Marginal
from torch_mcot.marginals.distributions import multivariate
from torch_mcot.marginals.distributions.continuous import LANDMARK_LEVELS, Continuous
from torch_mcot.marginals.distributions.discrete import Discrete, on_counts, on_integers
from torch_mcot.marginals.gaussian import Gaussian, GaussianMixture
from torch_mcot.marginals.uniform import UniformBox

# Their `ppf` and `isf` are quick, and right far into both tails. Those of many others search for
# each root anew, or lose the upper tail in `1 - level`.
_WITH_GOOD_QUANTILES = {
    type(getattr(stats, name))
    for name in (
        *("cauchy", "chi2", "expon", "fisk", "gamma", "genpareto", "gumbel_r", "invgamma"),
        *("laplace", "logistic", "lognorm", "lomax", "norm", "pareto", "weibull_min"),
    )
}
_HISTOGRAM_PROBES = 2**15  # The edges of bins that none of them meets are left to the halving.


class _OnTheLine(Continuous):
    """A continuous law of SciPy, of either style."""

    def __init__(self, given: Any) -> None:
        self._given = given
        self._family = type(getattr(given, "dist", None))
        self.low, self.high = map(float, given.support())

    def log_density(self, points: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(self._given.logpdf(points), dtype=np.float64)
        except OverflowError:  # Some formulas raise far out, where others give NaN.
            if len(points) == 1:
                return np.full(1, np.nan)
            return np.concatenate([self.log_density(half) for half in np.array_split(points, 2)])

    def landmarks(self) -> np.ndarray:
        if issubclass(self._family, stats.rv_histogram):
            return self._bin_edges()
        return _quantile_function(self._given)(LANDMARK_LEVELS)

    def poles(self) -> list[float]:
        median = float(_quantile_function(self._given)(0.5))  # As for a reflected gamma law.
        return super().poles() + [median] * bool(self.log_density(np.array([median])) == np.inf)

    def from_tail(self, masses: np.ndarray, is_upper: bool) -> np.ndarray:
        if self._family in _WITH_GOOD_QUANTILES:
            return self._given.isf(masses) if is_upper else self._given.ppf(masses)
        return super().from_tail(masses, is_upper)

    def _bin_edges(self) -> np.ndarray:
        """Where the density of a histogram jumps, by bisection. SciPy keeps the edges private."""
        levels = np.linspace(0, 1, _HISTOGRAM_PROBES)
        probes = np.unique(
            np.r_[self._given.ppf(levels), self.low + (self.high - self.low) * levels]
        )
        heights = self._given.pdf(probes)
        jumps = np.flatnonzero(np.diff(heights))
        lows, highs = probes[jumps], probes[jumps + 1]
        for _ in range(60):
            middles = (lows + highs) / 2
            is_left = self._given.pdf(middles) == heights[jumps]
            lows, highs = np.where(is_left, middles, lows), np.where(is_left, highs, middles)
        return np.r_[self.low, highs, self.high]


def _quantile_function(given: Any) -> Any:
    return given.ppf if hasattr(given, "ppf") else given.icdf


def from_scipy(given: Any) -> Marginal:
    """The `Marginal` of any law of `scipy.stats`."""
    if isinstance(given, stats.rv_continuous | stats.rv_discrete):
        if given.numargs:
            raise TypeError(
                f"scipy.stats.{given.name} is a family of laws. Call it with its parameters: "
                f"{given.name}({given.shapes})."
            )
        given = given()
    if isinstance(given, stats.Mixture):
        is_gaussian = all(isinstance(each, stats.Normal) for each in given.components)
        convert = from_scipy if is_gaussian else on_the_line
        return multivariate.mixture([convert(each) for each in given.components], given.weights)
    if not hasattr(given, "support"):
        return _in_space(given)
    law = on_the_line(given)
    family = type(getattr(given, "dist", given))
    if family is type(stats.norm):
        return Gaussian(given.mean(), given.var())
    if issubclass(family, stats.Normal):
        return Gaussian(given.mean(), given.variance())
    if family in (type(stats.uniform), stats.Uniform):
        return UniformBox(*given.support())
    return law


def on_the_line(given: Any) -> Continuous | Discrete:
    """A frozen law or a random variable of SciPy, with one number as its value."""
    low, high = given.support()
    if np.ndim(low) or np.ndim(high):
        raise ValueError(
            f"This distribution has parameters of shape {np.shape(low)}, so it is several laws. "
            "Give one for each slot, with numbers as its parameters."
        )
    if not low <= high:
        raise ValueError("The parameters of this distribution are outside their range, or NaN.")
    family = getattr(given, "dist", None)
    if isinstance(family, stats.rv_discrete):
        return _frozen_discrete(given)
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(given).__mro__):
        return on_integers(given.logpmf, float(low), float(high), float(given.median()))
    if type(family) is type(stats.vonmises) and math.isinf(low):  # Its density is periodic.
        given = stats.vonmises_line(*given.args, **given.kwds)
    return _OnTheLine(given)


def _frozen_discrete(given: Any) -> Discrete:
    family = given.dist
    options = dict(given.kwds)
    shapes, rest = given.args[: family.numargs], given.args[family.numargs :]
    shift = float(options.pop("loc", rest[0] if rest else 0))
    if hasattr(family, "xk"):
        return Discrete(family.xk + shift, family.pk)
    # SciPy finds no mass at a shifted atom if taking the shift away leaves a rounding error.
    plain = family(*shapes, **options) if shift else given
    low, high = map(float, plain.support())
    # The search for a median in a heavy tail can take very long.
    middle = low if math.isfinite(low) and plain.pmf(low) > 1e-3 else float(plain.median())
    return on_integers(plain.logpmf, low, high, middle, shift)


class _Drawn(multivariate.Approximate):
    """A law of which only SciPy's `rvs` is used."""

    def __init__(self, given: Any, dim: int) -> None:
        self._given = given
        self.dim = dim

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        random = multivariate.numpy_generator(generator)
        draws = self._given.rvs(size=num_samples, random_state=random)
        return checks.finite_tensor("A draw", draws).view(num_samples, self.dim)


def _in_space(given: Any) -> Marginal:
    """A frozen multivariate law. Their classes are private, so examples of each stand for them."""
    kind = type(given)
    if isinstance(given, stats.gaussian_kde):
        return GaussianMixture(given.dataset.T, given.covariance, given.weights)
    if kind is type(stats.multivariate_normal()):
        return Gaussian(given.mean, given.cov)
    if kind is type(stats.multivariate_t(df=1)):
        return _student(given.loc, given.shape, float(given.df))
    if kind is type(stats.dirichlet([1, 1])):
        return multivariate.Dirichlet(given.alpha)
    if callable(given) or not (hasattr(given, "rvs") or hasattr(given, "pmf")):
        raise TypeError(
            f"{kind.__name__} is not a law. Call a family of scipy.stats with its parameters."
        )
    shape = np.shape(given.mean() if hasattr(given, "pmf") else given.rvs(2, random_state=0)[0])
    if len(shape) > 1:
        raise ValueError(
            f"The draws of this distribution have shape {shape}, but a point is a vector. Pass "
            "its draws, flattened to (P, d)."
        )
    if hasattr(given, "pmf"):
        return on_counts(given.pmf, round(given.mean().sum()), shape[0])
    return _Drawn(given, math.prod(shape))


def _student(center: np.ndarray, shape: np.ndarray, freedom: float) -> Marginal:
    if len(center) == 1:
        return on_the_line(stats.t(freedom, center[0], math.sqrt(shape[0, 0])))
    variance = on_the_line(stats.invgamma(freedom / 2, scale=freedom / 2))
    gaussian = Gaussian(np.zeros(len(center)), shape)
    location = checks.finite_tensor("loc", center)
    return multivariate.ScaleMixture(location, gaussian, variance, math.ceil(freedom) - 1)
