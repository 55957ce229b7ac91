"""Feasible plans at next to no cost, which put each cloud in some order and pair them off."""

import numpy as np

from torch_mcot.couplings.clouds import Clouds
from torch_mcot.couplings.plans import Plan, corner, ends
from torch_mcot.couplings.record import Record


def in_order(clouds: Clouds, masses: np.ndarray) -> Plan:
    """The plan that sorts every cloud along the first axis."""
    return corner(clouds.rows, masses)


def shuffled(rows: list[np.ndarray], masses: np.ndarray, random: np.random.Generator) -> Plan:
    """A random plan."""
    return corner([random.permutation(each) for each in rows], masses)


def staggered(clouds: Clouds) -> Plan:
    """As `in_order`, with slot m begun m / M of the way along, so that equal clouds stay apart."""
    orders = []
    for slot, rows in enumerate(clouds.rows):
        middles = clouds.masses[rows].cumsum() - clouds.masses[rows] / 2
        orders.append(np.roll(rows, -middles.searchsorted(slot / clouds.num_slots)))
    return corner(orders, clouds.masses)


def by_halves(record: Record) -> Plan:
    """The plan that halves the mass of each cloud again and again, along one axis after another."""
    clouds, orders = record.clouds, []
    spans = np.ptp(clouds.points[clouds.rows[int(np.argmax(clouds.sizes))]], axis=0)
    axes = []
    for _ in range(max(clouds.sizes).bit_length()):
        axes.append(int(spans.argmax()))
        spans[axes[-1]] /= 2
    for rows in clouds.rows:
        record.watch.check()
        cells = np.zeros(len(rows))
        for level, axis in enumerate(axes, 1):
            rows = rows[np.lexsort((clouds.points[rows, axis], cells))]
            cells = np.floor((clouds.masses[rows].cumsum() - clouds.masses[rows] / 2) * 2**level)
        orders.append(rows)
    return corner(orders, clouds.masses)


def staircase(record: Record) -> np.ndarray:
    """Potentials that prove `in_order` optimal, if the cost is submodular on the line.

    They are tight along a path through its tuples that moves one slot at a time.
    """
    clouds = record.clouds
    turns = np.concatenate([ends(clouds.masses[rows])[:-1] for rows in clouds.rows])
    entering = np.concatenate([rows[1:] for rows in clouds.rows])[turns.argsort(kind="stable")]
    path = np.zeros((len(entering) + 1, clouds.num_slots), np.int32)
    path[0], path[np.arange(1, len(path)), clouds.slots[entering]] = clouds.starts[:-1], entering
    values = record.pricer.values(np.maximum.accumulate(path))
    steps = np.zeros(clouds.num_rows)
    steps[0], steps[entering] = values[0], np.diff(values)
    return np.concatenate([steps[rows].cumsum() for rows in clouds.rows])
