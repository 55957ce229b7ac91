"""Lower convex envelopes of many functions on the same points, each at one place.

The envelope at x is the least mean of the function over all laws on the points whose mean is x.
That is a linear programme with d + 1 rows, and one simplex method solves all of them together.
"""

from typing import NamedTuple

import numpy as np

_LEAST_PIVOT = 1e-9  # A smaller one comes from rounding, and would make the basis singular.
_TIE_BREAK = 1e-14  # Added to the weights, it lets the largest pivot win among degenerate ones.
_PIVOTS_PER_ROW = 20  # Far more than are needed. The limit only ends cycles.
_ROUNDING = 16 * np.finfo(float).eps


class Envelopes(NamedTuple):
    """For each of L functions, a plane below it on all points, and the law that touches it.

    Attributes:
        heights: The plane's value `(L,)` at the function's place.
        slopes: Its gradient `(L, d)`.
        bases: The points `(L, d + 1)` of the law. An index beyond the points stands for none.
        weights: Their masses.
    """

    heights: np.ndarray
    slopes: np.ndarray
    bases: np.ndarray
    weights: np.ndarray


def envelopes(
    values: np.ndarray,
    points: np.ndarray,
    places: np.ndarray,
    steepest: float,
    slack: float,
    bases: np.ndarray | None = None,
) -> Envelopes:
    """The envelopes of `values (L, n)` on `points (n, d)`, at `places (L, d)`.

    Args:
        steepest: The largest slope along an axis. It is the price at which a law may miss its mean,
            so a place outside the points' hull has an answer too.
        slack: By how much a height may be too low.
        bases: Those of an earlier call with the same points and places, to start from.
    """
    count, dim = places.shape
    # After the points come 2 d columns that miss the mean: upwards, and then downwards.
    misses = np.c_[np.r_[np.eye(dim), -np.eye(dim)], np.zeros(2 * dim)]
    columns = np.r_[np.c_[points, np.ones(len(points))], misses]
    costs = np.hstack([values, np.full((count, 2 * dim), steepest)])
    targets = np.c_[places, np.ones(count)]
    if bases is None:
        lowest = values.argmin(1)
        bases = np.c_[len(points) + np.arange(dim) + dim * (places < points[lowest]), lowest]
    found = Envelopes(np.empty(count), np.empty((count, dim)), bases.copy(), np.empty(bases.shape))

    active = np.arange(count)
    for pivots_left in reversed(range(_PIVOTS_PER_ROW * (dim + 1))):
        lines = np.arange(len(active))
        bases = found.bases[active]
        inverses = _inverses(columns[bases])
        basic_costs = np.take_along_axis(costs, bases, 1)
        planes = np.einsum("lrb,lb->lr", inverses, basic_costs)
        weights = np.einsum("lrb,lr->lb", inverses, targets[active])
        reduced = costs - planes @ columns.T
        entering = reduced.argmin(1)
        least = reduced[lines, entering]
        # Lowering the plane by its largest excess keeps it below the function, optimal or not.
        found.heights[active] = np.einsum("lr,lr->l", planes, targets[active]) + least
        found.slopes[active] = planes[:, :-1]
        found.weights[active] = weights
        goes_on = least < -slack - _ROUNDING * abs(planes).sum(1)
        if not (goes_on.any() and pivots_left):
            break
        active, costs, entering = active[goes_on], costs[goes_on], entering[goes_on]
        pivots = np.einsum("lrb,lr->lb", inverses[goes_on], columns[entering])
        ratios = (weights[goes_on].clip(0) + _TIE_BREAK) / pivots.clip(_LEAST_PIVOT)
        leaving = np.where(pivots > _LEAST_PIVOT, ratios, np.inf).argmin(1)
        found.bases[active, leaving] = entering
    return found


def _inverses(matrices: np.ndarray) -> np.ndarray:
    """Those of `(L, k, k)`. For 2 by 2, the formula is several times quicker than LAPACK."""
    if matrices.shape[1] != 2:
        return np.linalg.inv(matrices)
    a, b, c, d = matrices.reshape(-1, 4).T
    return (np.stack([d, -b, -c, a], 1) / (a * d - b * c)[:, None]).reshape(-1, 2, 2)
