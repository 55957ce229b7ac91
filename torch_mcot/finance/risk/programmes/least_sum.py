"""The largest least sum over couplings, by bisection on a target, and column generation."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from torch_mcot.finance.risk.laws.polyline import EPS
from torch_mcot.finance.risk.laws.portfolio import Tail
from torch_mcot.finance.risk.plans import CellPlan, Maximum
from torch_mcot.finance.risk.programmes.columns import (
    MOST_NEW_COLUMNS,
    SMOOTHING,
    TupleProgramme,
    cell_edges,
)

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
    highs = np.concatenate([_highs(*each) for each in zip(tails, edges, ceilings, strict=True)])
    programme = TupleProgramme(edges, counts, fills=False)
    pairs = zip(tails, edges, strict=True)
    lows = np.concatenate([tail.law.lower.at(own[1:], "left") for tail, own in pairs])
    slicing_error = programme.capacities @ np.maximum(highs - lows, 0)
    if slicing_error > known.gap:
        return
    random = np.random.default_rng(seed)
    programme.add_first(known.plan, random)
    rounding = EPS * sum(counts) ** 2 * np.abs(highs).max()
    low, high = known.attained, known.bound
    # At first the best prices are the values, which give the bound by the mean.
    floors = [tail.law.lower.lasts[-1] for tail in tails]
    rises = highs - np.repeat(floors, [len(own) - 1 for own in edges])
    best_prices = rises / (programme.capacities @ rises)
    best_reach = 0.0
    while high - low > max(known.allowed_gap, slicing_error) / 4 + 4 * rounding:
        target = (low + high) / 2
        sums = highs[programme.tuples].sum(1)
        solution = programme.solve(np.where(sums >= target, -1.0, 1.0))
        if solution is None:
            return
        weights, latest = solution[0], -solution[1]
        if (plan := programme.plan(weights * (sums >= target))) is not None:
            offer(plan)
            low = max(target, known.attained)
            best_reach = 0.0
            yield known.bound, programme.work_done
            continue
        for weight in SMOOTHING:
            prices = weight * best_prices + (1 - weight) * latest
            bound, tuples, least_price = _priced(programme, highs, prices, target, random)
            yield bound + rounding, programme.work_done
            if (reach := least_price / (programme.capacities @ prices)) > best_reach:
                best_prices = prices / least_price
                best_reach = reach
            tuples = tuples[highs[tuples].sum(1) >= target]
            is_cheap = latest[tuples].sum(1) < 1 - _WORTHWHILE
            if has_grown := programme.add(tuples[is_cheap][:MOST_NEW_COLUMNS]):
                break
        if known.bound < target or not has_grown:
            high = min(target, known.bound)
            best_reach = 0.0


def _highs(tail: Tail, edges: np.ndarray, ceiling: float) -> np.ndarray:
    """The largest value in each cell, so far as it can be of use."""
    highs = np.minimum(tail.law.upper.at(edges[:-1]), ceiling)
    if tail.law.is_unbounded:
        highs[0] = ceiling
    return highs


def _priced(
    programme: TupleProgramme,
    values: np.ndarray,
    prices: np.ndarray,
    target: float,
    random: np.random.Generator,
) -> tuple[float, np.ndarray, float]:
    """The bound from `prices`, the cheapest tuples that reach `target`, and the least such price.

    The slots are halved at random, and each point on one half's front seeks a partner on the other.
    """
    slots = random.permutation(programme.tuples.shape[1])
    left, right = (programme.front(half, values, prices) for half in np.array_split(slots, 2))
    mean_price = programme.capacities @ prices
    mean_price += 4 * EPS * (len(prices) + len(slots)) * (programme.capacities @ np.abs(prices))
    mean_price += 4 * EPS * len(slots) * np.abs(prices).max()
    dearest = right.prices.searchsorted(mean_price - left.prices, "right") - 1
    bound = (left.values + right.values[dearest])[dearest >= 0].max()

    partners = right.values.searchsorted(target - left.values)
    points = np.flatnonzero(partners < len(right.values))
    totals = left.prices[points] + right.prices[partners[points]]
    points = points[totals.argsort()[: 5 * MOST_NEW_COLUMNS]]
    cells = np.concatenate([left.tuples(points), right.tuples(partners[points])], axis=1)
    return float(bound), programme.numbered(slots, cells), float(totals.min(initial=1.0))
