"""Compiled pricing for sums over pairs of slots, whose terms are tabulated once."""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from torch_mcot._support.dispatch import chunks
from torch_mcot.couplings.clouds import Clouds
from torch_mcot.couplings.plans import distinct
from torch_mcot.couplings.pricing.base import Pricer
from torch_mcot.kernels.slots import tables
from torch_mcot.running import budget, work

Edge = tuple[int, int]


@dataclass(frozen=True)
class PairTerms:
    """A cost that is a sum over pairs of slots, and of a part `separable (n,)`.

    Attributes:
        edges: Each pair `(a, b)` with `a < b`, and a key. Equal keys mean equal tables.
        between: The costs of some rows of a with all those of b, from `(edge, rows)`.
    """

    clouds: Clouds
    edges: dict[Edge, Hashable]
    between: Callable[[Edge, np.ndarray], np.ndarray]
    separable: np.ndarray

    def table(self, edge: Edge) -> np.ndarray:
        """All costs `(P_a, P_b)` of `edge`."""
        lines = self.clouds.rows[edge[0]]
        width = self.clouds.sizes[edge[1]]
        table = np.empty((len(lines), width))
        for part in chunks(len(lines), width):
            budget.current().check()
            table[part] = self.between(edge, lines[part])
        return table

    def negated(self) -> "PairTerms":
        """The terms of minus the cost."""
        return PairTerms(
            self.clouds, self.edges, lambda edge, rows: -self.between(edge, rows), -self.separable
        )

    def area(self, edge: Edge) -> int:
        """The entries of a table."""
        return self.clouds.sizes[edge[0]] * self.clouds.sizes[edge[1]]

    def num_entries(self) -> int:
        """Those of all distinct tables."""
        return sum({key: self.area(edge) for edge, key in self.edges.items()}.values())


def forest(edges: Iterable[Edge], sizes: list[int]) -> tuple[list[int], list[int], np.ndarray]:
    """Slots whose removal leaves no cycle; the others, each after its parent; and the parents."""
    neighbours: dict[int, set[int]] = {slot: set() for slot in range(len(sizes))}
    for a, b in edges:
        neighbours[a].add(b)
        neighbours[b].add(a)
    cut = []
    peeled = []
    parents = np.full(len(sizes), -1)
    while neighbours:
        slot = min(neighbours, key=lambda each: len(neighbours[each]))
        if len(neighbours[slot]) > 1:
            slot = min(neighbours, key=lambda each: math.log(sizes[each]) / len(neighbours[each]))
            cut.append(slot)
        else:
            peeled.append(slot)
            parents[slot] = min(neighbours[slot], default=-1)
        for other in neighbours.pop(slot):
            neighbours[other].remove(slot)
    parents[np.isin(parents, cut)] = -1
    return cut, peeled[::-1], parents


class Pairs(Pricer):
    """Its search tries all rows of a few slots, and solves the forest of the rest exactly."""

    def __init__(self, terms: PairTerms) -> None:
        super().__init__(terms.clouds)
        self.separable = terms.separable
        self._edges = list(terms.edges)
        size = self.clouds.num_slots
        self._entries = np.empty(2 * terms.num_entries())
        self._places = np.full((size, size), -1)
        known: dict[Hashable, int] = {}
        end = 0
        for (a, b), key in terms.edges.items():
            budget.current().check()
            place = known.setdefault(key, end)
            area = terms.area((a, b))
            self._places[a, b], self._places[b, a] = place, place + area
            if place == end:
                table = terms.table((a, b))
                end = end + 2 * area
                self._view(a, b)[:], self._view(b, a)[:] = table, table.T
        self.work = work.tabulated_entry(len(self._edges), size)
        sizes = self.clouds.sizes
        cut, order, self._parents = forest(self._edges, sizes)
        self._cut = np.array(cut, int)
        self._order = np.array(order, int)
        self._num_choices = math.prod(sizes[slot] for slot in cut)
        messages = sum(sizes[m] * sizes[self._parents[m]] for m in order if self._parents[m] >= 0)
        self._choice_work = work.forest_pass(messages, self.clouds.num_rows, size, len(cut))

    def _view(self, a: int, b: int) -> np.ndarray:
        shape = (self.clouds.sizes[a], self.clouds.sizes[b])
        place = self._places[a, b]
        return self._entries[place : place + shape[0] * shape[1]].reshape(shape)

    def values(self, tuples: np.ndarray) -> np.ndarray:
        places = (tuples - self.clouds.starts[:-1]).T.copy()
        total = np.zeros(len(tuples))
        for index, (a, b) in enumerate(self._edges, 1):
            if index % 256 == 0:
                budget.current().check(grace=True)
            total += self._entries[
                self._places[a, b] + places[a] * self.clouds.sizes[b] + places[b]
            ]
        return total

    def table(self, tuples: np.ndarray, slot: int, rows: np.ndarray) -> np.ndarray:
        starts = self.clouds.starts
        total = np.zeros((len(tuples), self.clouds.sizes[slot]))
        for other in np.flatnonzero(self._places[: tuples.shape[1], slot] >= 0).tolist():
            total += self._view(other, slot)[tuples[:, other] - starts[other]]
        return total.take(rows - starts[slot], 1)

    def _descend(self, tuples: np.ndarray, held: np.ndarray, potentials: np.ndarray) -> None:
        own = self._entries, self._places, self.clouds.starts, potentials
        tables.descend(*own, held, tuples, np.empty(len(potentials)), 0, len(tuples))

    def search(
        self, potentials: np.ndarray, slack: float, allowance: float
    ) -> tuple[np.ndarray, float]:
        count, size = self.clouds.num_rows, self.clouds.num_slots
        least = np.full(count, np.inf)
        found = np.empty((count, size), np.int32)
        if self._num_choices > allowance / self._choice_work:
            return found[:0], -math.inf
        own = self._entries, self._places, self.clouds.starts, potentials
        shape = self._cut, self._order, self._parents
        scratch = np.empty(size, np.int32), np.empty(count), np.empty(count)
        for part in budget.pieces(self._num_choices, self._choice_work):
            tables.condition(*own, *shape, *scratch, least, found, part.start, part.stop)
        return distinct(found[least < np.inf]), float(least.min())
