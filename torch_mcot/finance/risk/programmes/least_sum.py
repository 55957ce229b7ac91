"""The largest least sum over couplings, by bisection on a target, and column generation."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from torch_mcot.finance.risk.laws.polyline import EPS
from torch_mcot.finance.risk.laws.portfolio import Tail
from torch_mcot.finance.risk.plans import CellPlan, Maximum
from torch_mcot.finance.risk.programmes.columns import MOST_NEW_COLUMNS, TupleProgramme, cell_edges

_WORTHWHILE = 1e-10  # The least reduced cost for which a tuple becomes a column.


def rounds(
    tails: Sequence[Tail],
    ceilings: Sequence[float],
    known: Maximum,
    offer: Callable[[CellPlan], object],
    seed: int,
) -> Iterator[tuple[float, float]]:
    """Offer plans, and yield a bound and the work so far after each round.

    The programme gives as much probability as it can to tuples that reach the target. If that is
    all, they are a coupling. Its multipliers are prices of the cells, whose mean is the same in
    every coupling. So some tuple of any coupling costs at most that mean, and the largest sum
    that can be had at this price is a bound.

    Args:
        ceilings: For each group, a value with which any tuple reaches the bound that is `known`.
    """
    edges = cell_edges([tail.law.lower for tail in tails], ceilings)
    counts = [tail.count for tail in tails]
    highs, slicing_error = _highs(tails, edges, ceilings)
    if slicing_error > known.gap:
        return
    programme = TupleProgramme(edges, counts, fills=False)
    programme.add(programme.comonotone_tuples())
    random = np.random.default_rng(seed)
    rounding = EPS * sum(counts) ** 2 * np.abs(highs).max()
    low, high = known.attained, known.bound
    while high - low > max(known.allowed_gap, slicing_error) / 4 + 4 * rounding:
        target = (low + high) / 2
        sums = highs[programme.tuples].sum(1)
        solution = programme.solve(np.where(sums >= target, -1.0, 1.0))
        if solution is None:
            return
        weights, prices = solution[0], -solution[1]
        if (plan := programme.plan(weights * (sums >= target))) is not None:
            offer(plan)
            low = max(target, known.attained)
            yield known.bound, programme.work_done
            continue
        bound, tuples = _priced(programme, highs, prices, target, random.permutation(sum(counts)))
        has_grown = programme.add(tuples[highs[tuples].sum(1) >= target])
        yield bound + rounding, programme.work_done
        if known.bound < target or not has_grown:
            high = min(target, known.bound)


def _highs(
    tails: Sequence[Tail], edges: list[np.ndarray], ceilings: Sequence[float]
) -> tuple[np.ndarray, float]:
    """The largest value in each cell, and the mean by which a tuple's sum is above its least."""
    highs = []
    error = 0.0
    for tail, own, ceiling in zip(tails, edges, ceilings, strict=True):
        values = np.minimum(tail.law.upper.at(own[:-1]), ceiling)
        if tail.law.is_unbounded:
            values[0] = ceiling
        lows = np.minimum(tail.law.lower.at(own[1:], "left"), ceiling)
        error += tail.count * float(np.diff(own) @ (values - lows))
        highs.append(values)
    return np.concatenate(highs), error


def _priced(
    programme: TupleProgramme,
    values: np.ndarray,
    prices: np.ndarray,
    target: float,
    slots: np.ndarray,
) -> tuple[float, np.ndarray]:
    """The bound from `prices`, and cheap tuples that reach `target`, from two halves of `slots`."""
    left, right = (programme.front(half, values, prices) for half in np.array_split(slots, 2))
    mean_price = programme.capacities @ prices
    mean_price += 4 * EPS * (len(prices) + len(slots)) * (programme.capacities @ np.abs(prices))
    mean_price += 4 * EPS * len(slots) * np.abs(prices).max()
    dearest = right.prices.searchsorted(mean_price - left.prices, "right") - 1
    bound = (left.values + right.values[dearest])[dearest >= 0].max()

    partners = right.values.searchsorted(target - left.values)
    points = np.flatnonzero(partners < len(right.values))
    totals = left.prices[points] + right.prices[partners[points]]
    order = totals.argsort()[:MOST_NEW_COLUMNS]
    points = points[order[totals[order] < 1 - _WORTHWHILE]]
    cells = np.concatenate([left.tuples(points), right.tuples(partners[points])], axis=1)
    return float(bound), programme.numbered(slots, cells)
