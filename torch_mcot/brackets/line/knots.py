"""Where the knots of a potential are at first, and where more are put."""

import numpy as np

from torch_mcot.brackets.line.grids import Grid
from torch_mcot.brackets.line.splines import Spline, SplineSpace

_FEW_ATOMS = 12  # A law with no more has a knot at each from the start. More make rung 1 slower.
_TAIL_RATIO = 4.0  # Of the distances of successive knots from the median. Less makes more cells.
_MOST_PARTS = 6  # Into which a rung cuts one cell. More close in on a jump sooner, but waste knots.
# How much the bends of a potential and the masses of its cells count, beside the slack that was
# measured. They matter where the slack is zero though the potential is not the best.
_BEND_SHARE = 0.5
_MASS_SHARE = 0.1


def first_knots(grid: Grid, num_cells: int) -> np.ndarray:
    """The indices of the inner knots of `num_cells` cells of equal mass."""
    if len(grid.points) <= _FEW_ATOMS:
        return np.arange(len(grid.points))
    return np.unique(np.searchsorted(grid.below, np.arange(1, num_cells) / num_cells))


def extended(grid: Grid, indices: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Knots `indices`, and more at growing distances from the median, out to the two `ends`."""
    median = grid.points[np.searchsorted(grid.below, 0.5)]
    found = set(indices.tolist())
    for sign, index, end in (-1, indices[0], ends[0]), (1, indices[-1], ends[1]):
        while sign * (end - index) > 0:
            distance = _TAIL_RATIO * abs(grid.points[index] - median)
            step = sign * (np.searchsorted(grid.points, median + sign * distance) - index)
            index += sign * max(step, 1)
            if 2 * distance > abs(grid.points[end] - median) or sign * (end - index) < 0:
                index = end
            found.add(int(index))
    return np.array(sorted(found))


def cell_masses(space: SplineSpace) -> np.ndarray:
    """About the mass in each cell of each spline: three times the mean of its middle function."""
    return np.concatenate([3 * spline.masses[1::2] for spline in space.splines])


def has_room(space: SplineSpace) -> bool:
    """Whether some cell holds more than one point of its grid, which its quadratic fits anyway."""
    return any((np.diff(spline.indices) > 2).any() for spline in space.splines)


def _cut_points(spline: Spline, cell: int, parts: int) -> np.ndarray:
    """The indices on the grid that cut a `cell` into `parts`, halfway between mass and length."""
    grid = spline.grid
    inside = slice(spline.indices[cell], spline.indices[cell + 1] + 1)
    mass = grid.below[inside] if grid.below[inside.start] < 0.5 else -grid.above[inside]
    measure = sum((each - each[0]) / (np.ptp(each) or 1) for each in (mass, grid.points[inside]))
    cuts = np.searchsorted(measure, measure[-1] * np.arange(1, parts) / parts)
    return inside.start + cuts.clip(1, len(mass) - 2)


def refined(
    space: SplineSpace, coefficients: np.ndarray, slacks: np.ndarray, count: int
) -> list[np.ndarray]:
    """The indices of each spline's knots, with about `count` new ones where most is lost.

    `slacks` hold, for each cell, how far the potential alone could rise there on average.
    """
    splines = space.splines
    masses = cell_masses(space)
    bends = np.concatenate(list(map(_bends, splines, space.split(coefficients))))
    scores = np.zeros(len(masses))
    for share, losses in (1, slacks), (_BEND_SHARE, bends), (_MASS_SHARE, 1):
        scores += share * masses * losses / ((masses * losses).sum() or 1)
    cells = [(own, cell) for own, each in enumerate(splines) for cell in range(len(each.widths))]
    room = np.concatenate([np.diff(s.indices) if len(s.indices) > 1 else [1] for s in splines])
    # The gain of each further cut, if a cell's loss falls like the square of its number of parts.
    parts = np.arange(1, _MOST_PARTS)
    gains = scores[:, None] * (1 / parts**2 - 1 / (parts + 1) ** 2) * (parts < room[:, None])
    chosen = np.argsort(-gains.ravel(), kind="stable")[: min(count, np.count_nonzero(gains))]
    indices = [spline.indices for spline in splines]
    for place, cuts in zip(*np.unique(chosen // len(parts), return_counts=True), strict=True):
        own, cell = cells[place]
        indices[own] = np.union1d(indices[own], _cut_points(splines[own], cell, cuts + 1))
    return indices


def _bends(spline: Spline, coefficients: np.ndarray) -> np.ndarray:
    """For each cell, its width times the potential's changes of slope at its two knots."""
    slopes = 2 * np.diff(coefficients).reshape(-1, 2) / spline.widths[:, None]
    kinks = np.r_[0, np.abs(slopes[1:, 0] - slopes[:-1, 1]), 0]
    return spline.widths * (kinks[:-1] + kinks[1:])
