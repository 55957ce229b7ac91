"""Piecewise linear functions with jumps, which stand for quantile functions."""

import functools
from typing import Literal

import numpy as np

EPS = float(np.finfo(float).eps)


class Polyline:
    """A function that runs from `firsts (n,)` to `lasts (n,)` between rising `knots (n + 1,)`.

    A segment of infinite value must be constant. Segments without width are dropped.
    """

    def __init__(self, knots: np.ndarray, firsts: np.ndarray, lasts: np.ndarray) -> None:
        has_width = np.diff(knots) > 0
        if not has_width.all():
            knots = np.r_[knots[0], knots[1:][has_width]]
            firsts = firsts[has_width]
            lasts = lasts[has_width]
        self.knots = knots
        self.firsts = firsts
        self.lasts = lasts

    def at(self, points: np.ndarray, side: Literal["left", "right"] = "right") -> np.ndarray:
        """The values at `points`. At a jump it is the limit from `side`."""
        return self._on(self._segments(points, side), points)

    def on_cells(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values at both ends of each cell between `edges`. No cell may hold a knot."""
        segments = self._segments((edges[:-1] + edges[1:]) / 2, "right")
        return self._on(segments, edges[:-1]), self._on(segments, edges[1:])

    def integral_to(self, points: np.ndarray) -> np.ndarray:
        """The integrals from the first knot to `points`."""
        segments = self._segments(points, "left")
        means = (self.firsts[segments] + self._on(segments, points)) / 2
        widths = points - self.knots[segments]
        return self._areas_before[segments] + widths * np.where(widths > 0, means, 0)

    def integral_from(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The integrals from `points` to the last knot, and the values at `points`."""
        segments = self._segments(points, "right")
        values = self._on(segments, points)
        parts = (self.knots[segments + 1] - points) * (self.lasts[segments] + values) / 2
        return self._areas_after[segments] + parts, values

    def rounding_between(self, start: float, end: float) -> float:
        """A bound on the rounding error in the difference of two values of `integral_from`."""
        first, last = self._segments(np.array([start, end]), "right")
        return float(EPS * (last - first + 8) * np.abs(self._areas()[first:]).sum())

    def head(self, width: float) -> "Polyline":
        """The function between 0 and `width`, stretched to reach from 0 to 1."""
        end = np.array([width])
        last = int(self._segments(end, "left")[0])
        final = Polyline(self.knots[last : last + 2], self.firsts[[last]], self.lasts[[last]])
        knots = np.r_[self.knots[: last + 1] / width, 1.0]
        return Polyline(knots, self.firsts[: last + 1], np.r_[self.lasts[:last], final.at(end)])

    def _segments(self, points: np.ndarray, side: Literal["left", "right"]) -> np.ndarray:
        return self.knots[1:-1].searchsorted(points, side)

    def _on(self, segments: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self.firsts[segments] + self._slopes[segments] * (points - self.knots[segments])

    def _areas(self) -> np.ndarray:
        return np.diff(self.knots) * (self.firsts + self.lasts) / 2

    @functools.cached_property
    def _slopes(self) -> np.ndarray:
        rises = np.zeros(len(self.firsts))
        np.subtract(self.lasts, self.firsts, out=rises, where=self.firsts != self.lasts)
        return rises / np.diff(self.knots)

    @functools.cached_property
    def _areas_before(self) -> np.ndarray:
        return np.r_[0.0, self._areas()[:-1].cumsum()]

    @functools.cached_property
    def _areas_after(self) -> np.ndarray:
        return np.r_[self._areas()[:0:-1].cumsum()[::-1], 0.0]
