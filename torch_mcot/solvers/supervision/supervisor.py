"""Running a method: its history, callbacks, budgets, checkpoints and interruption."""

import math
import time
from typing import Any

import numpy as np
import torch

from torch_mcot._formats.declared import HISTORY
from torch_mcot._support.errors import OutOfTime
from torch_mcot.callbacks import Monitor, Report
from torch_mcot.running.budget import Budget, BudgetSpent
from torch_mcot.running.log import logger
from torch_mcot.solvers.method import Method, Outcome
from torch_mcot.solvers.supervision.checkpoint import Checkpoint
from torch_mcot.solvers.supervision.stored_plans import best_plan
from torch_mcot.solvers.task import Task

MOST_STEPS = 20_000  # Unless the user says. Few solves need a tenth of it, and a hopeless one ends.
_STOPS = (None, "callback", "time limit", "step limit", "interrupted")  # A later one prevails.


class Supervisor:
    """Runs `method` for `task`, from the checkpoint if it has a state.

    Attributes:
        stop: Why the method was stopped, or None if it ended by itself.
    """

    def __init__(
        self,
        task: Task,
        method: Method[Any],
        checkpoint: Checkpoint | None,
        monitor: Monitor,
        budget: Budget,
    ) -> None:
        self._task = task
        self._method = method
        self._checkpoint = checkpoint
        self._monitor = monitor
        self._budget = budget
        self._began = time.monotonic()
        self._rows: list[list[float]] = []
        self._earlier_seconds = 0.0
        self._is_write_due = False
        self.stop: str | None = None

    @property
    def seconds(self) -> float:
        """The time so far, that of the runs before a resumption included."""
        return self._earlier_seconds + time.monotonic() - self._began

    @property
    def history(self) -> dict[str, np.ndarray]:
        """One column for each name in `HISTORY`; NaN where a method has no value."""
        table = np.array(self._rows, dtype=float).reshape(-1, len(HISTORY))
        columns = dict(zip(HISTORY, table.T.copy(), strict=True))
        return columns | {"step": table[:, 0].astype(int), "feasible": columns["feasible"] == 1}

    def run(self) -> Outcome:
        """Step until the method ends or must be stopped.

        Raises:
            OutOfTime: The budget was spent before there was a feasible plan.
        """
        method, budget = self._method, self._budget
        state = saved = self._first_state()
        num_saved = len(self._rows)
        goes_on = not self._must_stop()
        if num_saved:
            self._monitor.resume(num_saved)
        while goes_on:
            try:
                state, is_whole = method.step(state, self._on_iterate)
            except BudgetSpent:
                is_whole = False
            # A resumed run must equal an unbroken one, so nothing that was cut short is saved.
            if is_whole and not budget.has_cut:
                saved, num_saved = state, len(self._rows)
            is_finished = method.is_finished(state) and not budget.has_cut
            goes_on = not is_finished and not self.stop and not self._must_stop()
            if self._checkpoint and (self._is_write_due or not goes_on):
                self._checkpoint.save(method, saved, np.array(self._rows[:num_saved], float))
        try:
            return method.outcome(state)
        except (BudgetSpent, OutOfTime):
            logger.info("No time is left to project the last iterate. An earlier plan is taken.")
            return best_plan(self._task, method.to_record(state)).outcome

    def _first_state(self) -> Any:
        stored = self._checkpoint.resume(self._method) if self._checkpoint else None
        if stored is not None:
            state, history = stored
            self._rows = history.tolist()
            self._earlier_seconds = self._rows[-1][-1] if self._rows else 0.0
            logger.info("Resuming from the checkpoint, after %d steps.", len(self._rows))
            return state
        try:
            return self._method.init()
        except BudgetSpent:
            raise OutOfTime(
                "The time limit passed before the constraints were met. Allow more time, or use "
                "fewer particles or a lower degree."
            ) from None

    def _on_iterate(self, report: Report) -> bool:
        values = [getattr(report, name) for name in HISTORY[:-1]]
        self._rows.append([math.nan if v is None else v for v in values] + [self.seconds])
        return self._must_stop(self._monitor.update(report))

    def _must_stop(self, callback_asked: bool = False) -> bool:
        """Decide `stop`, and whether to write the checkpoint, alike on all ranks."""
        settings = self._task.settings
        most = MOST_STEPS if settings.steps is None else settings.steps
        signalled = bool(self._budget.signals)
        reasons = (True, callback_asked, self._is_late(), len(self._rows) >= most, signalled)
        reason = max(index for index, holds in enumerate(reasons) if holds)
        self._is_write_due = self._checkpoint is not None and self._checkpoint.due
        if settings.shards.count > 1:
            flags = torch.tensor([reason, self._is_write_due], device=self._task.device)
            reason, self._is_write_due = settings.shards.max(flags).tolist()
        self.stop = _STOPS[reason]
        return self.stop is not None

    def _is_late(self) -> bool:
        """Whether the time that is left is needed to finish. That takes at most half of it all."""
        budget = self._budget
        if budget.end == math.inf:
            return False
        times = [row[-1] for row in self._rows[-4:]]
        step_seconds = float(np.diff(times).min()) if len(times) == 4 else 0.0
        reserve = min(self._task.overtime.reserve(step_seconds), (budget.end - budget.began) / 2)
        return time.monotonic() >= budget.end - max(reserve, 0.0)
