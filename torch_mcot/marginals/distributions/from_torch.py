"""The laws of `torch.distributions`. None is ever asked to sample, which would use global state."""

import contextlib
import copy
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor, nn
from torch import distributions as td

from torch_mcot.marginals.base import Marginal
from torch_mcot.marginals.distributions import multivariate
from torch_mcot.marginals.distributions.continuous import Continuous
from torch_mcot.marginals.distributions.discrete import Discrete, on_counts, on_integers
from torch_mcot.marginals.distributions.from_scipy import on_the_line
from torch_mcot.marginals.gaussian import Gaussian
from torch_mcot.marginals.uniform import UniformBox

Index = tuple[int, ...]
"""One law's place in a distribution's batch."""

# By the name of a class of PyTorch: its parameters, and the same law in SciPy.
_IN_SCIPY: dict[str, tuple[str, Callable[..., Any]]] = {
    "Bernoulli": ("probs", stats.bernoulli),
    "Beta": ("concentration1 concentration0", stats.beta),
    "Binomial": ("total_count probs", stats.binom),
    "Cauchy": ("loc scale", stats.cauchy),
    "Chi2": ("df", stats.chi2),
    "Exponential": ("rate", lambda rate: stats.expon(scale=1 / rate)),
    "FisherSnedecor": ("df1 df2", stats.f),
    "Gamma": ("concentration rate", lambda shape, rate: stats.gamma(shape, scale=1 / rate)),
    "GeneralizedPareto": ("concentration loc scale", stats.genpareto),
    "Geometric": ("probs", lambda p: stats.geom(p, loc=-1)),
    "Gumbel": ("loc scale", stats.gumbel_r),
    "HalfCauchy": ("scale", lambda scale: stats.halfcauchy(scale=scale)),
    "HalfNormal": ("scale", lambda scale: stats.halfnorm(scale=scale)),
    "InverseGamma": ("concentration rate", lambda shape, rate: stats.invgamma(shape, scale=rate)),
    "Laplace": ("loc scale", stats.laplace),
    "LogNormal": ("loc scale", lambda loc, scale: stats.lognorm(scale, scale=math.exp(loc))),
    "NegativeBinomial": ("total_count probs", lambda count, p: stats.nbinom(count, 1 - p)),
    "Normal": ("loc scale", stats.norm),
    "Pareto": ("alpha scale", lambda alpha, scale: stats.pareto(alpha, scale=scale)),
    "Poisson": ("rate", stats.poisson),
    "StudentT": ("df loc scale", stats.t),
    "Uniform": ("low high", lambda low, high: stats.uniform(low, high - low)),
    "Weibull": ("concentration scale", lambda shape, scale: stats.weibull_min(shape, scale=scale)),
}


def from_torch(given: td.Distribution) -> Marginal:
    """The `Marginal` that a distribution is now. Later steps of its parameters do not move it."""
    if given.batch_shape.numel() != 1:
        raise ValueError(
            f"This distribution has the batch shape {tuple(given.batch_shape)}, so it is several "
            "laws. For one law with independent coordinates, use Independent(distribution, 1); "
            "for several slots, give a list with one distribution for each."
        )
    snapshot = _Snapshot()
    with torch.no_grad():
        law = _law(snapshot.of(given), (0,) * len(given.batch_shape))
    law.requires_grad = snapshot.requires_grad
    return law


class _Snapshot:
    """Copies distributions to float64 on the CPU. `copy.deepcopy` refuses tensors in a graph.

    Attributes:
        requires_grad: Whether any of the original tensors does.
    """

    def __init__(self) -> None:
        self.requires_grad = False
        self._copies: dict[int, Any] = {}

    def of(self, value: Any) -> Any:
        """The copy of a distribution, or of any of its parts."""
        if isinstance(value, Tensor):
            self.requires_grad |= value.requires_grad
            dtype = torch.float64 if value.is_floating_point() else None
            return value.detach().to("cpu", dtype, copy=True)
        if isinstance(value, nn.Module):
            self.requires_grad |= any(each.requires_grad for each in value.parameters())
            return copy.deepcopy(value).to("cpu", torch.float64).requires_grad_(False)
        if type(value) in (list, tuple):
            return type(value)(map(self.of, value))
        if isinstance(value, td.Distribution | td.Transform | td.constraints.Constraint):
            if id(value) not in self._copies:  # A transform and its inverse hold each other.
                other = self._copies[id(value)] = object.__new__(type(value))
                vars(other).update({name: self.of(each) for name, each in vars(value).items()})
            return self._copies[id(value)]
        return None if isinstance(value, weakref.ref) else value  # A cached inverse.


def _parameter(law: Any, name: str, index: Index, event_axes: int = 0) -> Tensor:
    """A parameter at `index` of the batch. Its last `event_axes` belong to one law."""
    value = getattr(law, name)
    return value.expand(law.batch_shape + value.shape[value.ndim - event_axes :])[index]


def _law(given: Any, index: Index) -> Marginal:
    """The law at `index` of the batch of `given`."""
    kind = type(given)
    if len(given.event_shape) > 1:
        raise ValueError(
            f"The draws of this distribution have shape {tuple(given.event_shape)}, but a point "
            "is a vector. Pass its draws, flattened to (P, d)."
        )
    if kind is td.Normal:
        return Gaussian(given.mean[index], given.variance[index])
    if kind is td.Uniform:
        return UniformBox(given.low[index], given.high[index])
    if isinstance(given, td.MixtureSameFamily):
        base = given.component_distribution
        is_gaussian = type(base) is td.Normal
        return _mixture(given, index, _law if given.event_shape or is_gaussian else _on_the_line)
    if not given.event_shape:
        return _on_the_line(given, index)
    dim = given.event_shape[0]
    if isinstance(given, td.MultivariateNormal | td.LowRankMultivariateNormal):
        root = _parameter(given, "scale_tril", index, 2)
        return Gaussian(given.mean[index], root @ root.T)
    if isinstance(given, td.Independent):
        return _independent(given.base_dist, index, dim)
    if isinstance(given, td.TransformedDistribution):
        return _transformed_in_space(given, index)
    if isinstance(given, td.Dirichlet):
        return multivariate.Dirichlet(_parameter(given, "concentration", index, 1).numpy())
    if isinstance(given, td.OneHotCategorical):
        return Discrete(torch.eye(dim), _parameter(given, "probs", index, 1))
    if isinstance(given, td.Multinomial):
        chances = _parameter(given, "probs", index, 1).numpy()
        counts = stats.multinomial(given.total_count, chances / chances.sum())
        return on_counts(counts.pmf, given.total_count, dim)
    raise TypeError(
        f"The moments of a {kind.__name__} are not known. Pass its draws, such as "
        "distribution.sample((10_000,)), or marginals.Density(function, low, high)."
    )


def _mixture(given: Any, index: Index, convert: Callable[[Any, Index], Marginal]) -> Marginal:
    base = given.component_distribution
    weights = given.mixture_distribution.probs.expand(base.batch_shape)[index].numpy()
    return multivariate.mixture([convert(base, (*index, c)) for c in range(len(weights))], weights)


def _independent(base: Any, index: Index, dim: int) -> Marginal:
    if base.event_shape:
        return _law(base, index)
    if type(base) is td.Normal:
        return Gaussian(base.mean[index], base.variance[index].diag())
    if type(base) is td.Uniform:
        return UniformBox(base.low[index], base.high[index])
    return multivariate.product([_law(base, (*index, axis)) for axis in range(dim)])


def _on_the_line(given: Any, index: Index) -> Marginal:
    """The law at `index` of a distribution whose values are numbers."""
    kind = type(given)
    if kind.__name__ in _IN_SCIPY and kind is getattr(td, kind.__name__, None):
        names, family = _IN_SCIPY[kind.__name__]
        return on_the_line(family(*(float(_parameter(given, n, index)) for n in names.split())))
    if isinstance(given, td.Categorical):
        chances = _parameter(given, "probs", index, 1)
        return Discrete(torch.arange(len(chances)), chances)
    if isinstance(given, td.MixtureSameFamily):
        return _mixture(given, index, _on_the_line)
    if isinstance(given, td.Independent):
        return _on_the_line(given.base_dist, index)
    if isinstance(given, td.TransformedDistribution) and not given.base_dist.event_shape:
        transform = _Transform(given.transforms, given.batch_shape, index)
        return _transformed(_on_the_line(given.base_dist, index), transform)
    law = _ByLogProb(given, index)
    if given.support.is_discrete:
        return on_integers(law.log_density, law.low, law.high, round(np.median(law.landmarks())))
    return law


class _ByLogProb(Continuous):
    """Any other distribution of numbers. It needs `support` and `log_prob`."""

    def __init__(self, given: Any, index: Index) -> None:
        self._given = given
        self._index = index
        try:
            support = given.support
        except NotImplementedError:
            support = None
        if support is None:
            raise TypeError(f"{type(given).__name__} must define its support and log_prob.")
        self._ends = [
            torch.as_tensor(getattr(support, name, end), dtype=torch.float64).expand(
                given.batch_shape
            )
            for name, end in (("lower_bound", -math.inf), ("upper_bound", math.inf))
        ]
        self.low, self.high = (float(end[index]) for end in self._ends)
        if support is td.constraints.boolean:
            self.low, self.high = 0.0, 1.0
        elif isinstance(given, td.VonMises):  # Its density is periodic.
            self.low, self.high = -math.pi, math.pi
        elif not support.is_discrete:
            self._ends = [
                self._ends[0].nextafter(self._ends[1]),
                self._ends[1].nextafter(self._ends[0]),
            ]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        # Each law of the batch must get a value within its own support.
        values = torch.from_numpy(points).view(-1, *[1] * len(self._index)).clamp(*self._ends)
        return self._given.log_prob(values).movedim(0, -1)[self._index].double().numpy(force=True)

    def landmarks(self) -> np.ndarray:
        """Rough quantiles, from the density on a grid that is zoomed in on the mass."""
        steps = np.geomspace(1e-12, 1e12, 2000)
        centers = [0.0, *self.poles()]
        with contextlib.suppress(NotImplementedError):
            centers.append(float(self._given.mean.expand(self._given.batch_shape)[self._index]))
        grid = np.add.outer(centers, np.r_[-steps, steps])
        for _ in range(4):
            grid = np.round(grid) if self._given.support.is_discrete else grid
            grid = np.unique(grid[np.isfinite(grid)].clip(self.low, self.high))
            if len(grid) < 3:
                return grid
            logs = np.nan_to_num(self.log_density(grid[1:-1]), nan=-np.inf, posinf=-np.inf)
            masses = np.exp(logs - logs.max()) * (grid[2:] - grid[:-2])
            places = np.searchsorted(masses.cumsum() / masses.sum(), np.linspace(0.001, 0.999, 33))
            marks = grid[places + 1]
            grid = np.r_[grid, np.linspace(grid[places], grid[places + 2], 50).ravel()]
        return marks


class _Transform:
    """What `transforms` do at `index` of values of the shape `shape`."""

    def __init__(self, transforms: Sequence[Any], shape: Sequence[int], index: Index) -> None:
        self.composed = td.ComposeTransform(list(transforms))
        self._shape = tuple(shape)
        self._index = index

    def _at_index(self, function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        count = len(points)
        axes = len(self._index)
        values = function(points.view(count, *[1] * axes, *points.shape[1:]))
        batch = values.expand(count, *self._shape, *values.shape[1 + axes :])
        return batch.movedim(0, axes)[self._index]

    def __call__(self, points: Tensor) -> Tensor:
        return self._at_index(self.composed, points)

    def inverse_and_log_slope(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The points that are sent to `values (n,)`, and the logarithm of the slope at each."""

        def log_slope(y: Tensor) -> Tensor:
            return self.composed.log_abs_det_jacobian(self.composed.inv(y), y)

        return self._at_index(self.composed.inv, values), self._at_index(log_slope, values)


class _Monotone(Continuous):
    """A continuous law on the line, under a transform that rises or falls throughout."""

    def __init__(self, base: Continuous, transform: _Transform) -> None:
        self._base = base
        self._transform = transform
        marks = self._map(np.sort(base.landmarks()))
        self._falls = bool(marks[-1] < marks[0])
        low, high = self._map(np.array([base.low, base.high]))[:: -1 if self._falls else 1]
        self.low = -math.inf if math.isnan(low) else float(low)
        self.high = math.inf if math.isnan(high) else float(high)
        rises = np.diff(np.r_[self.low, marks[:: -1 if self._falls else 1], self.high])
        if not (rises >= 0).all():
            raise ValueError("The transform is not one-to-one on the values of its base law.")

    def _map(self, points: np.ndarray) -> np.ndarray:
        return self._transform(torch.from_numpy(points)).numpy(force=True)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        sources, log_slopes = self._transform.inverse_and_log_slope(torch.from_numpy(points))
        return self._base.log_density(sources.numpy(force=True)) - log_slopes.numpy(force=True)

    def landmarks(self) -> np.ndarray:
        return self._map(self._base.landmarks())

    def from_tail(self, masses: np.ndarray, is_upper: bool) -> np.ndarray:
        return self._map(self._base.from_tail(masses, is_upper != self._falls))


def _transformed(base: Marginal, transform: _Transform) -> Marginal:
    if isinstance(base, Discrete):
        law = Discrete(transform(base.points), base.weights)
        law.highest_moment = base.highest_moment
        return law
    if isinstance(base, Continuous) and transform.composed.bijective:
        return _Monotone(base, transform)
    return multivariate.Mapped(base, transform, 1)


def _parts(transforms: Sequence[Any]) -> list[Any]:
    """The `transforms`, with compositions and wrappers taken apart."""
    parts = []
    for each in transforms:
        if isinstance(each, td.ComposeTransform):
            parts += _parts(each.parts)
        elif isinstance(each, td.IndependentTransform):
            parts += _parts([each.base_transform])
        else:
            parts.append(each)
    return parts


def _transformed_in_space(given: Any, index: Index) -> Marginal:
    parts = _parts(given.transforms)
    base = given.base_dist
    dim = given.event_shape[0]
    is_by_axis = all(each.domain.event_dim == each.codomain.event_dim == 0 for each in parts)
    transform = _Transform(given.transforms, given.batch_shape, index)
    if all(isinstance(each, td.AffineTransform) for each in parts):
        law = _law(base, index)
        if isinstance(law, Gaussian):
            slopes = transform(law.means + 1)[0] - transform(law.means)[0]
            return Gaussian(transform(law.means)[0], slopes.outer(slopes) * law.covariances[0])
    if is_by_axis and isinstance(base, td.Independent) and not base.base_dist.event_shape:
        axes = td.TransformedDistribution(base.base_dist, parts, validate_args=False)
        return _independent(axes, index, dim)
    law = _law(base, index)
    if isinstance(law, Discrete):
        return _transformed(law, transform)
    return multivariate.Mapped(law, transform, dim)
