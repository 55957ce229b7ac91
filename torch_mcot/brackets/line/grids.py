"""A law on the line as a fine grid, with a rule for the means of splines whose knots are on it."""

from dataclasses import dataclass

import numpy as np
import torch

from torch_mcot.marginals import Marginal, Samples
from torch_mcot.marginals.distributions.multivariate import Approximate

_LEAST_TAIL = 1e-40  # The mass that a grid leaves out at each end. Less would overflow more costs.

# The masses below the points of half a grid. More points make the means more exact, and each costs
# five quantiles.
_LEVELS = np.r_[
    np.geomspace(_LEAST_TAIL, 1e-6, 272, endpoint=False),
    np.geomspace(1e-6, 1 / 32, 640, endpoint=False),
    np.linspace(1 / 32, 1 / 2, 1281),
]
_QUARTERS = np.linspace(0, 1, 5)
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
_SIMPSON = np.array([1, 4, 2, 4, 1]) / 12
_MOST_SPLITS = 12  # Of a panel into quarters. More would find the edges of a gap more exactly.
_UNEVEN = 2.0  # A panel is split if one quarter is so much wider than another. Less splits more.
_DEGREES = (1500, 700)  # Of the two rules of a law without quantiles. Higher ones are slow.


@dataclass(frozen=True)
class Grid:
    """What the lower bound needs from one law.

    Attributes:
        points: The places `(G,)` at which a knot may be, rising, from end to end of the support.
        below: The mass `(G,)` up to each point, with that of the point itself.
        above: The mass `(G,)` from each point on, likewise.
        nodes: The rising nodes `(Q,)` of a rule, with its `weights (Q,)`.
        errors: The difference `(Q,)` of those weights from a coarser rule's.
        is_discrete: Whether the nodes are the law's atoms, and it has no other points.
        extra_levels: The tail masses at which it was given points, beside those of every grid.
            None if it does not come from quantiles, and so can take no more.
    """

    points: np.ndarray
    below: np.ndarray
    above: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    errors: np.ndarray
    is_discrete: bool = False
    extra_levels: np.ndarray | None = None

    def inner_range(self, mass: float) -> tuple[int, int]:
        """The indices of two points, beyond each of which lies at most `mass`."""
        if self.is_discrete and len(self.points) == len(self.nodes):
            first = np.searchsorted(self.below, mass, side="right")
            last = np.searchsorted(-self.above, -mass) - 1
            return int(first), int(last)
        first = np.searchsorted(self.below, mass, side="right") - 1
        last = np.searchsorted(-self.above, -mass)
        return max(int(first), 0), min(int(last), len(self.points) - 1)

    def indices_of(self, points: np.ndarray) -> np.ndarray:
        """The distinct indices of the first grid points from `points` on."""
        return np.unique(np.searchsorted(self.points, points).clip(max=len(self.points) - 1))

    def at_levels(self, levels: np.ndarray) -> np.ndarray:
        """Points of the support that are near the quantiles at `levels`."""
        if self.is_discrete:
            return self.points[np.searchsorted(self.below, levels).clip(max=len(self.points) - 1)]
        return np.interp(levels, self.below, self.points)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The nearest atoms of a discrete law, and for any other law the `points` themselves."""
        if not self.is_discrete:
            return points
        right = np.searchsorted(self.nodes, points).clip(max=len(self.nodes) - 1)
        lower = self.nodes[(right - 1).clip(min=0)]
        upper = self.nodes[right]
        return np.where(points - lower < upper - points, lower, upper)


def grid_of(law: Marginal, extra_levels: np.ndarray | None = None) -> Grid:
    """The grid of a `law` on the line: from its atoms, its quantiles, or else its quadrature."""
    if isinstance(law, Samples):
        rule = law.points, law.weights
        return _from_rules(rule, rule, is_discrete=True)
    try:
        return _from_quantiles(law, np.zeros(0) if extra_levels is None else extra_levels)
    except NotImplementedError:
        fine, coarse = (law.rule_for_functions(degree) for degree in _DEGREES)
        if isinstance(law, Approximate):  # Its rule is the same at every degree.
            coarse = law.approximate_rule(len(fine[1]) // 16)
        return _from_rules(fine, coarse, is_discrete=False)


def _from_rules(
    fine: tuple[torch.Tensor, torch.Tensor],
    coarse: tuple[torch.Tensor, torch.Tensor],
    is_discrete: bool,
) -> Grid:
    nodes, places = np.unique(torch.cat([fine[0], coarse[0]])[:, 0].numpy(), return_inverse=True)
    weights = np.bincount(places[: len(fine[1])], fine[1].numpy(), len(nodes))
    errors = weights - np.bincount(places[len(fine[1]) :], coarse[1].numpy(), len(nodes))
    below = weights.cumsum()
    above = weights[::-1].cumsum()[::-1]
    kept = np.arange(len(nodes))
    if len(nodes) > 2 * len(_LEVELS):
        lower = np.searchsorted(below, _LEVELS)
        upper = np.searchsorted(-above, -_LEVELS, side="right") - 1
        kept = np.unique(np.r_[lower, upper])
    return Grid(nodes[kept], below[kept], above[kept], nodes, weights, errors, is_discrete)


def _from_quantiles(law: Marginal, extra_levels: np.ndarray) -> Grid:
    levels = np.union1d(_LEVELS, extra_levels)
    lower_levels, lower = _panels(law, levels, is_upper=False)
    upper_levels, upper = _panels(law, levels, is_upper=True)
    table = np.concatenate([lower, upper[::-1, ::-1]])
    masses = np.r_[np.ptp(lower_levels, axis=1), np.ptp(upper_levels, axis=1)[::-1]]
    nodes = np.maximum.accumulate(table.ravel())
    weights = np.outer(masses, _BOOLE).ravel()
    errors = np.outer(masses, _BOOLE - _SIMPSON).ravel()
    edges = np.r_[nodes[:: len(_QUARTERS)], nodes[-1]]
    below = lower_levels[0, 0] + np.r_[0, masses.cumsum()]
    above = upper_levels[0, 0] + np.r_[masses[::-1].cumsum()[::-1], 0]
    points, first, counts = np.unique(edges, return_index=True, return_counts=True)
    last = first + counts - 1
    return Grid(points, below[last], above[first], nodes, weights, errors, False, extra_levels)


def _panels(law: Marginal, edges: np.ndarray, is_upper: bool) -> tuple[np.ndarray, np.ndarray]:
    """Tail masses `(P, 5)` at the quarters of panels from one end to the median, and their points.

    Panels are split where the quantile function jumps or turns sharply, as at a gap in the support.
    """
    quantile = law.upper_quantile if is_upper else law.quantile
    starts = edges[:-1]
    widths = np.diff(edges)
    all_levels, all_points = [], []
    for splits_left in reversed(range(_MOST_SPLITS + 1)):
        levels = starts[:, None] + widths[:, None] * _QUARTERS
        points = quantile(torch.from_numpy(levels)).numpy()
        is_finite = np.isfinite(points).all(1)
        levels = levels[is_finite]
        points = points[is_finite]
        steps = np.abs(np.diff(points))
        is_split = steps.max(1) > _UNEVEN * steps.min(1) + 1e-9 * np.abs(points).max(1)
        # Elsewhere the steps are the quantile function's rounding, or hold too little to matter.
        is_split &= (levels[:, 0] > 1e-8) & (splits_left > 0) & (is_split.sum() < len(_LEVELS))
        all_levels.append(levels[~is_split])
        all_points.append(points[~is_split])
        if not is_split.any():
            break
        starts = levels[is_split, :-1].ravel()
        widths = np.diff(levels[is_split]).ravel()
    levels = np.concatenate(all_levels)
    order = levels[:, 0].argsort()
    return levels[order], np.concatenate(all_points)[order]
