"""Cutting all clouds into as many cells of equal mass, by halving them along the same axes.

Any arrangement of the cells in tuples is a feasible plan. The one that joins each cloud's k-th cell
to the others' is a good one for costs that favour like positions.
"""

from typing import NamedTuple

import numpy as np

from torch_mcot.couplings.clouds import Clouds
from torch_mcot.couplings.plans import SparsePlan, paired_off
from torch_mcot.couplings.swaps.neighbours import leading_axes, order_within, spans

_UNIT = 2.0**-52  # Masses are whole numbers of this, so that all cells weigh exactly the same.


class Cells(NamedTuple):
    """One cloud's cells, as a list of pieces of rows. Cell k begins with the piece `starts[k]`."""

    rows: np.ndarray
    units: np.ndarray
    starts: np.ndarray

    def means(self, points: np.ndarray) -> np.ndarray:
        """The cells' centers of mass `(K, d)`, from the `points (n, d)` of all rows."""
        shares = self.units / (self.units.sum() // len(self.starts))
        return np.add.reduceat(points[self.rows] * shares[:, None], self.starts)

    def heaviest_rows(self) -> np.ndarray:
        """The row `(K,)` of each cell's largest piece."""
        sizes = np.diff(self.starts, append=len(self.rows))
        largest = np.repeat(np.maximum.reduceat(self.units, self.starts), sizes)
        candidates = np.flatnonzero(self.units == largest)
        return self.rows[candidates[candidates.searchsorted(self.starts)]]

    def pieces(self, order: np.ndarray) -> np.ndarray:
        """The places of all pieces, if the cells are taken in `order (K,)`."""
        sizes = np.diff(self.starts, append=len(self.rows))[order]
        shifts = self.starts[order] - (sizes.cumsum() - sizes)
        return np.arange(len(self.rows)) + np.repeat(shifts, sizes)


def bisected(clouds: Clouds, points: np.ndarray, count: int) -> list[Cells]:
    """`count` cells of each cloud, in the geometry of `points (n, d)`, one for each row.

    A row that a cut meets is split in two pieces.
    """
    units_per_cell = int(1 / _UNIT) // count
    points = leading_axes(points)
    slots = [_whole(rows, clouds.masses[rows], count * units_per_cell) for rows in clouds.rows]
    axes = [np.ascontiguousarray(points[cells.rows].T) for cells in slots]
    bounds = np.zeros(1, np.int64)  # The first final cell in each of the present ones.
    while len(bounds) < count:
        widths = sum(spans(own, cells.starts) for own, cells in zip(axes, slots, strict=True))
        widest = np.argmax(widths, axis=0)
        sizes = np.diff(bounds, append=count)
        bounds = np.sort(np.concatenate([bounds, (bounds + sizes // 2)[sizes > 1]]))
        for slot, cells in enumerate(slots):
            order = order_within(axes[slot], cells.starts, widest)
            order, units, starts = _cut(order, cells.units[order], bounds * units_per_cell)
            slots[slot] = Cells(cells.rows[order], units, starts)
            axes[slot] = axes[slot].take(order, axis=1)
    return slots


def _whole(rows: np.ndarray, masses: np.ndarray, total: int) -> Cells:
    """A cloud as one cell of `total` units. The heaviest rows make up for the rounding."""
    units = np.rint(masses / masses.sum() * total).astype(np.int64)
    if missing := total - int(units.sum()):
        heavy = np.flatnonzero(units >= total // (2 * len(units)))
        each, rest = divmod(missing, len(heavy))
        units[heavy] += each
        units[heavy[:rest]] += 1
    return Cells(rows[units > 0], units[units > 0], np.zeros(1, np.int64))


def _cut(
    pieces: np.ndarray, units: np.ndarray, cuts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`pieces` and their `units`, split after `cuts` units, and the place that follows each cut."""
    ends = units.cumsum()
    places = ends.searchsorted(cuts, "right")
    is_inside = ends[places] - units[places] < cuts
    if not is_inside.any():
        return pieces, units, places
    split = places[is_inside]
    ends = np.insert(ends, split, cuts[is_inside])
    starts = places + is_inside.cumsum()
    return np.insert(pieces, split, pieces[split]), np.diff(ends, prepend=0), starts


def joined(slots: list[Cells], arrangement: np.ndarray) -> SparsePlan:
    """The plan whose k-th tuple of cells is `arrangement[k]`, which has one from each slot."""
    orders = [cells.pieces(order) for cells, order in zip(slots, arrangement.T, strict=True)]
    rows = [cells.rows[order] for cells, order in zip(slots, orders, strict=True)]
    masses = [cells.units[order] * _UNIT for cells, order in zip(slots, orders, strict=True)]
    tuples, shares = paired_off(rows, masses)
    plan = SparsePlan(tuples, shares / (slots[0].units.sum() * _UNIT))
    # If some cloud has no row in two cells, no tuple comes twice.
    may_repeat = all(np.bincount(each - each.min()).max() > 1 for each in rows)
    return plan.merged() if may_repeat else plan
