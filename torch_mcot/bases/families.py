"""The polynomial bases that users choose from."""

import functools
import math
import numbers
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support import checks, memory
from torch_mcot._support.precision import built_on_cpu
from torch_mcot.bases.polynomial import Polynomials
from torch_mcot.bases.terms import Terms
from torch_mcot.marginals import Gaussian, Marginal, Samples, UniformBox
from torch_mcot.marginals.base import constant_axes
from torch_mcot.marginals.inputs import as_law


class _Family(Polynomials):
    """Polynomials that check a law before they take their moments from it."""

    def statistics(self, marginal: Marginal) -> tuple[Tensor, Tensor]:
        _require_moments(marginal, type(self).__name__, self.degree)
        _check_own_law(self.marginal, marginal)
        return super().statistics(marginal)


class _Orthonormal(_Family):
    """Products of polynomials that are orthonormal for the marginal of each axis."""

    @built_on_cpu
    def __init__(self, marginal: Any, degree: int) -> None:
        law = as_law(marginal)
        degree = checks.whole_number("degree", degree)
        _require_room(law.dim * degree, "at least ", degree > 2)
        _require_room(self._count(law.dim, degree), "", degree > 2)
        _require_moments(law, type(self).__name__, degree)
        center, scale = _standardise(law)
        axes = [_stieltjes(law, j, center[j], scale[j], degree) for j in range(law.dim)]
        recurrences, values = zip(*axes, strict=True)
        terms = Terms.placing(self._degrees(degree, law.dim), np.array(values))
        super().__init__(center, scale, torch.stack(recurrences), terms)
        self.marginal = law

    @staticmethod
    def _remaining(budget: int, degree: int) -> int:
        """What is left of the highest degree once one factor has `degree`."""
        raise NotImplementedError

    @classmethod
    def _degrees(cls, budget: int, most_factors: int) -> Iterator[tuple[int, ...]]:
        """The degrees of the non-constant factors of each function."""
        for degree in range(1, budget + 1 if most_factors else 0):
            yield (degree,)
            for rest in cls._degrees(cls._remaining(budget, degree), most_factors - 1):
                yield (degree, *rest)

    @staticmethod
    def _count(dim: int, degree: int) -> int:
        raise NotImplementedError


class HyperbolicCross(_Orthonormal):
    """Orthonormal polynomials of `marginal`, with `prod_j (l_j + 1) <= degree + 1`.

    In 3D, degrees 6 to 11 give N = 27, 37, 43, 52, 55, 73. In 1D, N is the degree.
    """

    @staticmethod
    def _remaining(budget: int, degree: int) -> int:
        return (budget + 1) // (degree + 1) - 1

    @staticmethod
    def _count(dim: int, degree: int) -> int:
        @functools.cache
        def ways(limit: int, factors: int) -> int:
            if factors == 1:
                return limit - 1
            return sum(ways(limit // first, factors - 1) for first in range(2, limit // 2 + 1))

        most = min(dim, (degree + 1).bit_length() - 1)
        return sum(math.comb(dim, k) * ways(degree + 1, k) for k in range(1, most + 1))


class TotalDegree(_Orthonormal):
    """Orthonormal polynomials of `marginal`, with `sum_j l_j <= degree`."""

    @staticmethod
    def _remaining(budget: int, degree: int) -> int:
        return budget - degree

    @staticmethod
    def _count(dim: int, degree: int) -> int:
        return math.comb(dim + degree, degree) - 1


class Legendre(_Family):
    """The paper's 1D basis: `sqrt(2 n + 1/2) / (n + 1) * P_n` on `[low, high]`, n <= `degree`."""

    @built_on_cpu
    def __init__(self, degree: int, low: float = -1.0, high: float = 1.0) -> None:
        degree = checks.whole_number("degree", degree)
        _require_room(degree, "")
        interval = UniformBox([low], [high])
        n = torch.arange(degree + 1, dtype=torch.float64)
        size = torch.where(n > 0, (2 * n + 0.5).sqrt() / (n + 1), 1.0)
        a = ((2 * n + 1) / (n + 1))[:-1] * size[1:] / size[:-1]
        c = (n / (n + 1))[:-1] * size[1:] / size.roll(1)[:-1]
        super().__init__(
            (interval.low + interval.high) / 2,
            (interval.high - interval.low) / 2,
            torch.stack([a, torch.zeros_like(a), c], dim=1)[None],
            n[1:, None].long(),
        )
        self.marginal = interval


class MeanCovariance(Polynomials):
    """The coordinates `u_i`, then their products `u_i * u_j` for `i <= j`.

    Args:
        marginal: A law, whose mean and standard deviation standardise `u`; or just the dimension,
            for `u = x`.
    """

    @built_on_cpu
    def __init__(self, marginal: Any) -> None:
        law = None if marginal is None or isinstance(marginal, numbers.Number) else as_law(marginal)
        dim = law.dim if law else checks.whole_number("marginal (a law or a dimension)", marginal)
        if law:
            law.require_moments(2, "MeanCovariance")
        _require_room(TotalDegree._count(dim, 2), "", matrices=False)
        ones = torch.ones(dim, dtype=torch.float64)
        center, scale = _standardise(law) if law else (ones - 1, ones)
        recurrence = torch.tensor([1.0, 0.0, 0.0], dtype=torch.float64).repeat(dim, 2, 1)
        terms = Terms.placing(TotalDegree._degrees(2, dim), np.full(dim, 3))
        super().__init__(center, scale, recurrence, terms)
        self.marginal = law

    def statistics(self, marginal: Marginal) -> tuple[Tensor, Tensor]:
        marginal.require_moments(2, "MeanCovariance")
        _check_own_law(self.marginal, marginal)
        if marginal.highest_moment < 4:
            # The root mean squares are only units. A Gaussian has the same means, and finite ones.
            marginal = Gaussian(*marginal.mean_and_covariance())
        return super().statistics(marginal)


def _check_own_law(own: Marginal | None, law: Marginal) -> None:
    """Raise or warn if a basis that was built for the law `own` does not suit `law`."""
    if not isinstance(own, Samples):
        return
    if (own.points == own.points[0]).all():
        raise ValueError(
            "The basis was built for a law that is constant, a single point. That can fill a slot "
            "of a GeneralProblem, or of couple, beside laws that vary."
        )
    if isinstance(law, Samples) and own.headings and law.headings:
        first, second = ([each.name for each in x.headings or ()] for x in (own, law))
        if first != second and set(first) == set(second):
            warnings.warn(
                f"The basis was built for the columns {first[:6]}, but the law has them in the "
                f"order {second[:6]}, so it is badly scaled. Give all tables one order of columns, "
                "or give GeneralProblem a function from a law to its basis.",
                stacklevel=2,
            )


def _require_moments(law: Marginal, name: str, degree: int) -> None:
    """Polynomials are measured by their root mean squares, which take twice their degree."""
    advice = ""
    if 2 <= law.highest_moment < 2 * degree:
        advice = f"MeanCovariance will do, and so will a degree up to {law.highest_moment // 2}. "
    law.require_moments(2 * degree, f"{name} of degree {degree}", advice)


def _require_room(count: int, qualifier: str, matrices: bool = True) -> None:
    """Means and covariances have a closed form in the layers, which needs no `matrices`."""
    size = f"{count:,}" if count < 1e15 else "over 1e15"
    memory.require(
        8 * count**2 if matrices else 32 * count,
        f"The {'N x N matrices' if matrices else 'tables'} of {qualifier}{size} test functions",
        "Use a lower degree or fewer dimensions.",
    )


def _standardise(marginal: Marginal) -> tuple[Tensor, Tensor]:
    """The center and the scale `(d,)`. A single point is allowed: it can fill a slot."""
    center, scale = marginal.mean_and_std()
    is_constant = constant_axes(center, scale)
    if is_constant.all():
        return center, torch.ones_like(scale)
    if is_constant.any():
        axis = int(is_constant.nonzero()[0])
        raise ValueError(
            f"The marginal is constant along axis {axis}, where polynomials have no scale. If that "
            "is so in every slot, drop the coordinate from all. Otherwise spread it a little, as "
            f"with points[:, {axis}] += 1e-3 * torch.randn(len(points)), or use couple."
        )
    return center, scale


def _stieltjes(
    marginal: Marginal, axis: int, center: Tensor, scale: Tensor, degree: int
) -> tuple[Tensor, int]:
    """The recurrence `(degree, 3)` of the orthonormal polynomials along `axis`, and how many
    values its rule has there.

    It works on values at quadrature nodes, since raw moments lose a digit with each degree.
    """
    nodes, weights = marginal.quadrature(2 * degree, [axis])
    u = (nodes[:, 0] - center) / scale
    held = u[weights > 0]
    distinct = len(held.unique())
    if distinct == 1:  # No polynomial has a norm on a single point, so the powers stand in.
        return u.new_tensor([1.0, 0.0, 0.0]).repeat(degree, 1), 1
    # Values that do not repeat are too few draws, and not the values of a discrete law.
    if not marginal.is_exact and distinct <= degree and len(held) < 2 * distinct:
        raise ValueError(
            f"The marginal has only {distinct} distinct values along axis {axis}, too few for "
            f"degree {degree}. Use a degree below {distinct}, or more points. If these are "
            "the atoms of a discrete law, give scipy.stats.rv_discrete(values=(atoms, masses))."
        )
    current = weights.sqrt()
    previous = torch.zeros_like(u)
    length = u.new_zeros(())
    rows = []
    for order in range(1, degree + 1):
        if order >= distinct:  # An orthogonal polynomial would vanish on the law, and have no unit.
            length = torch.zeros_like(length)
        following = u * current - length * previous
        shift = following @ current
        following = following - shift * current
        norm = following.norm()
        rows.append(torch.stack([1 / norm, -shift / norm, length / norm]))
        previous, current = current, following / norm
        length = norm
    return torch.stack(rows), distinct
