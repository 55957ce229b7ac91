"""Logging to TensorBoard."""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any

from torch_mcot._support import checks
from torch_mcot.callbacks.base import Callback
from torch_mcot.callbacks.report import Report

_OPTIONAL = (
    "stationarity",
    "gap",
    "lower",
    "upper",
    "step_size",
    "noise",
    "newton_iterations",
    "rejected_steps",
)


class TensorBoard(Callback):
    """Writes curves and hyperparameters to one run in `logdir`.

    The curves are "cost" and "residual" (the largest) at every step; "best_cost", the lowest
    feasible one; those of "stationarity", "gap", "lower", "upper", "step_size", "noise",
    "newton_iterations" and "rejected_steps" that the method has; and "residuals/n" for each
    constraint. A run that resumes replaces what was logged from its first step on.

    Args:
        logdir: A folder, or a `SummaryWriter` of your own. Yours is flushed but left open, and
            nothing in it is replaced.
        detail_every: The steps between entries for single constraints.
        figure: Makes a Matplotlib figure from positions and weights, such as `plots.coupling`.
        figure_every: The steps between figures. The last step gets one too.
    """

    _users_writer: Any = None

    def __init__(
        self,
        logdir: str | os.PathLike[str] | Any,
        detail_every: int = 10,
        figure: Callable[..., Any] | None = None,
        figure_every: int = 250,
    ) -> None:
        is_folder = isinstance(logdir, str | bytes | os.PathLike)
        if not is_folder and not hasattr(logdir, "add_scalar"):
            raise TypeError(f"logdir must be a folder or a SummaryWriter, not {logdir!r}.")
        self._users_writer = None if is_folder else logdir
        self.logdir = os.fspath(logdir) if is_folder else getattr(logdir, "log_dir", "")
        self.figure = figure
        self.detail_every = checks.whole_number("detail_every", detail_every)
        self.figure_every = checks.whole_number("figure_every", figure_every)
        self._last: Report | None = None
        self._offset = self._reached = 0

    def on_start(self, hyperparameters: Mapping[str, Any], steps: int | None) -> None:
        # Imported here, since it takes a second that most programs need not spend.
        from torch.utils.tensorboard.summary import hparams

        self._writer = self._new_writer() if self._users_writer is None else self._users_writer
        self._events: Any = getattr(self._writer, "file_writer", None)
        # The solves of a study share this callback, and follow one another on the step axis.
        self._offset += self._reached
        self._last, self._lowest, self._reached = None, math.inf, 0
        if hyperparameters and self._events is not None:
            plain = {
                name: value if isinstance(value, bool | int | float) else str(value)
                for name, value in hyperparameters.items()
            }
            # `add_hparams` would put these in a second run, apart from the curves.
            for summary in hparams(plain, {"best_cost": 0.0, "residual": 0.0}):
                self._events.add_summary(summary)

    def _new_writer(self) -> Any:
        from torch.utils.tensorboard import SummaryWriter

        try:
            os.makedirs(self.logdir, exist_ok=True)
            return SummaryWriter(self.logdir, max_queue=1000, flush_secs=5)
        except OSError as error:
            raise OSError(f"Cannot log to {self.logdir}: {error.strerror}.") from None

    def on_resume(self, step: int) -> None:
        self._reached = step

    def _purge(self, step: int) -> None:
        """Have TensorBoard drop what an earlier run logged from `step` on.

        It is what `SummaryWriter(purge_step=...)` writes, but the step is not known that early.
        """
        from tensorboard.compat.proto.event_pb2 import Event, SessionLog

        self._events.add_event(Event(session_log=SessionLog(status=SessionLog.START)), step)

    def on_step(self, report: Report) -> None:
        if self._last is None and self._users_writer is None:
            self._purge(self._offset + report.step)
        scalars = {"cost": report.cost, "residual": report.residual}
        if report.feasible:
            scalars["best_cost"] = self._lowest = min(self._lowest, report.cost)
        scalars |= {name: getattr(report, name) for name in _OPTIONAL}
        if self._last is None or report.step % self.detail_every == 0:
            errors = report.residuals.tolist()
            width = len(str(len(errors) - 1))
            scalars |= {f"residuals/{n:0{width}}": error for n, error in enumerate(errors)}
        for tag, value in scalars.items():
            if value is not None:
                self._writer.add_scalar(tag, value, self._offset + report.step)
        if self._last is None or report.step % self.figure_every == 0:
            self._draw(report)
        self._last, self._reached = report, report.step

    def _draw(self, report: Report) -> None:
        if self.figure is not None and report.positions is not None:
            figure = self.figure(report.positions.detach(), report.weights)
            self._writer.add_figure("plan", figure, self._offset + report.step, close=False)

    def on_end(self) -> None:
        try:
            if self._last is not None and self._last.step % self.figure_every:
                self._draw(self._last)
        finally:
            if self._users_writer is None:
                self._writer.close()
            else:
                self._writer.flush()
