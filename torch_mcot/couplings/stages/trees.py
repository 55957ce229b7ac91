"""Sums over the edges of a forest, for which one transport on each edge is exact."""

import numpy as np

from torch_mcot._support import memory
from torch_mcot.couplings.incumbent import Incumbent
from torch_mcot.couplings.plans import SparsePlan, graft
from torch_mcot.couplings.pricing.pairs import PairTerms, forest
from torch_mcot.couplings.stages.transport import transport
from torch_mcot.running import work

_MOST_ENTRIES = 2**27  # Of one table, whose transport then takes about a minute.
_BYTES = 50  # That the simplex needs for an entry.


def is_tractable(terms: PairTerms) -> bool:
    """Whether the edges have no cycle, and each table fits in memory."""
    if len(terms.edges) >= terms.clouds.num_slots:
        return False
    largest = max(map(terms.area, terms.edges), default=0)
    fits = largest < 2**22 or largest <= min(_MOST_ENTRIES, memory.total_bytes() / 2 / _BYTES)
    return fits and not forest(terms.edges, terms.clouds.sizes)[0]


def forest_work(terms: PairTerms) -> float:
    """About the nanoseconds of `solve_forest`."""
    return sum(work.network_simplex(terms.area(edge)) for edge in terms.edges)


def solve_forest(terms: PairTerms, incumbent: Incumbent) -> None:
    """Offer the optimal plan, with the sum of the edges' potentials as its proof."""
    clouds = terms.clouds
    _, order, parents = forest(terms.edges, clouds.sizes)
    potentials = terms.separable - incumbent.pricer.separable
    # A root for all trees, which is dropped.
    plan = SparsePlan(np.zeros((1, 1), np.int32), np.ones(1))
    for slot in order:
        incumbent.report("edges")
        rows, parent = clouds.rows[slot], int(parents[slot])
        if parent < 0:
            plan = graft(plan, 0, np.zeros_like(rows), rows, clouds.masses[rows])
            continue
        a, b = sorted((parent, slot))
        lines, columns, table = clouds.rows[a], clouds.rows[b], terms.table((a, b))
        flow = transport(clouds.masses[lines], clouds.masses[columns], table)
        potentials[lines] += flow.of_lines
        potentials[columns] += flow.of_columns
        ends = {a: lines[flow.sources], b: columns[flow.targets]}
        plan = graft(plan, 1 + order.index(parent), ends[parent], ends[slot], flow.masses)
    incumbent.offer(SparsePlan(plan.tuples.take(1 + np.argsort(order), 1), plan.masses))
    incumbent.offer_potentials(potentials, 0.0, is_proved=True)
