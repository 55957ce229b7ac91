"""What the library needs from a probability law."""

import contextlib
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support import checks, memory
from torch_mcot._support.errors import warn_unconverged
from torch_mcot.marginals.integration.sobol import sobol_levels

_WITHOUT_MOMENTS = (
    "Use bounded test functions (bases.Custom), truncate the law, or pass draws of it to couple."
)

_LARGEST_RULE = 2**21  # Points in a rule of `integrate`. More are nearer, and cost time and memory.
_LARGEST_SAMPLE = 2**15  # The same for `rule`, which serves only starts and checks.
_SETTLED = 1e-13  # Two rules that agree so well leave nothing for a third to gain.
_MOST_FROM_TAILS = 1e-3  # Less would refuse more functions whose mean barely exists.
_WORTH_A_WARNING = 1e-6  # A smaller error in the moments is far below a solve's tolerance.


class Marginal(ABC):
    """A probability law on R^d. All of its tensors are float64, on the CPU.

    A new law sets `dim` and defines `sample` and `quadrature`.

    Attributes:
        is_exact: Whether an axis on which it has few values has no others, unlike a few draws.
        has_exact_rules: Whether `quadrature` is exact, and no mere sample of the law.
        highest_moment: The order of the highest moment that is finite, in float64.
        requires_grad: Whether it was built from tensors that require gradients. Its own tensors
            are copies of those, so whoever differentiates must pass the gradients on, or warn.
    """

    dim: int
    highest_moment: float = math.inf
    is_exact: bool = False
    has_exact_rules: bool = True
    requires_grad: bool = False

    @abstractmethod
    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        """Independent draws, shape `(num_samples, d)`."""

    @abstractmethod
    def quadrature(self, degree: int, axes: Sequence[int]) -> tuple[Tensor, Tensor]:
        """A rule for the law of the coordinates `axes`, exact up to total degree `degree`.

        Beyond `highest_moment` it is a rule for the bulk of the law, and cannot be exact.

        Returns:
            Points `(Q, len(axes))` and weights `(Q,)` that sum to 1.
        """

    def quantile(self, levels: Tensor) -> Tensor:
        """The inverse of the distribution function of a one-dimensional law, elementwise."""
        raise NotImplementedError(f"{type(self).__name__} in {self.dim}D has no quantile function.")

    def upper_quantile(self, masses: Tensor) -> Tensor:
        """`quantile(1 - masses)`. Laws with an upper tail keep the digits of tiny masses."""
        return self.quantile(1 - masses)

    def require_moments(self, order: int, needed_by: str, advice: str = "") -> None:
        """Raise unless the moments up to `order` are finite. The error names who needs them."""
        if order > self.highest_moment:
            first = int(self.highest_moment) + 1
            name = {1: "mean", 2: "variance"}.get(first, f"moment of order {first}")
            raise ValueError(
                f"{needed_by} needs the law's moments up to order {order}, but its {name} is "
                f"infinite, or beyond float64: its tails are too heavy. {advice}{_WITHOUT_MOMENTS}"
            )

    def mean_and_std(self) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation along each axis, each `(d,)`.

        For a law that lacks them, the median and half the range of the middle 68% stand in.
        """
        means, deviations = [], []
        for axis in range(self.dim):
            points, weights = self.quadrature(2, [axis])
            values = points[:, 0]
            mean = weights @ values
            deviation = (weights @ (values - mean) ** 2).sqrt()
            if self.highest_moment < 2:
                ranked, order = values.sort()
                levels = torch.tensor([0.16, 0.5, 0.84], device="cpu")
                lower, median, upper = ranked[indices_at(weights[order], levels)]
                mean = mean if self.highest_moment else median
                deviation = (upper - lower) / 2
            means.append(mean)
            deviations.append(deviation)
        return torch.stack(means), torch.stack(deviations)

    def mean_and_covariance(self) -> tuple[Tensor, Tensor]:
        """Shapes `(d,)` and `(d, d)`."""
        self.require_moments(2, "A covariance")
        mean, deviations = self.mean_and_std()
        covariance = deviations.square().diag()
        for i, j in itertools.combinations(range(self.dim), 2):
            points, weights = self.quadrature(2, [i, j])
            covariance[i, j] = covariance[j, i] = weights @ (points - mean[[i, j]]).prod(1)
        return mean, covariance

    def center_and_scale(self) -> tuple[Tensor, Tensor]:
        """`mean_and_std`, with the largest deviation standing in along axes that have none."""
        center, scale = self.mean_and_std()
        return center, scale.masked_fill(constant_axes(center, scale), float(scale.max()) or 1)

    def length_scales(self, points: Tensor) -> Tensor:
        """The lengths over which the law changes near `points (..., d)`, broadcastable to them."""
        return self.center_and_scale()[1].to(points)

    def starting_points(self, count: int, even: bool, generator: torch.Generator | None) -> Tensor:
        """`count` distinct points that follow the law: independent ones, or `even` ones.

        Even points give each mode of the law its due share. A surplus could not cross to another
        mode, where polynomials of high degree are huge in between.
        """
        if even and self.dim == 1:
            with contextlib.suppress(NotImplementedError):
                return self.quantile(even_levels(count, generator))[:, None]
        return self.sample(count, generator)

    def spread_sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Draws `(count, d)` that each follow the law, and cover it as evenly as it can arrange.

        A mean over them has no bias, and less noise than one over independent draws.
        """
        if self.dim == 1:
            with contextlib.suppress(NotImplementedError):
                return self.quantile(sobol_levels(count, 1, generator))
        return self.sample(count, generator)

    def sample_configurations(
        self, num_particles: int, num_marginals: int, generator: torch.Generator | None = None
    ) -> Tensor:
        """Stratified configurations `(K, M, d)`, whose points together are a sample of the law.

        Space is cut into M cells of equal mass, and each configuration has a point in each.
        In one dimension it takes the same rank in each cell, as the optimal repulsive plan does.
        """
        cells = [self.starting_points(num_particles * num_marginals, True, generator)]
        strata = []
        while cells:
            cell = cells.pop()
            if len(cell) == num_particles:
                shuffle = torch.randperm(num_particles, generator=generator)
                strata.append(cell[cell[:, 0].argsort() if self.dim == 1 else shuffle])
            else:
                cell = cell[cell[:, int(cell.var(0).argmax())].argsort()]
                half = len(cell) // num_particles // 2 * num_particles
                cells += [cell[half:], cell[:half]]
        return torch.stack(strata, dim=1)

    def rule(self, degree: int) -> tuple[Tensor, Tensor]:
        """`quadrature` over all axes or, where that would be too large, a fixed sample."""
        if (degree // 2 + 1) ** self.dim <= _LARGEST_SAMPLE:
            return self.quadrature(degree, range(self.dim))
        points = self.sample(_LARGEST_SAMPLE, torch.Generator().manual_seed(0))
        return points, points.new_full((len(points),), 1 / len(points))

    def loosened(self, points: Tensor) -> Tensor:
        """`points (P, d)` of the law, moved off the few values that a discrete axis may have."""
        return points

    def rule_for_functions(self, degree: int) -> tuple[Tensor, Tensor]:
        """A rule over all axes that nears the mean of any function as `degree` rises."""
        return self.quadrature(degree, range(self.dim))

    def integrate(self, weighted_sum: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Integrate any function, given as `weighted_sum(points (Q, d), weights (Q,))`.

        Rules of rising degree are applied until two agree. In many dimensions, where no such rules
        fit, two halves of a large sample stand in for them.

        Warns:
            ConvergenceWarning: The last two estimates differ by more than 1e-6, relative.
        """
        estimates: list[Tensor] = []
        degree = 3
        change = math.inf
        while change > _SETTLED and degree < 2000:
            if (degree // 2 + 1) ** self.dim > _LARGEST_RULE:
                break
            estimates.append(weighted_sum(*self.rule_for_functions(degree)))
            # Coarse rules can agree by missing the same narrow feature.
            if len(estimates) > 1 and (degree > 40 or self.dim > 3):
                change = relative_change(*estimates[-2:])
            degree += degree // 2 + 1
        if len(estimates) < 2:
            generator = torch.Generator().manual_seed(0)
            size = _LARGEST_RULE // self.dim
            weights = torch.full((size,), 1 / size, dtype=torch.float64)
            halves = [weighted_sum(self.sample(size, generator), weights) for _ in range(2)]
            estimates = [(halves[0] + halves[1]) / 2]
            change = relative_change(*halves)
        warn_if_inaccurate(change)
        return estimates[-1]


def require_marginal(marginal: Marginal) -> None:
    """Raise unless a user's `marginal` is one."""
    checks.instance("marginal", marginal, Marginal, "See torch_mcot.marginals.")


def constant_axes(mean: Tensor, deviation: Tensor) -> Tensor:
    """Along which axes `(d,)` a law's standard `deviation` is only the rounding of its `mean`."""
    return deviation <= 1e-14 * mean.abs()


def warn_if_inaccurate(error: float) -> None:
    """Issue a `ConvergenceWarning` if integrals over a law have a relative `error` that matters."""
    if error > _WORTH_A_WARNING:
        warn_unconverged(
            f"Integrals over the marginal are accurate to only about {error:.0e}. If you know "
            "the moments, give them as Problem(..., target=...).",
            stacklevel=3,
        )


def require_settled_tails(shallow: Tensor, deep: Tensor) -> None:
    """Raise if the means of test functions move when a rule reaches deeper into the tails."""
    if relative_change(shallow, deep) > _MOST_FROM_TAILS:
        raise ValueError(
            "The test functions grow too fast for the tails of this law: the mean of one, or of "
            f"its square, is infinite. {_WITHOUT_MOMENTS}"
        )


def relative_change(before: Tensor, after: Tensor) -> float:
    """The largest change of an entry, over the largest entry."""
    return float((after - before).abs().max() / after.abs().max().clamp_min(1e-300))


def weighted_frame(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the covariance of `points (..., P, d)`, whose `weights (..., P)` sum to 1."""
    mean = weights[..., None, :] @ points
    centred = points - mean
    return mean[..., 0, :], centred.mT @ (weights[..., None] * centred)


def product_rule(rules: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[Tensor, Tensor]:
    """The tensor product of one-dimensional rules, with weights rescaled to sum to 1."""
    size = int(np.prod([len(nodes) for nodes, _ in rules], dtype=object))
    memory.require(
        4 * size * len(rules), f"A quadrature rule of {size:,} points", "Use a lower degree."
    )
    points = np.stack(np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij"), axis=-1)
    weights = np.ones(1)
    for _, factor in rules:
        weights = np.outer(weights, factor / factor.sum()).ravel()
    return torch.from_numpy(points.reshape(size, -1)), torch.from_numpy(weights)


def quantile_table(marginal: Marginal) -> Tensor:
    """Quantiles at evenly spaced levels, fine enough to draw; empty if the law has none."""
    try:
        return marginal.quantile(even_levels(2000))
    except NotImplementedError:
        return torch.zeros(0, dtype=torch.float64)


def even_levels(count: int, generator: torch.Generator | None = None) -> Tensor:
    """A level in each of `count` equal parts of (0, 1): at random or, with no generator, midway."""
    within: Tensor | float = 0.5
    if generator is not None:
        within = 0.25 + torch.rand(count, generator=generator, dtype=torch.float64) / 2
    return (torch.arange(count, dtype=torch.float64) + within) / count


def indices_at(weights: Tensor, levels: Tensor) -> Tensor:
    """The index in whose share of the cumulative `weights` each of `levels` in [0, 1) falls."""
    cumulative = weights.cumsum(0)
    found = torch.searchsorted(cumulative, levels.to(weights) * cumulative[-1], right=True)
    return found.clamp_max(len(weights) - 1)


def draw_indices(weights: Tensor, size: int, generator: torch.Generator | None) -> Tensor:
    """`size` independent indices with probabilities `weights`, however many those are."""
    return indices_at(weights, torch.rand(size, generator=generator, dtype=torch.float64))


def invert(
    increasing: Callable[[Tensor], Tensor], levels: Tensor, low: Tensor, high: Tensor
) -> Tensor:
    """Where an increasing function reaches `levels`, by bisection between `low` and `high`."""
    for _ in range(60):
        middle = (low + high) / 2
        below = increasing(middle) < levels
        low, high = torch.where(below, middle, low), torch.where(below, high, middle)
    return (low + high) / 2
