"""The lowest expected shortfall of a sum, as the maximum of its negative."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from torch_mcot.finance.risk.laws.polyline import EPS
from torch_mcot.finance.risk.laws.portfolio import Group, Tail
from torch_mcot.finance.risk.measures import quantile_of, shortfall_of
from torch_mcot.finance.risk.plans import CellPlan, Maximum
from torch_mcot.finance.risk.programmes import stop_loss
from torch_mcot.finance.risk.search import Evaluation, Search
from torch_mcot.finance.risk.share_bounds import ConvolutionBound, ShareBound, UnionBound

_SLIVER = 8 * EPS  # Of a tail mass. An atom that reaches no further into a cell is not in it.
_EXPLICIT_CELLS = 2**19  # In a plan that needs no search. More are sharper, and slower to evaluate.
_EXPLICIT_DEPTH = 1e-6  # Of the tail's mass: the outermost cell of that plan. Less wastes rows.


class Cells(NamedTuple):
    """Bounds on the losses in each cell of a law.

    Attributes:
        excess: If the law is unbounded, its first cell is capped, and this is the mean that is cut.
    """

    lows: np.ndarray
    means: np.ndarray
    highs: np.ndarray
    excess: float


class ShortfallSearch(Search):
    """Narrows the bracket on minus the lowest expected shortfall at `level`."""

    def __init__(self, groups: Sequence[Group], level: float, known: Maximum, seed: int) -> None:
        super().__init__([Tail(group.count, group.top) for group in groups], known, seed)
        self._groups = groups
        self._level = level
        self._mass = 1 - level
        self.coarsest_row = self._mass / 16
        least, _, most = comonotone_shortfall(groups, level)
        known.offer_plan(-most, None)
        heavy_above = [slot for g in groups if math.isinf(g.top.excess) for slot in g.slots]
        heavy_below = [s for g in groups if math.isinf(g.bottom.upper.firsts[0]) for s in g.slots]
        self._has_means = math.isfinite(most) and not heavy_below
        self._least_mean = -math.inf
        if self._has_means:
            self._least_mean = sum(group.count * _least_mean(group) for group in groups)
        known.offer_bound(-self._least_mean)
        # Only a gain without a mean, in another slot, can offset a loss without one.
        if sum(self.counts) == 1 or any(set(heavy_below) <= {slot} for slot in heavy_above):
            known.offer_bound(-least)

    def evaluate(self, plan: CellPlan) -> Evaluation:
        cells = [_cells(*each) for each in zip(self._groups, plan.edges, strict=True)]
        lows = plan.row_sums([own.lows for own in cells])
        means = plan.row_sums([own.means for own in cells])
        highs = plan.row_sums([own.highs for own in cells])
        # Of all laws in a row's range with its mean, that on the two ends has the most shortfall.
        at_high = np.nan_to_num((means - lows) / (highs - lows), nan=1.0).clip(0, 1)
        values = np.r_[highs, np.where(np.isfinite(lows), lows, highs)]
        weights = np.r_[plan.weights * at_high, plan.weights * (1 - at_high)]
        excess = sum(count * own.excess for count, own in zip(self.counts, cells, strict=True))
        shortfall = shortfall_of(values, weights, self._level) + excess / self._mass
        # Wide rows are split first, and those that cannot reach the tail last.
        is_near = highs >= quantile_of(values, weights, self._level)
        widths = np.where(is_near, 1, 1e-9) * (highs - lows)
        for group, own in zip(self._groups, plan.cells, strict=True):
            widths[(own == 0).any(0) & group.top.is_unbounded] = math.inf
        return Evaluation(-shortfall - self._rounding(shortfall), widths)

    def headroom(self, evaluation: Evaluation, rows: np.ndarray) -> float:
        return math.inf

    def _rounding(self, shortfall: float) -> float:
        return EPS * (sum(self.counts) + 64) * (abs(shortfall) + self.known.spread)

    def offer_bound(self, value: float) -> None:
        self.known.offer_bound(value + self._rounding(value))

    def solve_pair(self) -> None:
        pair = self._groups[0], self._groups[-1]
        halves = [_opposed_half(*pair), _opposed_half(*pair[::-1])]
        widths, least, firsts, lasts = np.concatenate(halves, axis=1)
        # Along a line the sum is uniform: between its mean and its two ends in convex order.
        if np.isfinite(firsts).all():
            most = shortfall_of(np.r_[firsts, lasts], np.r_[widths, widths] / 2, self._level)
            self.known.offer_plan(-most - self._rounding(most), CellPlan.opposed(self.counts))
        self.offer_bound(-shortfall_of(least, widths, self._level))

    def share_bounds(self) -> list[ShareBound]:
        negated = [group.bottom for group in self._groups]
        bounds: list[ShareBound] = [ConvolutionBound(negated, self.counts, self._mass)]
        if self._has_means:
            bounds.append(UnionBound(self._groups, self._mass, self._least_mean))
        return bounds

    def explicit_plans(self) -> Iterator[CellPlan]:
        """The widest loss against all others, which is best if it outweighs them together."""
        depth = math.log(_EXPLICIT_DEPTH * self._mass)
        logits = np.linspace(depth, 0, 2 + _EXPLICIT_CELLS // (2 * sum(self.counts)))
        # Rounding them as their mirror images are rounded makes the edges exactly symmetric.
        half = 1 - (1 - np.r_[0.0, expit(logits)])
        masses = np.array([self._mass / 2, 1 - self._mass / 2])
        widest = np.argmax([np.ptp(group.top.lower.at(masses)) for group in self._groups])
        yield CellPlan.one_against_all(self.counts, int(widest), np.union1d(half, 1 - half))

    def cell_values(self, edges: list[np.ndarray]) -> tuple[list[np.ndarray], float]:
        values = []
        slicing_error = 0.0
        for group, own in zip(self._groups, edges, strict=True):
            highs = group.top.upper.at(own[:-1] * (1 + _SLIVER))
            first_mean = float(group.top.upper.integral_to(own[1:2])[0] / own[1])
            # A huge largest value would take the digits of the running sums.
            highs[0] = first_mean if math.isfinite(first_mean) else highs[1]
            spread = min(highs[0] - highs[-1], 8 * (abs(self.known.attained) + self.known.spread))
            slicing_error += group.count * own[1] * spread
            values.append(highs)
        return values, slicing_error

    def score(self, sums: np.ndarray, weight: float) -> float:
        share = min(self._mass / (weight * len(sums)), 1.0)
        if share == 1:  # These rows cannot fill the tail. Their mean is fixed, so judge half.
            share = 0.5
        return -shortfall_of(sums, np.full(len(sums), 1 / len(sums)), 1 - share)

    def is_enough(self, score: float, plan: CellPlan) -> bool:
        is_whole = plan.weights[0] == plan.weights[-1]
        return is_whole and self.known.bound - score <= self.known.allowed_gap / 2

    def programme_rounds(self) -> Iterator[tuple[float, float]]:
        if self._has_means:
            yield from stop_loss.rounds(
                self._groups, self._mass, self.known, self.offer_plan, self.seed
            )


def comonotone_shortfall(groups: Sequence[Group], level: float) -> tuple[float, float, float]:
    """The sum of the laws' own shortfalls: a lower bound, an estimate and an upper bound."""
    parts = np.array([group.count * np.array(group.top.tail_mean(1 - level)) for group in groups])
    least, estimate, most = parts.sum(0).tolist()
    rounding = EPS * (len(groups) + 64) * float(np.nan_to_num(np.abs(parts[:, 0]), posinf=0).sum())
    return least - rounding, estimate, most + rounding


def _least_mean(group: Group) -> float:
    half = np.array([0.5])
    return float((group.top.least_integral(half) - group.bottom.upper.integral_to(half))[0])


def _cells(group: Group, edges: np.ndarray) -> Cells:
    top = group.top
    lows = top.lower.at(edges[1:] * (1 - _SLIVER), "left")
    highs = top.upper.at(edges[:-1] * (1 + _SLIVER))
    means = np.diff(top.upper.integral_to(edges)) / np.diff(edges)
    excess = 0.0
    if top.is_unbounded:
        excess = float((means[0] - lows[0]) * edges[1])
        means[0] = highs[0] = lows[0]
    if group.bottom.is_unbounded:
        lows[-1] = -math.inf
    return Cells(lows, means, highs, excess)


def _opposed_half(high: Group, low: Group) -> np.ndarray:
    """The sum where the upper half of one law meets the lower half of the other, in cells.

    Returns:
        Rows with the cells' widths, a lower bound on each cell's mean, and the first and last
        values of a line above the sum.
    """
    top, negated = high.top, low.bottom
    knots = np.union1d(top.lower.knots, negated.lower.knots)
    edges = np.r_[knots[knots < 0.5], 0.5]
    widths = np.diff(edges)
    least = np.mean(top.lower.on_cells(edges), 0) - np.mean(negated.upper.on_cells(edges), 0)
    least[0] += top.excess / widths[0] if math.isfinite(top.excess) else 0.0
    ends = np.array(top.upper.on_cells(edges)) - np.array(negated.lower.on_cells(edges))
    return np.array([widths, least, *ends])
