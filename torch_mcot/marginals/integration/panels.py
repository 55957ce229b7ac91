"""A density on the line, replaced by a polynomial on each of many intervals, its panels."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_legendre

Function = Callable[[np.ndarray], np.ndarray]

_ORDER = 16  # Coefficients in a panel. More need fewer panels, but make each jump dearer.
_MOST_PANELS = 20_000  # Halved in one round. It bounds the work on a density that is noise.
_MOST_HALVINGS = 130
_NOISE = 1e-5  # A relative misfit below this that halving does not mend is the function's own.
_LEVELS_AT_ONCE = 2**14  # It bounds the memory of a call of `quantile`.
_EPS = np.finfo(float).eps


class Panels(NamedTuple):
    """Panels from left to right.

    Attributes:
        middles: Shape `(C,)`.
        radii: Their half-widths `(C,)`.
        series: The Legendre coefficients `(C, 16)` of the mass per unit of `(x - middle) / radius`.
    """

    middles: np.ndarray
    radii: np.ndarray
    series: np.ndarray

    @property
    def masses(self) -> np.ndarray:
        """Of each panel, `(C,)`."""
        return 2 * self.series[:, 0]

    def normalised(self) -> "Panels":
        """With a total mass of 1."""
        return self._replace(series=self.series / self.masses.sum())

    def selected(self, chosen: np.ndarray | slice) -> "Panels":
        """Only the `chosen` panels."""
        return Panels(self.middles[chosen], self.radii[chosen], self.series[chosen])

    def mirrored(self) -> "Panels":
        """The density of `-x`."""
        signs = (-1.0) ** np.arange(_ORDER)
        return Panels(-self.middles, self.radii, self.series * signs).selected(np.s_[::-1])

    def rule(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Rising points `(Q,)` and weights that sum to 1, exact up to `degree`."""
        nodes, weights = roots_legendre((degree + _ORDER) // 2 + 1)
        points = self.middles[:, None] + self.radii[:, None] * nodes
        masses = (legendre.legval(nodes, self.series.T) * weights).clip(min=0).ravel()
        return points.ravel(), masses / masses.sum()

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        """The points with the masses `levels (n,)` to their left."""
        pieces = np.array_split(levels, len(levels) // _LEVELS_AT_ONCE + 1)
        return np.concatenate([self._invert(piece) for piece in pieces])

    def _invert(self, levels: np.ndarray) -> np.ndarray:
        cumulative = np.concatenate([[0.0], self.masses.cumsum()])
        panel = (np.searchsorted(cumulative, levels) - 1).clip(0, len(self.radii) - 1)
        wanted = np.clip(levels - cumulative[panel], 0, self.masses[panel])
        slope = self.series.T[:, panel]
        mass = legendre.legint(self.series.T, lbnd=-1)[:, panel]
        t = 2 * wanted / self.masses[panel] - 1
        low = np.full_like(t, -1)
        high = np.ones_like(t)
        for _ in range(60):  # Newton's method, with bisection wherever it leaves the bracket.
            excess = legendre.legval(t, mass, tensor=False) - wanted
            is_open = np.abs(excess) > 2 * _EPS * cumulative[panel + 1]
            if not is_open.any():
                break
            low, high = np.where(excess < 0, t, low), np.where(excess < 0, high, t)
            newton = t - excess / legendre.legval(t, slope, tensor=False).clip(min=1e-300)
            step = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
            t = np.where(is_open, step, t)
        return self.middles[panel] + self.radii[panel] * t


def pole_reach(pole: float, width: float) -> float:
    """How near to fit at a `pole` of a law of this `width`, before a power law takes over.

    Nearer, the rounding of the points would do more harm than the power law does.
    """
    return math.sqrt(_EPS * max(abs(pole), width) * width) / 16


def fit_panels(
    density: Function, edges: np.ndarray, least_tail: float, poles: Mapping[float, float]
) -> tuple[Panels, float]:
    """Halve the panels between `edges` until a polynomial matches `density` on each.

    Args:
        density: Maps a flat array of points to values that are not negative.
        least_tail: Each tail that holds at least this share of the mass is accurate to about 1e-12
            of itself.
        poles: Edges where the density may be infinite, each with a distance. Within that distance
            it is taken to be a power of the distance.

    Returns:
        The panels that carry mass, not normalised, and the sum of their misfits in units of mass.
    """
    lows, highs = edges[:-1], edges[1:]
    kept = np.zeros((0, 2 + _ORDER))
    error = 0.0
    before = np.full(len(lows), np.inf)
    for halvings in range(_MOST_HALVINGS + 1):
        middles, radii = (lows + highs) / 2, (highs - lows) / 2
        series, misfits = _interpolate(density, lows, highs)
        for pole, reach in poles.items():
            for panel in np.flatnonzero(((lows == pole) | (highs == pole)) & (radii <= reach)):
                far_edge = highs[panel] if lows[panel] == pole else lows[panel]
                series[panel] = np.eye(_ORDER)[0] * _mass_near_pole(density, pole, far_edge) / 2
                misfits[panel] = 0
        rows = np.column_stack([middles, radii, series])
        tails, total = _tail_masses(np.concatenate([rows, kept]))
        # Where the density is steep, the rounding of the points alone makes a misfit.
        rounding = 20 * _EPS * np.abs(middles) / radii * np.abs(series[:, 1:]).sum(1)
        allowed = 1e-12 * np.maximum(tails[: len(rows)], least_tail * total) + rounding
        is_open = (misfits > allowed) & (radii > 100 * _EPS * np.abs(middles))
        relative = misfits / np.maximum(series[:, 0], misfits).clip(min=1e-320)
        if halvings:  # A kink spoils one half of a panel, and noise both.
            is_stalled = (relative < _NOISE) & (relative > before / 30)
            is_open &= ~np.tile(is_stalled.reshape(2, -1).all(0), 2)
        if is_open.sum() > _MOST_PANELS // 20:  # Far tails give way first.
            is_open &= misfits > 1e-15 * total
        if is_open.sum() > _MOST_PANELS // 2 or halvings == _MOST_HALVINGS:
            is_open[:] = False
        kept = np.concatenate([kept, rows[~is_open]])
        error += misfits[~is_open].sum()
        if not is_open.any():
            break
        lows = np.concatenate([lows[is_open], middles[is_open]])
        highs = np.concatenate([middles[is_open], highs[is_open]])
        before = np.tile(relative[is_open], 2)
    kept = kept[kept[:, 2] > 0]
    kept = kept[kept[:, 0].argsort()]
    return Panels(kept[:, 0], kept[:, 1], kept[:, 2:]), error


def _interpolate(
    density: Function, lows: np.ndarray, highs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The series `(C, 16)` of each panel, and the mass `(C,)` by which it may be wrong."""
    nodes, weights = roots_legendre(_ORDER)
    transform = legendre.legvander(nodes, _ORDER - 1) * weights[:, None] * (np.arange(_ORDER) + 0.5)
    # A jump between the outermost node and the edge shows only at the edge itself.
    probes = np.array([-1.0, 1.0]) * (1 - 1e-9)
    radii = (highs - lows)[:, None] / 2
    points = (lows + highs)[:, None] / 2 + radii * np.concatenate([nodes, probes])
    points = points.clip(np.nextafter(lows, highs)[:, None], np.nextafter(highs, lows)[:, None])
    values = density(points.ravel()).reshape(points.shape) * radii
    series = values[:, :_ORDER] @ transform
    misfits = values[:, _ORDER:] - series @ legendre.legvander(probes, _ORDER - 1).T
    return series, np.abs(misfits).max(1)


def _tail_masses(rows: np.ndarray) -> tuple[np.ndarray, float]:
    """For panels in any order, the mass from each to the nearer end of the line, and the total."""
    order = rows[:, 0].argsort()
    masses = 2 * rows[order, 2]
    tails = np.empty(len(rows))
    tails[order] = np.minimum(masses.cumsum(), masses[::-1].cumsum()[::-1])
    return tails, masses.sum()


def _mass_near_pole(density: Function, pole: float, edge: float) -> float:
    """The mass between `pole` and `edge` of the power law that meets `density` at two points."""
    points = np.array([edge, (pole + edge) / 2])
    distances = np.abs(points - pole)
    values = density(points)
    if not values.all():
        return 0.0
    power = np.log(values[0] / values[1]) / np.log(distances[0] / distances[1])
    if power < -1 + 1e-4:
        raise ValueError(f"The integral of the density is infinite near {pole:.6g}.")
    return values[0] * distances[0] / (power + 1)
