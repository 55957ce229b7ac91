"""Potentials that are continuous, quadratic between knots, and constant beyond the end knots."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from torch_mcot.brackets.line.grids import Grid


class Spline:
    """The test functions of one law: Bernstein's three quadratics on each cell between knots.

    Neighbouring cells share the function of their common knot. The functions are not negative and
    sum to 1, so their means are masses.

    Attributes:
        indices: Which of the grid's points are the `knots`.
        masses: The mean of each function.
        mass_errors: Estimates of the errors of those means, with their signs.
    """

    def __init__(self, grid: Grid, indices: np.ndarray) -> None:
        self.grid = grid
        self.indices = indices
        self.knots = grid.points[indices]
        # A law with one atom gets one cell, of which it uses only the first function.
        self.widths = np.diff(self.knots) if len(indices) > 1 else np.ones(1)
        self.size = 2 * len(self.widths) + 1
        places, values = self.functions(grid.nodes)
        self.masses, self.mass_errors = (
            np.bincount(places.ravel(), (values * weights[:, None]).ravel(), self.size)
            for weights in (grid.weights, grid.errors)
        )

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each point, and its place within that, from 0 to 1."""
        cells = np.searchsorted(self.knots[1:-1], points, side="right")
        return cells, ((points - self.knots[cells]) / self.widths[cells]).clip(0, 1)

    def functions(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices `(n, 3)` of the functions that are not zero at `points`, and their values."""
        cells, t = self.locate(points)
        values = np.stack([(1 - t) ** 2, 2 * t * (1 - t), t**2], axis=1)
        return 2 * cells[:, None] + np.arange(3), values

    def evaluate(self, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The potential with `coefficients (size,)` at `points` of any shape."""
        cells, t = self.locate(points)
        left, middle, right = coefficients[:-1:2], coefficients[1::2], coefficients[2::2]
        rest = 1 - t
        return rest * (rest * left[cells] + t * (2 * middle)[cells]) + t * t * right[cells]

    def fitted(self, other: "Spline", coefficients: np.ndarray) -> np.ndarray:
        """The coefficients here of the potential that has `coefficients` in a coarser spline."""
        edges = np.r_[self.knots[0], self.knots[0] + self.widths.cumsum()]
        at_edges = other.evaluate(coefficients, edges)
        midway = other.evaluate(coefficients, edges[:-1] + self.widths / 2)
        fitted = np.empty(self.size)
        fitted[::2] = at_edges
        fitted[1::2] = 2 * midway - (at_edges[:-1] + at_edges[1:]) / 2
        return fitted


class SplineSpace:
    """The test functions of all slots. With one spline for several slots, they share a potential.

    Attributes:
        splines: The distinct splines: one, or one for each slot.
        of_slot: The spline of each slot.
        masses: The mean of each function, summed over the slots that share it.
        low: The first knot `(M,)` of each slot, with the last in `high`.
    """

    def __init__(self, splines: Sequence[Spline], num_slots: int) -> None:
        sharing = num_slots // len(splines)
        self.splines = list(splines)
        self.of_slot = self.splines * sharing
        self.masses = sharing * np.concatenate([spline.masses for spline in splines])
        self._mass_errors = sharing * np.concatenate([spline.mass_errors for spline in splines])
        self.size = len(self.masses)
        self.is_pooled = sharing > 1
        self.low, self.high = np.array([spline.knots[[0, -1]] for spline in self.of_slot]).T
        self._offsets = np.cumsum([0, *(spline.size for spline in splines)])[:-1].tolist() * sharing

    def split(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """The coefficients of each slot's potential."""
        return [
            coefficients[offset : offset + spline.size]
            for offset, spline in zip(self._offsets, self.of_slot, strict=True)
        ]

    def evaluate(self, coefficients: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The sums `(K,)` of the potentials over the slots of `positions (K, M)`."""
        parts = map(Spline.evaluate, self.of_slot, self.split(coefficients), positions.T)
        return sum(parts, np.zeros(len(positions)))

    def nearest(self, positions: np.ndarray) -> np.ndarray:
        """`positions (K, M)` with the nearest atom in each slot that has a discrete law."""
        pairs = zip(self.of_slot, positions.T, strict=True)
        return np.stack([spline.grid.nearest(points) for spline, points in pairs], axis=1)

    def matrix(self, positions: np.ndarray) -> sparse.csr_array:
        """The functions' sums over the slots of configurations `(K, M)`, shape `(K, size)`."""
        places, values = zip(*map(Spline.functions, self.of_slot, positions.T), strict=True)
        columns = np.hstack(places) + np.repeat(self._offsets, 3)
        starts = np.arange(len(positions) + 1) * columns.shape[1]
        entries = np.hstack(values).ravel(), columns.ravel(), starts
        return sparse.csr_array(entries, shape=(len(positions), self.size))

    def mean_error(self, coefficients: np.ndarray) -> float:
        """An allowance for quadrature and rounding in the sum of the potentials' means."""
        rounding = 1e-12 * self.masses @ np.abs(coefficients)
        errors = np.add.reduceat(self._mass_errors * coefficients, np.unique(self._offsets))
        return float(2 * np.abs(errors).sum() + rounding)

    def fitted(self, other: "SplineSpace", coefficients: np.ndarray) -> np.ndarray:
        """The coefficients here of the potentials that have `coefficients` in a coarser space."""
        parts = map(Spline.fitted, self.splines, other.splines, other.split(coefficients))
        return np.concatenate(list(parts))
