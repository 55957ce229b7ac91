"""The linear programme on the tuples found so far, as one warm model of HiGHS."""

import threading
from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike

from torch_mcot.couplings.clouds import Clouds
from torch_mcot.couplings.plans import SparsePlan, keys
from torch_mcot.running import budget, work
from torch_mcot.running.log import logger

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "simplex_strategy": 4,  # The primal method: new columns leave the basis feasible.
    "simplex_scale_strategy": 0,
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-8,
    "small_matrix_value": 1e-12,  # The least that HiGHS allows. It drops smaller entries.
}
_WIDEST = 1e6  # In units, the most that a potential moves in one solve. More would cost digits.
_MANY_ROWS = 300  # From here on, a cold solve is quicker by interior points, and can take long.


class RestrictedMaster:
    """Each row may also buy or sell mass, at prices that keep its potential within a box.

    Without the box, the potentials of these degenerate programmes swing far between solves.

    Args:
        targets: Those of further rows after the clouds' own, whose entries a subclass gives.

    Attributes:
        tuples: The columns `(S, M)`, with their costs `values (S,)`.
        allowance: The estimated nanoseconds of work that are left. Each iteration uses some.
    """

    def __init__(self, clouds: Clouds, allowance: float, targets: ArrayLike = ()) -> None:
        self._clouds = clouds
        self.allowance = allowance
        self.tuples = np.zeros((0, clouds.num_slots), np.int32)
        self.values = np.zeros(0)
        self._model = highspy.Highs()
        self._is_cold = True
        self._iteration_work = {
            "simplex": work.simplex_pivot(clouds.num_rows, clouds.num_slots),
            "ipm": work.interior_point_step(clouds.num_rows, clouds.num_slots, clouds.dim),
        }
        for option in _OPTIONS.items():
            self._model.setOptionValue(*option)
        self._total = 10 * clouds.num_rows / clouds.num_slots  # The tolerances are absolute.
        targets = np.r_[clouds.masses, targets]
        self._num_boxed = count = len(targets)
        self._add_rows(targets)
        for sign in 1.0, -1.0:
            self._add_columns(np.arange(count, dtype=np.int32)[:, None], sign)
        self._abandoned = abandoned = threading.Event()
        if count >= _MANY_ROWS:
            limits = budget.current()

            def interrupt_if_late(event: Any) -> None:
                event.interrupt(abandoned.is_set() or not limits.seconds_left())

            self._model.cbSimplexInterrupt.subscribe(interrupt_if_late)
            self._model.cbIpmInterrupt.subscribe(interrupt_if_late)

    def _run(self, solver: str) -> bool:
        """Run HiGHS's `solver` within the allowance. Returns whether it reached the optimum.

        HiGHS keeps a pool of workers for each thread that calls it, and refuses another size of
        pool there later. So it runs in a thread of its own and with no workers, which leaves
        the caller's pool alone, and leaves none to wait for when a short-lived thread ends.
        """
        model = self._model
        model.setOptionValue("solver", solver)
        for name, each in self._iteration_work.items():
            most = int(min(self.allowance / each, 2**31 - 1))
            model.setOptionValue(f"{name}_iteration_limit", most)
        try:
            budget.in_own_thread(model.run)
            budget.current().check()
        except BaseException:
            self._abandoned.set()
            raise
        status = model.getModelStatus()
        for name, each in self._iteration_work.items():
            self.allowance -= each * max(getattr(model.getInfo(), f"{name}_iteration_count"), 0)
        if status == highspy.HighsModelStatus.kIterationLimit:
            self.allowance = 0.0
        elif status != highspy.HighsModelStatus.kOptimal:
            logger.info("HiGHS's %s ended as %r.", solver, model.modelStatusToString(status))
        return status == highspy.HighsModelStatus.kOptimal

    def _add_rows(self, targets: np.ndarray) -> None:
        scaled = self._total * targets
        nothing = np.zeros(0, np.int32)
        self._model.addRows(len(scaled), scaled, scaled, 0, nothing, nothing, np.zeros(0))

    def _add_columns(self, rows: np.ndarray, entry: float) -> None:
        count, size = rows.shape
        zeros = np.zeros(count)
        highest = np.full(count, np.inf)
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
        self.tuples = np.concatenate([self.tuples, tuples])
        self.values = np.r_[self.values, values]

    def drop(self, is_dropped: np.ndarray) -> None:
        """Remove columns, which should not be in the basis."""
        places = (2 * self._num_boxed + np.flatnonzero(is_dropped)).astype(np.int32)
        self._model.deleteCols(len(places), places)
        self.tuples = self.tuples[~is_dropped]
        self.values = self.values[~is_dropped]

    def reduced(self, potentials: np.ndarray) -> np.ndarray:
        """The reduced costs of the columns."""
        return self.values - potentials[self.tuples].sum(1)

    def solve(
        self, origin: np.ndarray, low: np.ndarray, high: np.ndarray, unit: float
    ) -> tuple[SparsePlan, np.ndarray, np.ndarray] | None:
        """The plan, its potentials between `low` and `high`, and the mass that each row trades.

        HiGHS sees costs reduced by the potentials `origin`, in multiples of `unit`. So it resolves
        `1e-8 * unit`, however large the costs are. The answer is None if both of its
        methods fail, or the allowance runs out.
        """
        model = self._model
        count = self._num_boxed
        room = np.array([high - origin[:count], origin[:count] - low])
        up, down = np.minimum(room.clip(0) / unit, _WIDEST)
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
            if self.allowance > 0 and self._run(solver):
                solution = model.getSolution()
                trades, masses = np.split(np.array(solution.col_value) / self._total, [2 * count])
                potentials = origin + unit * np.array(solution.row_dual)
                return SparsePlan(self.tuples, masses), potentials, trades.reshape(2, -1).max(0)
            model.clearSolver()
        return None
