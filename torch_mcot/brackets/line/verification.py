"""The last and longest search, which decides what must be taken off the potentials' means."""

import math
from collections.abc import Sequence

import numpy as np

from torch_mcot.brackets.line.generation import ColumnGeneration
from torch_mcot.brackets.line.grids import Grid
from torch_mcot.brackets.line.search import costs_at
from torch_mcot.brackets.line.tails import Boxes, with_remainder

_MOST_ENUMERATED = 2**22  # Points in all configurations. More would prove more bounds, slowly.
_STARTS = 600  # At least, in the first stage. More miss fewer violations, and take longer.
_STARTS_IN_BOX = 12  # Likewise, in each of the larger boxes.
_SWEEPS = (4, 8, 12)  # In each stage, likewise.
_THINNING = 4  # One start in so many goes on to the next stage. More is quicker, and misses more.
_CAUTION = 2.0  # Times what the later stages found, for what they may have left.


def is_enumerable(grids: Sequence[Grid]) -> bool:
    """Whether the laws have few enough configurations to try them all."""
    size = len(grids) * math.prod(len(grid.nodes) for grid in grids)
    return all(grid.is_discrete for grid in grids) and size <= _MOST_ENUMERATED


def enumerated_charge(columns: ColumnGeneration) -> float:
    """The mean violation that no coupling exceeds. The worst configurations join the `columns`."""
    atoms = [spline.grid.nodes for spline in columns.space.of_slot]
    positions = np.empty((math.prod(map(len, atoms)), len(atoms)))
    rest = np.arange(len(positions))
    for slot, points in enumerate(atoms):
        rest, places = np.divmod(rest, len(points))
        positions[:, slot] = points[places]
    reduced = _reduced_at(columns, positions)
    columns.add(positions[reduced.argsort()[: 2 * columns.space.size]])
    return float(columns.boxes.charges(positions, reduced).sum())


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
        columns.random_starts(count // 2),
        *boxes.corners(usual[:_STARTS_IN_BOX], columns.rng),
        boxes.corners(usual[: count // 4], columns.rng)[0],
        _lowest_in_boxes(boxes, seen[0], reduced[0], 16),
        _lowest_in_boxes(boxes, hints, reduced[1], 1 + 4 * len(hints) // count),
    ]
    positions = np.concatenate(starts)
    totals = []
    for sweeps in _SWEEPS:
        population = columns.population(columns.coefficients, positions, boxes.around(positions))
        for sweep in range(sweeps):
            population.sweep(scans=sweep % 2 == 0)
            if sweep % 2:
                population.hop()
        seen.append(population.positions)
        reduced.append(population.reduced)
        totals.append(with_remainder(boxes.charges(np.concatenate(seen), np.concatenate(reduced))))
        if totals[-1] == math.inf:
            return math.inf
        positions = _lowest_in_boxes(boxes, seen[-1], reduced[-1], _THINNING)
    columns.add(np.concatenate(seen[2:]))
    return totals[-1] + _CAUTION * (totals[-1] - totals[0])


def _reduced_at(columns: ColumnGeneration, positions: np.ndarray) -> np.ndarray:
    potentials = columns.space.evaluate(columns.coefficients, positions)
    return costs_at(columns.cost, positions) - potentials


def _lowest_in_boxes(
    boxes: Boxes, positions: np.ndarray, reduced: np.ndarray, thinning: int
) -> np.ndarray:
    """Of the configurations that first fit each box, the lowest one in `thinning`, rounded up."""
    own = boxes.smallest_around(positions)
    order = np.lexsort((reduced, own))
    own = own[order]
    ranks = np.arange(len(own)) - np.searchsorted(own, own)
    return positions[order[ranks * thinning < np.bincount(own)[own]]]
