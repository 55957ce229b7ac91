"""A linear programme with a row for each cell of each group, and a column for each known tuple."""

from collections.abc import Sequence
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from torch_mcot.finance.risk.laws.polyline import Polyline
from torch_mcot.finance.risk.plans import CellPlan
from torch_mcot.finance.risk.programmes.fronts import Front
from torch_mcot.running import budget, work

MOST_CELLS = 600  # Over all groups. More are exact for larger samples, but seldom finish.
MOST_NEW_COLUMNS = 200  # In one round. More need fewer rounds, each with more pivots.
SMOOTHING = 0.9, 0.6, 0.0
"""The weights of the best multipliers so far against the latest, tried in turn until they yield a
column. The latest alone swing widely in these degenerate programmes."""

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "simplex_strategy": 4,  # The primal method: new columns leave the basis feasible.
    "simplex_iteration_limit": 20 * MOST_CELLS,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
}
_TOTAL = 1e4  # The mass that HiGHS sees. Its tolerances are absolute, and must resolve rare cells.
_MARGINAL_ERROR = 1e-10  # The most by which a plan may miss the probability of a cell.
_RAREST_CELL = 1e-8  # Of cells that are merged from many. Rarer ones would only cost rows.


def cell_edges(quantiles: Sequence[Polyline], ceilings: Sequence[float]) -> list[np.ndarray]:
    """For each law, cells that are its own segments or, if those are too many in all, runs of them.

    Runs have about equal products of their mass and their range of values below the law's ceiling.
    """
    sizes = np.array([len(each.firsts) for each in quantiles])
    most = max(
        n for n in range(MOST_CELLS + 1) if n < 3 or np.minimum(sizes, n).sum() <= MOST_CELLS
    )
    edges = []
    for line, ceiling in zip(quantiles, ceilings, strict=True):
        knots = line.knots
        if len(knots) > most + 1:
            inner = knots[(knots > _RAREST_CELL) & (knots < 1 - _RAREST_CELL)]
            knots = np.r_[0.0, inner, 1.0]
            values = np.minimum(line.at((knots[:-1] + knots[1:]) / 2), ceiling)
            lengths = np.sqrt(np.abs(np.diff(values)) * (knots[2:] - knots[:-2])).cumsum()
            marks = np.linspace(0, lengths.max(initial=0), most + 1)[1:-1]
            knots = np.unique(np.r_[0.0, knots[1 + lengths.searchsorted(marks)], 1.0])
        edges.append(knots)
    return edges


class TupleProgramme:
    """Gives weights to tuples of cells, at the least cost, within the cells' probabilities.

    Cells are numbered through all groups. A tuple lists those of its slots in rising order, since
    the slots of a group are exchangeable.

    Args:
        edges: For each group, the edges of its cells.
        counts: The number of slots in each group.
        fills: Whether each cell's probability must be used up.

    Attributes:
        capacities: For each cell, its probability times the number of slots that share it.
        tuples: The columns `(S, M)`.
        work_done: The estimated nanoseconds so far.
    """

    def __init__(self, edges: list[np.ndarray], counts: Sequence[int], fills: bool) -> None:
        self._edges = edges
        self._counts = counts
        self._starts = np.cumsum([0, *(len(each) - 1 for each in edges)])
        self._groups = np.repeat(np.arange(len(counts)), counts)
        self.capacities = np.concatenate(
            [n * np.diff(e) for n, e in zip(counts, edges, strict=True)]
        )
        self.tuples = np.zeros((0, sum(counts)), np.int32)
        self.work_done = 0.0
        self._known: set[bytes] = set()
        self._model = highspy.Highs()
        for option in _OPTIONS.items():
            self._model.setOptionValue(*option)
        most = _TOTAL * self.capacities
        least = most if fills else np.full(len(most), -np.inf)
        nothing = np.zeros(0, np.int32)
        self._model.addRows(len(most), least, most, 0, nothing, nothing, np.zeros(0))

    def add_first(self, plan: CellPlan | None, random: np.random.Generator) -> None:
        """Add the comonotone tuples, which can fill all cells, and some that `plan` uses."""
        self.add(self._comonotone_tuples())
        if plan is not None:
            rows = random.permutation(len(plan.weights))[: 3 * len(self.capacities)]
            columns = []
            for own, edges, cells in zip(self._edges, plan.edges, plan.cells, strict=True):
                middles = (edges[cells[:, rows]] + edges[cells[:, rows] + 1]) / 2
                columns.append(own[1:-1].searchsorted(middles))
            self.add(self.numbered(np.arange(len(self._groups)), np.concatenate(columns).T))

    def _comonotone_tuples(self) -> np.ndarray:
        firsts = np.unique(np.concatenate([each[:-1] for each in self._edges]))
        columns = [self._edges[group].searchsorted(firsts, "right") - 1 for group in self._groups]
        return np.stack(columns, axis=1) + self._starts[self._groups]

    def front(self, slots: np.ndarray, values: np.ndarray, prices: np.ndarray) -> Front:
        """The front of some `slots`, given the `values` and `prices` of all cells."""
        runs = [slice(*self._starts[group : group + 2]) for group in self._groups[slots]]
        front = Front([(values[run], prices[run]) for run in runs])
        self.work_done += work.pareto_front(front.num_compared, len(slots))
        return front

    def numbered(self, slots: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Tuples from the `cells (n, M)` of all `slots`, each counted within its own group."""
        return np.sort(cells + self._starts[self._groups[slots]], axis=1)

    def add(self, tuples: np.ndarray) -> int:
        """Make columns of those `tuples` that are new, and return their number."""
        found = {row.tobytes(): row for row in tuples.astype(np.int32)}
        rows = [row for key, row in found.items() if key not in self._known]
        if rows:
            self._known.update(found)
            new = np.array(rows)
            self.tuples = np.concatenate([self.tuples, new])
            starts = np.arange(len(new) + 1) * new.shape[1]
            uses = sparse.csr_array((np.ones(new.size), new.ravel(), starts))
            uses.sum_duplicates()
            zeros = np.zeros(len(new))
            entries = uses.nnz, uses.indptr[:-1], uses.indices, uses.data
            self._model.addCols(len(new), zeros, zeros, zeros + np.inf, *entries)
        return len(rows)

    def solve(self, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The tuples' weights and the cells' multipliers for these `costs`; None if HiGHS fails."""
        model = self._model
        model.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
        budget.in_own_thread(model.run)  # HiGHS ties a pool of workers to the thread that calls it.
        pivots = max(model.getInfo().simplex_iteration_count, 0)
        self.work_done += work.tuple_programme(pivots, len(self.capacities), self.tuples.size)
        if model.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = model.getSolution()
        return np.array(solution.col_value) / _TOTAL, np.array(solution.row_dual)

    def plan(self, weights: np.ndarray) -> CellPlan | None:
        """The plan with these `weights`, if they fill all cells."""
        is_used = weights > 1e-5 * _MARGINAL_ERROR
        tuples, weights = self.tuples[is_used], weights[is_used]
        used = np.bincount(tuples.ravel(), weights.repeat(tuples.shape[1]), len(self.capacities))
        errors = np.add.reduceat(np.abs(used - self.capacities), self._starts[:-1]) / self._counts
        if errors.max() > _MARGINAL_ERROR:
            return None
        cells = np.split((tuples - self._starts[self._groups]).T, np.cumsum(self._counts)[:-1])
        return CellPlan(self._edges, cells, weights / weights.sum())
