"""Running a method: its history, callbacks, budgets, checkpoints and interruption."""

import math
import time
from typing import Any

import numpy as np
import torch

from torch_mcot._formats.declared import HISTORY
from torch_mcot.callbacks import Monitor, Report
from torch_mcot.running.budget import Budget
from torch_mcot.solvers.method import Method, Outcome
from torch_mcot.solvers.supervision.checkpoint import Checkpoint
from torch_mcot.solvers.task import Task

MOST_STEPS = 20_000
_STOPS = (None, "callback", "time limit", "step limit", "interrupted")


class Supervisor:
    """Runs `method` for `task`, from the checkpoint if it has a state.

    Attributes:
        stop: Why the method was stopped, or None if it ran its course.
    """

    def __init__(self, task: Task, method: Method[Any], checkpoint: Checkpoint | None) -> None:
        self._task, self._method, self._checkpoint = task, method, checkpoint
        self._began = time.monotonic()
        self._rows: list[list[float]] = []
        self._earlier_seconds = 0.0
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

    def _first_state(self) -> Any:
        stored = self._checkpoint.resume(self._method) if self._checkpoint else None
        if stored is None:
            return self._method.init()
        self._rows = stored[1].tolist()
        self._earlier_seconds = self._rows[-1][-1] if self._rows else 0.0
        return stored[0]

    def run(self, monitor: Monitor, budget: Budget) -> Outcome:
        """Step until the method ends or must be stopped."""
        settings, method, checkpoint = self._task.settings, self._method, self._checkpoint
        most = MOST_STEPS if settings.steps is None else settings.steps
        due = False

        def review(asked: bool = False) -> bool:
            nonlocal due
            late = time.monotonic() >= budget.end
            reasons = (True, asked, late, len(self._rows) >= most, bool(budget.signals))
            reason = max(index for index, holds in enumerate(reasons) if holds)
            due = checkpoint is not None and checkpoint.due
            if settings.shards.count > 1:
                flags = torch.tensor([reason, due], device=self._task.device)
                reason, due = settings.shards.max(flags).tolist()
            self.stop = _STOPS[reason]
            return self.stop is not None

        def on_iterate(report: Report) -> bool:
            values = [getattr(report, name) for name in HISTORY[:-1]]
            self._rows.append([math.nan if v is None else v for v in values] + [self.seconds])
            return review(monitor.update(report))

        state = saved = self._first_state()
        num_saved, more = len(self._rows), not review()
        if num_saved:
            monitor.resume(num_saved)
        while more:
            state, whole = method.step(state, on_iterate)
            if whole and not budget.has_cut:
                saved, num_saved = state, len(self._rows)
            finished = method.is_finished(state) and not budget.has_cut
            more = not finished and not self.stop and not review()
            if checkpoint and (due or not more):
                checkpoint.save(method, saved, np.array(self._rows[:num_saved], float))
        return method.outcome(state)
