"""Feasible plans at next to no cost, which put each cloud in some order and pair them off."""

import numpy as np

from torch_mcot.couplings.clouds import Clouds
from torch_mcot.couplings.plans import SparsePlan, corner, ends, paired_off
from torch_mcot.couplings.pricing.base import Pricer
from torch_mcot.running import budget


def as_given(clouds: Clouds) -> SparsePlan:
    """The plan that takes every cloud's points in the order in which the user gave them."""
    weights = [law.weights.numpy() for law in clouds.laws]
    plan = paired_off(clouds.row_of_point, weights)
    return plan if sum(map(len, weights)) == clouds.num_rows else plan.merged()


def in_order(clouds: Clouds, masses: np.ndarray) -> SparsePlan:
    """The plan for the marginals `masses (n,)` that sorts every cloud along the first axis."""
    return corner(clouds.rows, masses)


def shuffled(rows: list[np.ndarray], masses: np.ndarray, random: np.random.Generator) -> SparsePlan:
    """A random plan between the `rows` of each slot, for the marginals `masses (n,)`."""
    return corner([random.permutation(each) for each in rows], masses)


def staggered(clouds: Clouds) -> SparsePlan:
    """As `in_order`, with slot m begun m / M of the way along, so that equal clouds stay apart."""
    orders = []
    for slot, rows in enumerate(clouds.rows):
        middles = clouds.masses[rows].cumsum() - clouds.masses[rows] / 2
        orders.append(np.roll(rows, -middles.searchsorted(slot / clouds.num_slots)))
    return corner(orders, clouds.masses)


def potentials_of_pairing(pricer: Pricer, orders: list[np.ndarray]) -> np.ndarray:
    """Potentials that prove `corner(orders)` optimal, if the cost is submodular in those orders.

    They are tight along a path through that plan's tuples which moves one slot at a time.
    """
    clouds, listed = pricer.clouds, np.concatenate(orders)
    turns = np.concatenate([ends(clouds.masses[order])[:-1] for order in orders])
    # The path is a list of places in `listed`, along which each slot's place only rises.
    entering = np.concatenate([rows[1:] for rows in clouds.rows])[turns.argsort(kind="stable")]
    places = clouds.starts[:-1].astype(np.int32)
    values = [pricer.values(listed[places][None])]
    for part in budget.pieces(len(entering), pricer.work + 10 * clouds.num_slots):
        path = np.tile(places, (len(entering[part]), 1))
        path[np.arange(len(path)), clouds.slots[entering[part]]] = entering[part]
        path = np.maximum.accumulate(path)
        places = path[-1]
        values.append(pricer.values(listed[path]))
    steps = np.zeros(clouds.num_rows)
    steps[0], steps[entering] = values[0][0], np.diff(np.concatenate(values))
    potentials = np.empty(clouds.num_rows)
    potentials[listed] = np.concatenate([steps[rows].cumsum() for rows in clouds.rows])
    return potentials
