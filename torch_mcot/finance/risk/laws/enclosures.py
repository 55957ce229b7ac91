"""Two polylines around a law's quantile function, from which every bound is computed.

A quantile is a function of the *tail mass*: the probability of a larger loss. So it falls.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from torch_mcot.finance.risk.laws.polyline import EPS, Polyline
from torch_mcot.running import budget

Quantiles = Callable[[np.ndarray], np.ndarray]
"""From tail masses to losses."""

PROBES = np.unique(np.r_[0.0, 0.5 ** np.arange(1, 201), np.arange(1, 128) / 256])
"""The tail masses at which each half of a continuous law is looked at first."""

_DEEPEST = 100  # Halvings of the tail mass. Beyond them a generalised Pareto tail stands in.
_SHALLOWEST = 44  # The same where the quantiles give out early. It is beyond every allowed level.
_LARGEST = 1e120  # Quantiles that are fitted to a density are cut off not far above this.
_FINE_DEPTH = 2.0**-20  # Of the level's tail mass. Deeper, only integrals need to be accurate.
_LEAST_ERROR = 1e-10  # Relative. It covers the errors of the laws' own quantile functions.
_SETTLED_SHAPE = 1e-2  # A tail whose shape is 1, and drifts by less, counts as having no mean.
_MOST_SPLITS = 64  # Of a segment in one round. More need fewer rounds, and waste nodes at jumps.
_MOST_ROUNDS = 8  # Of splitting. That many narrow a jump down to the rounding of its tail mass.
_OFF_CENTRE = (3 - 5**0.5) / 2  # The golden section, which evenly spaced jumps do not fall on.
_MISFIT_FACTOR = 6  # The least whole number with which the error covers one jump, wherever it is.
_COARSE_ERROR = 1e-4  # Relative. A finished table has larger errors only at its jumps.
_MOST_NODES = 2**19  # In half a law. It bounds the work on a quantile function that is noise.


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Bounds on a quantile function, for tail masses from 0 to 1.

    Attributes:
        lower: At most the quantile.
        upper: At least the quantile. If the law has no largest value, its first segment bounds
            the mean there instead, and is infinite if that may be.
        is_unbounded: Whether the law has no largest value.
        excess: What the integral of `lower` surely misses in its first segment; perhaps infinite.
        nodes: For a continuous law, tail masses and their quantiles `(2, n)`. Every second one is
            midway between its neighbours.
        has_gaps: Whether a continuous law has gaps in its support, at which its quantile jumps.
    """

    lower: Polyline
    upper: Polyline
    is_unbounded: bool = False
    excess: float = 0.0
    nodes: np.ndarray | None = None
    has_gaps: bool = False

    @property
    def is_discrete(self) -> bool:
        """Whether both polylines are the law's own steps."""
        return self.lower is self.upper

    def head(self, mass: float) -> "Enclosure":
        """The enclosure of the law's upper tail of this `mass`, as a law of its own."""
        lower = self.lower.head(mass)
        upper = lower if self.is_discrete else self.upper.head(mass)
        return Enclosure(lower, upper, self.is_unbounded, self.excess / mass)

    def least_integral(self, masses: np.ndarray) -> np.ndarray:
        """Lower bounds on the integrals of the quantile over the upper tails of these `masses`."""
        holds_excess = masses >= self.lower.knots[1]
        return self.lower.integral_to(masses) + np.where(holds_excess, self.excess, 0)

    def tail_mean(self, mass: float) -> tuple[float, float, float]:
        """The mean of the upper tail of this `mass`: a lower bound, an estimate, an upper bound."""
        end = np.array([mass])
        least = float(self.least_integral(end)[0]) / mass
        most = float(self.upper.integral_to(end)[0]) / mass
        if self.nodes is None or math.isinf(most):
            return least, least, most
        masses, values = self.nodes
        count = int(masses[::2].searchsorted(mass, "right")) - 1
        used = values[: 2 * count + 1]
        simpson = np.diff(masses[: 2 * count + 1 : 2]) @ (used[:-1:2] + 4 * used[1::2] + used[2::2])
        ends = np.array([masses[0], masses[2 * count], mass])
        middle = (self.least_integral(ends) + self.upper.integral_to(ends)) / 2
        estimate = (simpson / 6 + middle[0] + middle[2] - middle[1]) / mass
        return least, min(max(float(estimate), least), most), most


def of_atoms(values: np.ndarray, masses: np.ndarray, has_mean: bool) -> Enclosure:
    """The exact quantile function of a law with `masses` on the distinct, falling `values`.

    Args:
        has_mean: False if these atoms stand for an upper tail whose mean is infinite.
    """
    cumulative = masses.astype(np.longdouble).cumsum()
    steps = Polyline(np.r_[0.0, (cumulative / cumulative[-1]).astype(float)], values, values)
    if has_mean:
        return Enclosure(steps, steps)
    with_infinity = np.r_[math.inf, steps.firsts[1:]]
    return Enclosure(steps, Polyline(steps.knots, with_infinity, with_infinity), True, math.inf)


class Half(NamedTuple):
    """The upper half of a continuous law.

    Attributes:
        masses: An odd number of rising tail masses, up to 1/2, with `values` as their quantiles.
        errors: For each segment, how far the quantile may be from its chord; infinite at a jump.
        excess: Bounds on the mean excess over `values[0]`, beyond the first tail mass.
    """

    masses: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    excess: tuple[float, float]

    def lines(self, sign: int) -> np.ndarray:
        """The ends `(2, n)` of a line above each segment; with `sign` -1, below it."""
        firsts, lasts = self.values[:-1], self.values[1:]
        # Around a jump, monotonicity bounds the quantile better than a shifted chord does.
        is_steep = 4 * self.errors > firsts - lasts
        margins = _LEAST_ERROR * (np.abs(lasts - self.values[-1]) + self.spread)
        margins += 4 * EPS * np.abs(lasts)
        flat = firsts if sign > 0 else lasts
        beyond = self.values[0] + (self.excess[1] if sign > 0 else 0.0)
        lines = np.where(is_steep, flat, np.array([firsts, lasts]) + sign * self.errors)
        return np.c_[[beyond, beyond], lines + sign * margins]

    @property
    def spread(self) -> float:
        """The distance from the median to the upper quartile."""
        return float(np.interp(0.25, self.masses, self.values) - self.values[-1])


def of_halves(top: Half, bottom: Half) -> Enclosure:
    """The enclosure of a law from its upper half, and from the upper half of its negative."""
    knots = np.r_[0.0, top.masses, 1 - bottom.masses[-2::-1], 1.0]
    polylines = []
    for sign in -1, 1:
        firsts, lasts = top.lines(sign)
        mirrored_firsts, mirrored_lasts = bottom.lines(-sign)
        firsts = np.r_[firsts, -mirrored_lasts[::-1]]
        polylines.append(Polyline(knots, firsts, np.r_[lasts, -mirrored_firsts[::-1]]))
    nodes = np.stack([knots[1:-1], np.r_[top.values, -bottom.values[-2::-1]]])
    excess = top.masses[0] * top.excess[0]
    is_unbounded = bool(top.masses[0])
    has_gaps = bool(np.isinf(top.errors).any() or np.isinf(bottom.errors).any())
    return Enclosure(polylines[0], polylines[1], is_unbounded, float(excess), nodes, has_gaps)


def upper_half(quantiles: Quantiles, probed: np.ndarray, level: float, accuracy: float) -> Half:
    """Tabulate `quantiles`, whose values at `PROBES` are `probed`, until its chords are accurate.

    The segments come in pairs of equal width, and `_chord_errors` judges each pair. If the time
    runs out, the errors stay larger.

    Args:
        level: The tail mass that matters most, at most 1/2. It becomes a node.
        accuracy: The error to reach, relative to the quantile's distance from the median.
    """
    first, excess = (0.0, (0.0, 0.0)) if np.isfinite(probed[0]) else _far_tail(probed)
    if first > level / 2:
        raise ValueError(f"Its quantiles at a tail mass of {level:g} are too large for float64.")
    corners = np.unique(np.r_[first, level, PROBES[max(first, 0.5**_DEEPEST) <= PROBES]])
    masses = np.interp(np.arange(2 * len(corners) - 1) / 2, np.arange(len(corners)), corners)
    values = _checked(quantiles(masses))
    spread, reach = np.interp([0.25, level / 2], masses, values) - values[-1]
    off_centre = _checked(quantiles(_off_centre_masses(masses)))
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        errors, is_rough = _chord_errors(values, off_centre)
        sizes = values[2::2] - values[-1] + spread + reach * _FINE_DEPTH * level / masses[2::2]
        noise = 32 * EPS * np.abs(values[2::2]) + 1e-300
        # The error of a chord falls with the square of its length.
        splits = np.sqrt(errors / (accuracy * sizes + noise)).clip(1, _MOST_SPLITS)
        splits = 2 ** np.ceil(np.log2(splits)).astype(int)
        splits[np.diff(masses[::2]) < 1e3 * EPS * masses[2::2]] = 1
        can_go_on = rounds_left and splits.sum() <= _MOST_NODES and budget.current().seconds_left()
        if splits.max() == 1 or not can_go_on:
            break
        places = np.r_[0, splits.repeat(2).cumsum()]
        masses = np.interp(np.arange(places[-1] + 1), places, masses)
        is_new = np.ones(len(masses), bool)
        is_new[places] = False
        values = values.repeat(np.r_[splits.repeat(2), 1])
        values[is_new] = _checked(quantiles(masses[is_new]))
        is_split = (splits > 1).repeat(splits)
        off_centre = off_centre.repeat(splits)
        off_centre[is_split] = _checked(quantiles(_off_centre_masses(masses)[is_split]))
    # A coarse pair of a rough function may hold many jumps, so only monotonicity bounds it.
    is_coarse = errors > _COARSE_ERROR * sizes + noise
    if (is_coarse & is_rough).any():
        errors[is_coarse] = math.inf
    return Half(masses, values, errors.repeat(2), excess)


def _off_centre_masses(masses: np.ndarray) -> np.ndarray:
    return masses[:-1:2] + _OFF_CENTRE * np.diff(masses[::2])


def _chord_errors(values: np.ndarray, off_centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pair of segments, how far the quantile may be from their chords, and if it is rough.

    Where the quantile is convex or concave, a bound is its distance from the pair's chord at the
    middle node. That distance vanishes at a point of inflection, and between two equal jumps, as in
    a histogram. Those show in how far the value `off_centre` is from the parabola through the three
    nodes. A pair is rough if that is the larger part of its error.
    """
    firsts, lasts = values[:-1:2], values[2::2]
    bulges = values[1::2] - (firsts + lasts) / 2
    parabola = firsts + _OFF_CENTRE * (lasts - firsts + 4 * (1 - _OFF_CENTRE) * bulges)
    misfits = _MISFIT_FACTOR * np.abs(off_centre - parabola)
    return np.abs(bulges) + misfits, misfits > np.abs(bulges)


def _checked(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ValueError("Its quantile function gives NaN or infinity inside (0, 1).")
    if (np.diff(values) > 1e-6 * (np.abs(values[1:]) + np.median(np.abs(values)))).any():
        raise ValueError("Its quantile function is not monotone.")
    return values


def _far_tail(probed: np.ndarray) -> tuple[float, tuple[float, float]]:
    """The least tail mass to tabulate, and bounds on the mean excess over its quantile.

    The shape of the tail is read from how the quantile grows as the mass halves, and is allowed to
    drift on by as much as it did over the second half of the way there.
    """
    values = probed[PROBES.searchsorted(0.5 ** np.arange(1, 201))]
    values = values[np.logical_and.accumulate(np.abs(values) < _LARGEST)]
    if len(values) < 5:
        raise ValueError("Its quantile function gives NaN, or values too large for float64.")
    rises = np.diff(values)
    count = min(len(rises), _DEEPEST)
    is_flat = rises < 1e-9 * (values[1:] - values[0])
    if is_flat[-1]:  # The tail was cut off, which shows in the quantiles long before they stop.
        stop = len(rises) - int(is_flat[::-1].argmin())
        count = min(count, max(stop - 50, _SHALLOWEST))
    if not (rises[[count - 1, count - 2, count // 2, count // 2 - 1]] > 0).all():
        return 0.5 ** (count + 1), (0.0, float(values[-1] - values[count]))
    shape, earlier = (math.log2(rises[at] / rises[at - 1]) for at in (count - 1, count // 2))
    drift = abs(shape - earlier)

    def mean_excess(shape: float) -> float:
        if shape > 1 - 1e-6:
            return math.inf
        return rises[count - 1] / (math.log(2) * exprel(-shape * math.log(2)) * (1 - shape))

    least = mean_excess(shape - drift)
    if drift < _SETTLED_SHAPE and math.isinf(mean_excess(shape)):
        least = math.inf
    return 0.5 ** (count + 1), (least, mean_excess(shape + drift))
