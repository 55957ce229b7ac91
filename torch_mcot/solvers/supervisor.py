"""Running a method: its history, callbacks, budgets, checkpoints and interruption."""

import math
import time

import numpy as np
import torch

from torch_mcot.callbacks import Monitor
from torch_mcot.callbacks.report import Report
from torch_mcot.solvers.checkpoint import Checkpoint
from torch_mcot.solvers.method import Method, Snapshot, Task

HISTORY = (
    "step",
    "cost",
    "residual",
    "feasible",
    "stationarity",
    "step_size",
    "noise",
    "newton_iterations",
    "rejected_steps",
)

MOST_STEPS = 20_000
_STOPS = (None, "callback", "time limit", "step limit", "interrupted")


class Supervisor:
    """Builds `kind` for `task`, from the checkpoint if it has a state, and runs it."""

    def __init__(self, task: Task, kind: type[Method], checkpoint: Checkpoint | None) -> None:
        self._task, self._checkpoint = task, checkpoint
        self._began = time.monotonic()
        self._rows: list[list[float]] = []
        self.stop: str | None = None

        def build(snapshot: Snapshot | None, history: np.ndarray | None) -> Method:
            self._rows = [] if history is None else history.reshape(-1, len(HISTORY) + 1).tolist()
            return kind(task, snapshot)

        self.method: Method = checkpoint.resume(build) if checkpoint else build(None, None)
        self._earlier_seconds = self._rows[-1][-1] if self._rows else 0.0

    @property
    def seconds(self) -> float:
        """The time so far, that of the runs before a resumption included."""
        return self._earlier_seconds + time.monotonic() - self._began

    @property
    def history(self) -> dict[str, np.ndarray]:
        """One column for each name in `HISTORY`, and "seconds"; NaN where a method has no value."""
        table = np.array(self._rows, dtype=float).reshape(-1, len(HISTORY) + 1)
        columns = dict(zip((*HISTORY, "seconds"), table.T.copy(), strict=True))
        return columns | {"step": table[:, 0].astype(int), "feasible": columns["feasible"] == 1}

    def run(self, monitor: Monitor, time_limit: float, signals: list[float]) -> None:
        """Advance the method until it ends or `stop` names why it was stopped."""
        most = MOST_STEPS if self._task.steps is None else self._task.steps
        due = False

        def review(asked: bool = False) -> bool:
            nonlocal due
            late = time.monotonic() - self._began >= time_limit
            reasons = (True, asked, late, len(self._rows) >= most, bool(signals))
            reason = max(index for index, holds in enumerate(reasons) if holds)
            due = self._checkpoint is not None and self._checkpoint.due
            if self._task.shards.count > 1:
                flags = torch.tensor([reason, due], device=self._task.device)
                reason, due = self._task.shards.max(flags).tolist()
            self.stop = _STOPS[reason]
            return self.stop is not None

        def watch(report: Report) -> bool:
            values = [getattr(report, name) for name in HISTORY]
            self._rows.append([math.nan if v is None else v for v in values] + [self.seconds])
            return review(monitor.update(report))

        more = not review()
        while more:
            more = self.method.advance(watch) and not self.stop and not review()
            if self._checkpoint and (due or not more):
                snapshot = self.method.snapshot()
                self._checkpoint.save(snapshot, np.array(self._rows[: snapshot["steps"]], float))
