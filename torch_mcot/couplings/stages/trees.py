"""Sums over the edges of a forest, for which one transport on each edge is exact."""

import numpy as np

from torch_mcot._support import memory
from torch_mcot.couplings.plans import Plan, graft
from torch_mcot.couplings.pricing.pairs import Terms, forest
from torch_mcot.couplings.record import Record
from torch_mcot.couplings.stages.transport import transport

_MOST_ENTRIES = 2**27
_BYTES = 50  # That the simplex needs for an entry.
_WORK = 250  # About the nanoseconds that it spends on one, in a large table.


def is_tractable(terms: Terms) -> bool:
    """Whether the edges have no cycle, and each table fits in memory."""
    largest = max(map(terms.area, terms.edges), default=0)
    fits = largest < 2**22 or largest <= min(_MOST_ENTRIES, memory.total_bytes() / 2 / _BYTES)
    is_sparse = len(terms.edges) < terms.clouds.num_slots
    return fits and is_sparse and not forest(terms.edges, terms.clouds.sizes)[0]


def work(terms: Terms) -> float:
    """About the nanoseconds of `solve_forest`."""
    return _WORK * sum(map(terms.area, terms.edges))


def solve_forest(terms: Terms, record: Record) -> None:
    """Offer the optimal plan, with the sum of the edges' potentials as its proof."""
    clouds = terms.clouds
    _, order, parents = forest(terms.edges, clouds.sizes)
    potentials = terms.separable - record.pricer.separable
    plan = Plan(np.zeros((1, 1), np.int32), np.ones(1))  # A root for all trees, which is dropped.
    for done, slot in enumerate(order):
        record.tell(f"slot {done + 1} of {len(order)}")
        rows, parent = clouds.rows[slot], int(parents[slot])
        if parent < 0:
            plan = graft(plan, 0, np.zeros_like(rows), rows, clouds.masses[rows])
            continue
        a, b = sorted((parent, slot))
        lines, columns, table = clouds.rows[a], clouds.rows[b], terms.table((a, b), record.watch)
        flow = transport(clouds.masses[lines], clouds.masses[columns], table, record.watch)
        potentials[lines] += flow.of_lines
        potentials[columns] += flow.of_columns
        ends = {a: lines[flow.sources], b: columns[flow.targets]}
        plan = graft(plan, 1 + order.index(parent), ends[parent], ends[slot], flow.masses)
    record.offer(Plan(plan.tuples.take(1 + np.argsort(order), 1), plan.masses))
    record.judge(potentials, 0.0, is_bound=True)
