"""Uniform grids: boxes of voxels, which may be skewed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from torch_mcot._support import memory

_STEEPEST = 0.55  # A Gaussian is this steep with steps of its standard deviation.


@dataclass(frozen=True, eq=False)
class UniformGrid:
    """The points `origin + (i, j, k) @ axes`, in bohr.

    Attributes:
        origin: The first point, `(3,)`.
        axes: One step along each axis, a row each, `(3, 3)`.
        shape: The number of points along each axis.
    """

    origin: np.ndarray
    axes: np.ndarray
    shape: tuple[int, ...]

    @classmethod
    def around(
        cls, nuclei: ArrayLike, *, spacing: float = 0.2, margin: float = 5.0
    ) -> "UniformGrid":
        """Return a box that reaches at least `margin` beyond `nuclei` `(A, 3)` on every side."""
        if not (0 < spacing < np.inf and 0 <= margin < np.inf):
            raise ValueError(
                "A grid needs a positive spacing and a margin of 0 or more, "
                f"not {spacing} and {margin}."
            )
        positions = np.asarray(nuclei, dtype=float).reshape(-1, 3)
        low, high = positions.min(axis=0), positions.max(axis=0)
        steps = np.ceil((high - low + 2 * margin) / spacing)
        voxels = float(np.prod(steps + 1))
        memory.require(int(12 * voxels), f"A grid of {voxels:.3g} points", "Use a wider spacing.")
        origin = (low + high - steps * spacing) / 2
        return cls(origin, spacing * np.eye(3), tuple(int(n) + 1 for n in steps))

    @property
    def voxel_volume(self) -> float:
        """The volume that each point stands for."""
        return abs(float(np.linalg.det(self.axes)))

    @property
    def spacing(self) -> float:
        """The longest edge of a voxel."""
        return float(np.linalg.norm(self.axes, axis=1).max())

    def resolves(self, values: np.ndarray) -> bool:
        """Whether no step between neighbours changes `values` `(P,)` by much of their maximum."""
        box = values.reshape(self.shape)
        steepest = max(np.abs(np.diff(box, axis=axis)).max(initial=0) for axis in range(3))
        return bool(min(self.shape) > 2 and steepest < _STEEPEST * box.max())

    def points(self) -> np.ndarray:
        """Return all points, `(P, 3)`, with the last axis running fastest as in a cube file."""
        return self.origin + np.indices(self.shape).reshape(3, -1).T @ self.axes


def find_grid(points: np.ndarray) -> tuple[UniformGrid, np.ndarray] | None:
    """Recognise `points` `(P, 3)`, in any order, as all or much of a uniform grid.

    Returns:
        The grid and each point's index `(P,)` into its `points()`, or None for other point sets.
    """
    middle = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]
    offsets = points - middle
    axes = _shortest_independent(offsets[np.argsort(np.linalg.norm(offsets, axis=1))[1:1000]])
    if axes is None:
        return None
    steps = offsets @ np.linalg.inv(axes)
    cells = np.rint(steps)
    extent = np.ptp(cells, axis=0) + 1
    if np.abs(steps - cells).max() > 0.05 or extent.prod() > 16 * len(points):
        return None
    cells -= cells.min(axis=0)
    # Fitting to all points averages out the rounding of coordinates that were read from text.
    fit = np.linalg.lstsq(np.column_stack([np.ones(len(cells)), cells]), points)[0]
    grid = UniformGrid(fit[0], fit[1:], tuple(int(n) for n in extent))
    return grid, np.ravel_multi_index(tuple(cells.astype(int).T), grid.shape)


def _shortest_independent(vectors: np.ndarray) -> np.ndarray | None:
    """Pick the first three of `vectors` `(n, 3)` that span space."""
    lengths = np.linalg.norm(vectors, axis=1)
    remainders = vectors
    chosen = []
    for _ in range(3):
        heights = np.linalg.norm(remainders, axis=1)
        independent = np.flatnonzero(heights > 0.1 * lengths)
        if not independent.size:
            return None
        first = independent[0]
        chosen.append(vectors[first])
        direction = remainders[first] / heights[first]
        remainders = remainders - np.outer(remainders @ direction, direction)
    return np.array(chosen)
