"""The search for the shares and the width that make a `ShareBound` least.

Any shares give a bound, so a search that misses the best ones only costs sharpness.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from torch_mcot.finance.risk.laws.polyline import EPS
from torch_mcot.finance.risk.share_bounds import ShareBound
from torch_mcot.running import budget

_WIDTHS_TRIED = 49  # At first, evenly in their logit.
_MOST_LEADERS = 3  # Laws that are tried with a larger share than all others. Each costs a search.
_MOST_EVALUATIONS = 200  # In one descent. Smooth laws need far fewer, and steps gain little more.
_GRID = 96  # Shares of each kind that a search on a grid tries. More are sharper, and slower.
_ZOOMS = 4  # On the best width of a search on a grid. Each is four times finer.


class Shares(NamedTuple):
    """An argument of a bound: `counts[i]` slots of `groups[i]` each have `fractions[i]`.

    The fractions are rescaled, so that the shares have the total that the `width` asks for.
    """

    groups: np.ndarray
    counts: np.ndarray
    fractions: np.ndarray
    width: float

    @classmethod
    def with_leader(
        cls, counts: np.ndarray, fractions: np.ndarray, leader: int, lead: float, width: float
    ) -> "Shares":
        """A fraction for each group, and `lead` more for one slot of the group `leader`."""
        groups = np.arange(len(counts))
        counts = np.r_[counts - (groups == leader), 1]
        fractions = np.r_[fractions, fractions[leader] + lead]
        return cls(
            np.r_[groups, leader][counts > 0], counts[counts > 0], fractions[counts > 0], width
        )

    def of_slots(self, bound: ShareBound) -> np.ndarray:
        """The shares themselves. Their rounded total is never too large."""
        total = bound.total(np.float64(self.width))[0]
        return self.fractions * (total * (1 - 4 * EPS) / math.fsum(self.counts * self.fractions))

    def terms(self, bound: ShareBound) -> np.ndarray:
        """The terms and their derivatives, `(3, len(groups))`."""
        pairs = zip(self.groups, self.of_slots(bound), strict=True)
        return np.array([bound.term(*each, np.float64(self.width)) for each in pairs]).T

    def proved(self, bound: ShareBound) -> float:
        """The value of the bound, rounding included."""
        pairs = zip(self.groups, self.of_slots(bound), strict=True)
        terms = self.terms(bound)[0] + [bound.rounding(*each, self.width) for each in pairs]
        value = float(bound.value(self.counts @ terms, np.float64(self.width))[0])
        return math.inf if math.isnan(value) else value


def equal_shares(bound: ShareBound) -> Shares:
    """The same share for all slots, at the best of a few widths."""
    groups = np.arange(len(bound.counts))
    widths = _widths_to_try(bound)
    shares = bound.total(widths)[0] / bound.counts.sum()
    terms = sum(
        bound.counts[group] * bound.term(group, shares, widths)[0] for group in groups.tolist()
    )
    best = _or_infinite(bound.value(terms, widths)[0]).argmin()
    return Shares(groups, bound.counts, np.ones(len(groups)), widths[best])


def searches(bound: ShareBound, precision: float) -> Iterator[Shares]:
    """What several searches find, each to about `precision`, with the most promising first.

    Equal shares are the start for convex quantiles, and one leading slot for concave ones. A grid
    finds the steps of discrete laws, which a descent cannot see.
    """
    yield _descend(bound, equal_shares(bound), precision)
    yield from _with_leaders(bound, others=0.0)
    for start in _with_leaders(bound, others=1e-2):
        yield _descend(bound, start, precision)
    yield (start := _best_on_grid(bound))
    yield _descend(bound, start, precision)


def _widths_to_try(bound: ShareBound) -> np.ndarray:
    ends = logit(np.array(bound.widths))
    return expit(np.linspace(ends[0], ends[1], _WIDTHS_TRIED)).clip(*bound.widths)


def _or_infinite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), np.inf, values)


def _with_leaders(bound: ShareBound, others: float) -> Iterator[Shares]:
    """The best ways to spread the fraction `others` over all slots, and give one slot the rest."""
    widths = _widths_to_try(bound)
    little = others / bound.counts.sum()
    shares = np.outer([little, little + 1 - others], bound.total(widths)[0])
    terms = [bound.term(g, shares, np.array([widths] * 2))[0] for g in range(len(bound.counts))]
    following, leading = np.stack(terms, axis=1)
    sums = bound.counts @ following + leading - following
    values = _or_infinite(np.array([bound.value(each, widths)[0] for each in sums]))
    fractions = np.full(len(terms), little)
    for leader in values.min(1).argsort()[:_MOST_LEADERS]:
        width = widths[values[leader].argmin()]
        yield Shares.with_leader(bound.counts, fractions, leader, 1 - others, width)


def _best_on_grid(bound: ShareBound) -> Shares:
    """The best of `_allocated` over a grid of widths, which zooms in on it."""
    widths = _widths_to_try(bound)
    for _ in range(_ZOOMS + 1):
        found = [_allocated(bound, width) for width in widths]
        best = int(np.argmin([value for value, _ in found]))
        ends = logit(widths[[max(best - 1, 0), min(best + 1, len(widths) - 1)]])
        widths = expit(np.linspace(ends[0], ends[1], 9)).clip(*bound.widths)
    return found[best][1]


def _allocated(bound: ShareBound, width: float) -> tuple[float, Shares]:
    """The bound and the shares, if each slot buys its share on a grid at one common price.

    The price is the least at which there is enough for all. One slot gets what is left.
    """
    budget.current().check()
    counts = bound.counts
    groups = np.arange(len(counts))
    total = float(bound.total(np.float64(width))[0])
    common = total * np.r_[np.linspace(0, 1, _GRID), np.geomspace(1e-8, 1, _GRID)]
    grids = []
    for knots in bound.knots:
        places = np.geomspace(1, knots.searchsorted(total) + 1, _GRID).astype(int) - 1
        grids.append(np.r_[common, np.minimum(knots[places] + 64 * EPS * total, total)])
    grid = np.array(grids)
    terms = np.array(
        [bound.term(g, grid[g], np.full(grid.shape[1], width))[0] for g in groups.tolist()]
    )
    sign = np.sign(bound.value(np.float64(0), np.float64(width))[1])
    costs = _or_infinite(sign * terms)
    cheap, dear = -120.0, 120.0  # The logarithms of two prices, between which to bisect.
    for _ in range(24):
        middle = (cheap + dear) / 2
        demand = counts @ grid[groups, (costs + math.exp(middle) * grid).argmin(1)]
        cheap, dear = (middle, dear) if demand > total else (cheap, middle)
    chosen = (costs + math.exp(dear) * grid).argmin(1)
    shares, terms = grid[groups, chosen], terms[groups, chosen]
    rest = max(total - counts @ shares, 0.0)
    leading = np.array(
        [bound.term(g, shares[g] + rest, np.float64(width))[0] for g in groups.tolist()]
    )
    leader = int(_or_infinite(sign * (leading - terms)).argmin())
    value = bound.value(counts @ terms + leading[leader] - terms[leader], np.float64(width))[0]
    return float(_or_infinite(value)), Shares.with_leader(counts, shares, leader, rest, width)


def _descend(bound: ShareBound, start: Shares, precision: float) -> Shares:
    """L-BFGS on the logit of the width, and on the logarithms of the fractions."""
    counts = start.counts
    least, most = bound.widths

    def unpacked(point: np.ndarray) -> Shares:
        weights = np.exp(point[1:] - point[1:].max())
        width = least + (most - least) * expit(point[0])
        return Shares(start.groups, counts, weights / (counts @ weights), width)

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        budget.current().check()
        shares = unpacked(point)
        width = np.float64(shares.width)
        total, total_slope = bound.total(width)
        terms, by_share, by_width = shares.terms(bound)
        value, by_terms, directly = bound.value(counts @ terms, width)
        mean_slope = (counts * shares.fractions) @ by_share
        slope = directly + by_terms * (counts @ by_width + total_slope * mean_slope)
        slopes = by_terms * total * counts * shares.fractions * (by_share - mean_slope)
        return value, np.r_[slope * (width - least) * expit(-point[0]), slopes]

    def scaled(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(point)
        if not np.isfinite(value + gradient.sum()):
            return 1e30, np.zeros(len(point))
        return (value - first) / precision, gradient / precision

    along = np.clip((start.width - least) / ((most - least) or 1.0), 1e-16, 1 - 1e-13)
    fractions = np.maximum(start.fractions / start.fractions.max(), 1e-16)
    point = np.r_[logit(along), np.log(fractions)]
    first = objective(point)[0]
    if not (math.isfinite(first) and precision > 0):
        return start
    options = {"maxfun": _MOST_EVALUATIONS, "ftol": 1e-9, "gtol": 1e-2}
    return unpacked(minimize(scaled, point, jac=True, method="L-BFGS-B", options=options).x)
