"""The last and longest search, which decides what must be taken off the potentials' means."""

import math

import numpy as np

from torch_mcot.brackets.line.generation import ColumnGeneration
from torch_mcot.brackets.line.search import costs_at
from torch_mcot.brackets.line.splines import Spline, SplineSpace
from torch_mcot.brackets.line.tails import REACH, Boxes, with_remainder

_MOST_ENUMERATED = 2**25  # Points in all configurations. More would prove more bounds, slowly.
_AT_ONCE = 2**15  # Configurations of those. More take more memory.
_STARTS = 600  # At least, in the first stage. More miss fewer violations, and take longer.
_STARTS_IN_BOX = 12  # Likewise, in each of the larger boxes.
_SWEEPS = (4, 6, 10)  # In each stage, likewise.
_THINNING = 4  # One start in so many goes on to the next stage. More is quicker, and misses more.
# Times what each stage found, for what all have left. More is safer, and less sharp.
_CAUTION = np.array([0.5, 2, 3])


def is_enumerable(space: SplineSpace) -> bool:
    """Whether the laws have few enough configurations to try them all."""
    grids = [spline.grid for spline in space.of_slot]
    size = len(grids) * math.prod(len(grid.nodes) for grid in grids)
    return all(grid.is_discrete for grid in grids) and size <= _MOST_ENUMERATED


def enumerated_charge(columns: ColumnGeneration) -> float:
    """The mean violation that no coupling exceeds. The worst configurations join the `columns`."""
    space, boxes = columns.space, columns.boxes
    atoms = [spline.grid.nodes for spline in space.of_slot]
    shape = [len(points) for points in atoms]
    potentials = list(map(Spline.evaluate, space.of_slot, space.split(columns.coefficients), atoms))
    total = math.prod(shape)
    all_positions, all_reduced = [], []
    for first in range(0, total, _AT_ONCE):
        rest = np.arange(first, min(first + _AT_ONCE, total))
        positions = np.empty((len(rest), len(shape)))
        reduced = np.zeros(len(rest))
        for slot, size in enumerate(shape):
            rest, places = np.divmod(rest, size)
            positions[:, slot] = atoms[slot][places]
            reduced -= potentials[slot][places]
        reduced += costs_at(columns.cost, positions)
        # Beside the violations, only the lowest in the first box can change the charge.
        is_inner = ((positions >= boxes.low[0]) & (positions <= boxes.high[0])).all(1)
        kept = np.r_[np.flatnonzero(reduced < 0), np.where(is_inner, reduced, np.inf).argmin()]
        if len(kept) > 2 * space.size:
            thinning = len(kept) // (2 * space.size)
            kept = kept[_lowest_in_boxes(boxes, positions[kept], reduced[kept], thinning)]
        all_positions.append(positions[kept])
        all_reduced.append(reduced[kept])
    positions = np.concatenate(all_positions)
    reduced = np.concatenate(all_reduced)
    columns.add(positions[reduced.argsort()[: 2 * space.size]])
    return float(boxes.charges(positions, reduced).sum())


def searched_charge(columns: ColumnGeneration, hints: np.ndarray) -> float:
    """An estimate from above of that mean violation. What the search finds joins the `columns`."""
    boxes = columns.boxes
    hints = columns.space.nearest(hints.clip(boxes.low[-1], boxes.high[-1]))
    seen = [columns.positions, hints]
    reduced = [columns.reduced(columns.coefficients), _reduced_at(columns, hints)]
    count = max(_STARTS, 2 * columns.space.size)
    usual = columns.promising(columns.coefficients, count)
    starts = [
        usual,
        columns.random_starts(count),
        *boxes.corners(columns.rng.choice(usual, (len(REACH), _STARTS_IN_BOX)), columns.rng),
        boxes.corners(usual[None, : count // 4], columns.rng)[0],
        seen[0][_lowest_in_boxes(boxes, seen[0], reduced[0], _THINNING**2)],
        hints[_lowest_in_boxes(boxes, hints, reduced[1], 1 + 4 * len(hints) // count)],
    ]
    positions = np.concatenate(starts)
    totals = [float(boxes.charges(seen[0], reduced[0]).sum())]
    for sweeps in _SWEEPS:
        population = columns.population(columns.coefficients, positions, boxes.around(positions))
        for sweep in range(sweeps):
            population.sweep(scans=sweep % 2 == 0)
            population.hop()
        seen.append(population.positions)
        reduced.append(population.reduced)
        totals.append(with_remainder(boxes.charges(np.concatenate(seen), np.concatenate(reduced))))
        if totals[-1] == math.inf:
            return math.inf
        positions = seen[-1][_lowest_in_boxes(boxes, seen[-1], reduced[-1], _THINNING)]
    columns.add(np.concatenate(seen[2:]))
    return totals[-1] + float(_CAUTION @ np.diff(totals))


def _reduced_at(columns: ColumnGeneration, positions: np.ndarray) -> np.ndarray:
    potentials = columns.space.evaluate(columns.coefficients, positions)
    return costs_at(columns.cost, positions) - potentials


def _lowest_in_boxes(
    boxes: Boxes, positions: np.ndarray, reduced: np.ndarray, thinning: int
) -> np.ndarray:
    """The indices of the lowest one in `thinning`, rounded up, of those that first fit each box.

    Those with equal reduced costs count once, since most are copies or mirror images.
    """
    own = boxes.smallest_around(positions)
    order = np.lexsort((reduced, own))
    order = order[
        (np.diff(own[order], prepend=-1) != 0) | (np.diff(reduced[order], prepend=0) != 0)
    ]
    own = own[order]
    ranks = np.arange(len(own)) - np.searchsorted(own, own)
    return order[ranks * thinning < np.bincount(own)[own]]
