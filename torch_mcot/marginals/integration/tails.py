"""Which moments a weighted set of points on the line can stand for, and which points they need."""

import bisect
import math

import numpy as np
from scipy.special import logsumexp

_HIGHEST_TESTED = 128  # A law that has this moment counts as having all.
_NEGLIGIBLE = 1e-18  # Of a moment. Points that hold less of it cannot change its rounded value.
_MOST_IN_FAR_TAIL = 1e-6  # Of a finite moment. Less refuses more laws whose moment barely exists.


def _shares(sizes: np.ndarray, masses: np.ndarray, order: float) -> np.ndarray:
    """Each point's share of the mean of `(1 + |size|) ** order`."""
    with np.errstate(divide="ignore"):
        logs = np.log(masses) + order * np.log1p(np.abs(sizes))
    return np.exp(logs - logsumexp(logs))


def highest_moment(sizes: np.ndarray, masses: np.ndarray, is_unbounded: tuple[bool, bool]) -> float:
    """The order of the highest moment that has settled before the points end.

    Args:
        sizes: Rising points, in units of the law's width and from its middle. They reach as far
            into each unbounded tail as float64 allows.
        masses: Theirs, all positive.
        is_unbounded: Whether the law goes on to the left, and to the right.
    """
    # The last tenth of a tail, on the logarithmic scale of its mass.
    is_far = np.zeros(len(masses), dtype=bool)
    for goes_on, way in zip(is_unbounded, (np.s_[:], np.s_[::-1]), strict=True):
        if goes_on:
            tails = masses[way].cumsum()
            is_far[way] |= tails <= min(tails[0] ** 0.9, 1e-10)

    def diverges(order: int) -> bool:
        return _shares(sizes, masses, order)[is_far].sum() > _MOST_IN_FAR_TAIL

    count = bisect.bisect_left(range(1, _HIGHEST_TESTED + 1), True, key=diverges)
    return math.inf if count == _HIGHEST_TESTED else count


def needed_for(sizes: np.ndarray, masses: np.ndarray, order: float) -> slice:
    """The run of rising points `sizes` that holds all of the moments up to `order`."""
    shares = np.maximum(_shares(sizes, masses, 0), _shares(sizes, masses, order))
    return holding(shares, _NEGLIGIBLE)


def holding(masses: np.ndarray, least_tail: float) -> slice:
    """The run of `masses` that is left once `least_tail` is cut from either end."""
    first = np.searchsorted(masses.cumsum(), least_tail)
    return slice(first, len(masses) - np.searchsorted(masses[::-1].cumsum(), least_tail))
