"""Where the knots of a potential are at first, and where more are put."""

from collections.abc import Sequence

import numpy as np

from torch_mcot.brackets.line.grids import Grid
from torch_mcot.brackets.line.splines import Spline, SplineSpace
from torch_mcot.brackets.line.tails import Boxes

_FEW_ATOMS = 12  # A law with no more has a knot at each from the start. More make rung 1 slower.
_TAIL_RATIO = 4.0  # Of the distances of successive knots from the median. Less makes more cells.
# A cost is steep if its size rises by the first factor from one box to the next, or by the second
# times as much as the box. Less gives more costs knots in their tails that they do not need.
_STEEP_RISE = 6.0
_POLE_RISE = 30.0
_FINER_GRID = 64  # Steps of the grid in a cell with a jump. More would be cut less often.
_LEAST_GAIN = 1e-3  # Of the best cut's. Less adds more idle knots where the loss is in few cells.
_MOST_PARTS = (
    12  # Into which a rung cuts one cell. More close in on a jump sooner, but waste knots.
)
# How much the bends of a potential and the masses of its cells count, beside the slack that was
# measured. They matter where the slack is zero though the potential is not the best.
_BEND_SHARE = 0.5
_MASS_SHARE = 0.1


def first_knots(grid: Grid, num_cells: int) -> np.ndarray:
    """The inner knots of `num_cells` cells of equal mass."""
    if len(grid.points) <= _FEW_ATOMS:
        return grid.points
    return grid.at_levels(np.arange(1, num_cells) / num_cells)


def space_with(
    grids: Sequence[Grid], inner: Sequence[np.ndarray], sizes: np.ndarray
) -> SplineSpace:
    """The splines with `inner` knots and more in the tails, for the `grids` of all slots.

    They reach as many boxes as the cost has `sizes`. One array of knots makes a pooled space.
    """
    all_ends = Boxes(grids).ends[: len(sizes)].transpose(1, 0, 2)
    splines = []
    for grid, knots, ends in zip(grids, inner, all_ends, strict=False):
        indices = _extended(grid, grid.indices_of(knots), ends[-1])
        splines.append(Spline(grid, np.union1d(indices, _steep_tails(grid, ends, sizes))))
    return SplineSpace(splines, len(grids))


def _extended(grid: Grid, indices: np.ndarray, ends: np.ndarray) -> np.ndarray:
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


def _steep_tails(grid: Grid, ends: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Knots for a cost that quadratics cannot follow into a tail, among the `ends (B, 2)` of boxes.

    The cost has `sizes (B,)` in those boxes. It is steep where that rises much from box to box, as
    for an exponential, or still rises though the ends hardly move, as near a pole at an edge.
    The first two boxes are not yet in the tails.
    """
    rises = (sizes[2:] / sizes[1:-1])[:, None]
    corners = grid.points[ends]
    moves = np.abs(corners[2:] - corners[1:-1]) / np.ptp(corners[0])
    is_at_pole = rises > 1.01 + _POLE_RISE * moves
    return ends[2:][is_at_pole | (rises > _STEEP_RISE)]


def levels_at_jumps(spline: Spline, coefficients: np.ndarray, allowed: float) -> np.ndarray:
    """Tail masses that cut the cells with few grid points, where more than `allowed` is lost.

    A potential that should jump within such a cell loses about its rise times the cell's mass.
    """
    grid = spline.grid
    losses = spline.masses[1::2] * np.abs(np.diff(coefficients[::2]))
    is_cut = (np.diff(spline.indices) < _MOST_PARTS / 2) & (losses > allowed)
    tails = np.minimum(grid.below, grid.above)[spline.indices]
    return np.linspace(tails[:-1][is_cut], tails[1:][is_cut], _FINER_GRID + 1)[1:-1].ravel()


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
    coordinates = np.stack([mass, grid.points[inside]])
    measure = (1 / np.ptp(coordinates, axis=1).clip(min=1e-300)) @ (
        coordinates - coordinates[:, :1]
    )
    cuts = np.searchsorted(measure, measure[-1] * np.arange(1, parts) / parts)
    return inside.start + cuts.clip(1, len(mass) - 2)


def refined(
    space: SplineSpace, coefficients: np.ndarray, slacks: np.ndarray, count: int
) -> list[np.ndarray]:
    """The knots of each spline, with about `count` new ones where most is lost.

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
    chosen = np.argsort(-gains.ravel(), kind="stable")[
        : min(count, (gains > _LEAST_GAIN * gains.max()).sum())
    ]
    indices = [spline.indices for spline in splines]
    for place, cuts in zip(*np.unique(chosen // len(parts), return_counts=True), strict=True):
        own, cell = cells[place]
        indices[own] = np.union1d(indices[own], _cut_points(splines[own], cell, cuts + 1))
    return [spline.grid.points[own] for spline, own in zip(splines, indices, strict=True)]


def _bends(spline: Spline, coefficients: np.ndarray) -> np.ndarray:
    """For each cell, its width times the potential's changes of slope at its two knots."""
    slopes = 2 * np.diff(coefficients).reshape(-1, 2) / spline.widths[:, None]
    kinks = np.r_[0, np.abs(slopes[1:, 0] - slopes[:-1, 1]), 0]
    return spline.widths * (kinks[:-1] + kinks[1:])
