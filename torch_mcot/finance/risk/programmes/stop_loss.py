"""The least expected shortfall over couplings, by column generation at one threshold after another.

With the tail mass b, the shortfall of a sum S is the least `t + E (S - t)+ / b` over thresholds t.
For one t that is a linear programme. It is not convex in t, so each t needs its own lower bound.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from torch_mcot.finance.risk.laws.polyline import EPS
from torch_mcot.finance.risk.laws.portfolio import Group
from torch_mcot.finance.risk.plans import CellPlan, Maximum
from torch_mcot.finance.risk.programmes.columns import (
    MOST_NEW_COLUMNS,
    SMOOTHING,
    TupleProgramme,
    cell_edges,
)
from torch_mcot.finance.risk.programmes.fronts import Front

_MOST_THRESHOLDS = 2**16  # Where the sum has more values, the bound loses the step between these.
_WORTHWHILE = 1e-10  # The least reduced cost, in units of the laws' range, that makes a column.


def rounds(
    groups: Sequence[Group],
    mass: float,
    known: Maximum,
    offer: Callable[[CellPlan], object],
    seed: int,
) -> Iterator[tuple[float, float]]:
    """Offer plans, and yield a bound on minus the shortfall and the work so far after each round.

    Each cell counts as its mean, which by Jensen's inequality lowers every coupling's shortfall.
    The multipliers of each round bound `E (S - t)+` from below for all t at once, and the next
    threshold is the one whose bound is weakest.
    """
    edges = cell_edges([group.top.lower for group in groups], [np.inf] * len(groups))
    counts = [group.count for group in groups]
    own_means = [_least_means(*each) for each in zip(groups, edges, strict=True)]
    means = np.concatenate(own_means)
    programme = TupleProgramme(edges, counts, fills=True)
    random = np.random.default_rng(seed)
    programme.add_first(known.plan, random)
    firsts, lasts = _thresholds(own_means, counts, -known.attained)
    stop_losses = np.maximum(programme.capacities @ means - lasts, 0)
    is_solved = np.zeros(len(lasts), bool)
    unit = mass * max(known.spread, known.gap)
    shortfalls = firsts + stop_losses / mass
    place = int(shortfalls.argmin())
    best_potentials = mass * means
    best_bounds = np.full(len(lasts), -np.inf)
    while not is_solved[place]:
        threshold = lasts[place]
        solution = programme.solve(np.maximum(means[programme.tuples].sum(1) - threshold, 0) / unit)
        if solution is None:
            return
        weights, latest = solution[0], unit * solution[1]
        if (plan := programme.plan(weights)) is not None:
            offer(plan)
        for weight in SMOOTHING:
            potentials = weight * best_potentials + (1 - weight) * latest
            slots = random.permutation(sum(counts))
            front = programme.front(slots, -means, -potentials)
            rounding = 4 * EPS * len(slots) ** 2 * (np.abs(potentials).max() + abs(threshold))
            mean = programme.capacities @ potentials - rounding
            bounds = mean + _least_reduced_costs(front, lasts)
            if bounds[place] > best_bounds[place]:
                best_potentials = potentials
                best_bounds = bounds
            stop_losses = np.maximum(stop_losses, bounds)
            shortfalls = firsts + stop_losses / mass
            yield -float(shortfalls.min()), programme.work_done

            reduced = np.maximum(-front.values - threshold, 0) + front.prices
            points = reduced.argsort()[: 5 * MOST_NEW_COLUMNS]
            tuples = programme.numbered(slots, front.tuples(points))
            reduced = np.maximum(means[tuples].sum(1) - threshold, 0) - latest[tuples].sum(1)
            if programme.add(tuples[reduced < -_WORTHWHILE * unit][:MOST_NEW_COLUMNS]):
                break
        else:
            is_solved[place] = True
        if is_solved[place] or shortfalls[place] >= -known.attained - known.allowed_gap:
            place = int(shortfalls.argmin())


def _least_means(group: Group, edges: np.ndarray) -> np.ndarray:
    """A lower bound on the mean loss in each cell."""
    if group.top.is_discrete and len(edges) == len(group.top.lower.knots):
        return group.top.lower.firsts
    integrals = np.diff(group.top.least_integral(edges[:-1]))
    lowest = -group.bottom.upper.integral_to(1 - edges[-2:-1])
    return np.r_[integrals, lowest] / np.diff(edges)


def _thresholds(
    means: Sequence[np.ndarray], counts: Sequence[int], most: float
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of intervals that hold all sums up to `most`; single sums, if those are few."""
    least = sum(count * own.min() for own, count in zip(means, counts, strict=True))
    rises = np.zeros(1)
    for own in (own for own, count in zip(means, counts, strict=True) for _ in range(count)):
        if len(rises) * len(own) > 16 * _MOST_THRESHOLDS or len(rises) > _MOST_THRESHOLDS:
            grid = np.linspace(least, most, _MOST_THRESHOLDS)
            return grid[:-1], grid[1:]
        rises = np.unique(np.add.outer(own - own.min(), rises))
        rises = rises[rises <= max(most - least, 0) * (1 + 1e-9)]
    return least + rises, least + rises


def _least_reduced_costs(front: Front, thresholds: np.ndarray) -> np.ndarray:
    """For each threshold t, the least `(S - t)+` less the potentials, over all tuples."""
    sums, prices = -front.values[::-1], front.prices[::-1]
    num_below = sums.searchsorted(thresholds, "right")
    below = np.r_[np.inf, prices][num_below]
    above = np.r_[np.minimum.accumulate((sums + prices)[::-1])[::-1], np.inf][num_below]
    return np.minimum(below, above - thresholds)
