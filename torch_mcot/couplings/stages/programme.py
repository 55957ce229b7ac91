"""The linear programme on the tuples found so far, as one warm model of HiGHS."""

from typing import Any

import highspy
import numpy as np

from torch_mcot.couplings.clouds import Clouds
from torch_mcot.couplings.plans import Plan, keys
from torch_mcot.couplings.watch import Watch

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_strategy": 4,  # The primal method: new columns leave the basis feasible.
    "simplex_scale_strategy": 0,
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-8,
}
_WIDEST = 1e6  # In units, the most that a potential moves in one solve.
_MANY_ROWS = 300  # From here on, a cold solve is quicker by interior points, and can take long.


class Programme:
    """Each row may also buy or sell mass, at prices that keep its potential within a box.

    Without the box, the potentials of these degenerate programmes swing far between solves.

    Attributes:
        tuples: The columns `(S, M)`, with their costs `values (S,)`.
        pivots: Those of all solves so far.
    """

    def __init__(self, clouds: Clouds, watch: Watch) -> None:
        self._clouds, self._watch, self._model = clouds, watch, highspy.Highs()
        self.tuples, self.values = np.zeros((0, clouds.num_slots), np.int32), np.zeros(0)
        self.pivots, self._is_cold, count = 0, True, clouds.num_rows
        for option in _OPTIONS.items():
            self._model.setOptionValue(*option)
        self._total = 10 * count / clouds.num_slots  # The tolerances are absolute.
        masses, nothing = self._total * clouds.masses, np.zeros(0, np.int32)
        self._model.addRows(count, masses, masses, 0, nothing, nothing, np.zeros(0))
        for sign in 1.0, -1.0:
            self._add_columns(np.arange(count, dtype=np.int32)[:, None], sign)
        if count >= _MANY_ROWS:

            def look(event: Any) -> None:
                event.interrupt(not watch.pulse())

            self._model.cbSimplexInterrupt.subscribe(look)
            self._model.cbIpmInterrupt.subscribe(look)

    def _add_columns(self, rows: np.ndarray, entry: float) -> None:
        count, size = rows.shape
        zeros, highest = np.zeros(count), np.full(count, np.inf)
        starts = np.arange(count, dtype=np.int32) * size
        entries = np.full(rows.size, entry)
        self._model.addCols(count, zeros, zeros, highest, rows.size, starts, rows.ravel(), entries)

    def is_new(self, tuples: np.ndarray) -> np.ndarray:
        """Which of `tuples` are no columns yet."""
        known = set(keys(self.tuples).tolist())
        return np.array([key not in known for key in keys(tuples).tolist()], bool)

    def add(self, tuples: np.ndarray, values: np.ndarray) -> None:
        """Add columns that are new and distinct."""
        self._add_columns(tuples, 1.0)
        self.tuples, self.values = np.concatenate([self.tuples, tuples]), np.r_[self.values, values]

    def drop(self, is_dropped: np.ndarray) -> None:
        """Remove columns, which should not be in the basis."""
        places = (2 * self._clouds.num_rows + np.flatnonzero(is_dropped)).astype(np.int32)
        self._model.deleteCols(len(places), places)
        self.tuples, self.values = self.tuples[~is_dropped], self.values[~is_dropped]

    def reduced(self, potentials: np.ndarray) -> np.ndarray:
        """The reduced costs of the columns."""
        return self.values - potentials[self.tuples].sum(1)

    def solve(
        self, origin: np.ndarray, low: np.ndarray, high: np.ndarray, unit: float
    ) -> tuple[Plan, np.ndarray, np.ndarray] | None:
        """The plan, its potentials between `low` and `high`, and the mass that each row trades.

        HiGHS sees costs reduced by the potentials `origin`, in multiples of `unit`. So it resolves
        `1e-8 * unit`, however large the costs are. The answer is None if it fails.
        """
        model, count = self._model, self._clouds.num_rows
        up, down = np.minimum(np.array([high - origin, origin - low]).clip(0) / unit, _WIDEST)
        size = self._clouds.num_slots
        costs = np.minimum(self.reduced(origin) / unit, 2 * _WIDEST * size)
        # The box must hold potentials that all columns allow, or the programme is unbounded.
        excess = -(costs + down[self.tuples].sum(1)).clip(max=0)
        deeper = np.zeros(count)
        np.maximum.at(deeper, self.tuples[excess > 0], 2 * excess[excess > 0, None] / size)
        prices = np.r_[up, down + deeper]
        places = np.arange(len(prices) + len(costs), dtype=np.int32)
        model.changeColsCost(len(places), places, np.r_[prices, costs])
        first = "ipm" if self._is_cold and count >= _MANY_ROWS else "simplex"
        self._is_cold = False
        for solver in first, "ipm" if first == "simplex" else "simplex":
            model.setOptionValue("solver", solver)
            model.run()
            self._watch.check()
            self.pivots += max(model.getInfo().simplex_iteration_count, 0)
            if model.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                solution = model.getSolution()
                trades, masses = np.split(np.array(solution.col_value) / self._total, [2 * count])
                potentials = origin + unit * np.array(solution.row_dual)
                return Plan(self.tuples, masses), potentials, trades.reshape(2, -1).max(0)
            model.clearSolver()
        return None
