"""Bounds that hold for every coupling, from a share of probability for each slot."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_mcot.finance.risk.laws.enclosures import Enclosure
from torch_mcot.finance.risk.laws.polyline import EPS
from torch_mcot.finance.risk.laws.portfolio import Group

_NARROWEST = 1e-15  # Of the widths that are tried. A narrower one is lost in `1 - width`.
_NARROWEST_MEAN = 1e-8  # Narrower means lose their digits, so their largest quantile stands in.

Numbers = Any
"""One NumPy scalar, or an array of candidates. The arguments of one call have one shape."""


class ShareBound(ABC):
    """An upper bound that depends on a *width*, and on shares whose total follows from it.

    It is a function of a sum of terms, one for each slot.

    Attributes:
        counts: The number of slots in each group.
        knots: For each group, the shares at which its term may bend or jump.
        widths: The least and the most width.
    """

    counts: np.ndarray
    knots: list[np.ndarray]
    widths: tuple[float, float]

    @abstractmethod
    def total(self, width: Numbers) -> tuple[Numbers, float]:
        """What the shares must add up to, and its derivative by the width."""

    @abstractmethod
    def term(self, group: int, share: Numbers, width: Numbers) -> np.ndarray:
        """One slot's term, and its derivatives by the share and by the width, `(3, n)`."""

    @abstractmethod
    def rounding(self, group: int, share: float, width: float) -> float:
        """A bound on the rounding error of a term."""

    @abstractmethod
    def value(self, terms: Numbers, width: Numbers) -> np.ndarray:
        """The bound, and its derivatives by the sum of the `terms` and by the width, `(3, n)`."""


class ConvolutionBound(ShareBound):
    """The bound of Blanchet, Lam, Liu and Wang on the mean of the lowest `width` of a sum.

    Leave out the upper tail of mass `share` of each slot. If the shares total `1 - width`, an event
    of probability `width` is left, on which each loss is at most its mean quantile between the tail
    masses `share` and `share + width`. So is the least value of the sum.
    """

    def __init__(
        self, laws: Sequence[Enclosure], counts: Sequence[int], least_width: float = _NARROWEST
    ) -> None:
        self._quantiles = [law.upper for law in laws]
        self.counts = np.array(counts)
        self.knots = [law.upper.knots for law in laws]
        # The first segment of an unbounded law bounds only the mean over all of it.
        least_width = max([least_width, *(law.upper.knots[1] for law in laws if law.is_unbounded)])
        self.widths = least_width, max(1 - 1e-13, least_width)

    def total(self, width: Numbers) -> tuple[Numbers, float]:
        return 1 - width, -1.0

    def term(self, group: int, share: Numbers, width: Numbers) -> np.ndarray:
        ends = np.array([share, np.minimum(share + width, 1)])
        integrals, values = self._quantiles[group].integral_from(ends)
        mean = (integrals[0] - integrals[1]) / (ends[1] - ends[0])
        mean = np.where(width < _NARROWEST_MEAN, values[0], mean)
        return np.array([mean, (values[1] - values[0]) / width, (values[1] - mean) / width])

    def rounding(self, group: int, share: float, width: float) -> float:
        if width < _NARROWEST_MEAN:
            return 0.0
        return self._quantiles[group].rounding_between(share, share + width) / width

    def value(self, terms: Numbers, width: Numbers) -> np.ndarray:
        return np.array([terms, np.ones_like(terms), np.zeros_like(terms)])


class UnionBound(ShareBound):
    """A bound on minus the expected shortfall, from the event that any loss is in its upper tail.

    If the tails' masses total `width`, an event of that probability holds them all. On it each loss
    has its tail, and at least its lowest values otherwise. The integral of the sum's quantile over
    its upper tail is concave in the mass, so it is above the chord from there to the sum's mean.
    For like laws this is the bound of Bernard, Jiang and Wang.
    """

    def __init__(self, groups: Sequence[Group], mass: float, least_mean: float) -> None:
        self._groups = groups
        self._mass = mass
        self._least_mean = least_mean
        self.counts = np.array([group.count for group in groups])
        self.knots = [group.top.lower.knots for group in groups]
        self.widths = _NARROWEST_MEAN * mass, mass

    def total(self, width: Numbers) -> tuple[Numbers, float]:
        return width, 1.0

    def term(self, group: int, share: Numbers, width: Numbers) -> np.ndarray:
        top, bottom = self._groups[group].top, self._groups[group].bottom.upper
        rest = np.maximum(width - share, 0)
        integral = top.least_integral(share) - bottom.integral_to(rest)
        lowest = -bottom.at(rest)
        return np.array([integral, top.lower.at(share) - lowest, lowest])

    def rounding(self, group: int, share: float, width: float) -> float:
        top, bottom = self._groups[group].top.lower, self._groups[group].bottom.upper
        parts = top.integral_to(np.array([share])), bottom.integral_to(np.array([width]))
        return -EPS * (len(top.knots) + 8) * float(np.abs(parts).sum())

    def value(self, terms: Numbers, width: Numbers) -> np.ndarray:
        along = (self._mass - width) / (1 - width)
        rise = self._least_mean - terms
        by_width = rise * (self._mass - 1) / (1 - width) ** 2
        return -np.array([terms + along * rise, 1 - along, by_width]) / self._mass
