"""A progress bar."""

from collections.abc import Mapping
from typing import Any

from tqdm import tqdm

from torch_mcot.callbacks.base import Callback
from torch_mcot.callbacks.report import Report

_REFRESH = 0.1  # Seconds. More often would slow short steps.


class ProgressBar(Callback):
    """Shows the step, cost, and residual or gap on standard error, if that is a terminal."""

    def on_start(self, hyperparameters: Mapping[str, Any], steps: int | None) -> None:
        self._bar = tqdm(
            total=steps,
            unit=" steps",
            disable=None,
            leave=False,
            dynamic_ncols=True,
            miniters=1,
            mininterval=_REFRESH,
        )

    def on_step(self, report: Report) -> None:
        if not self._bar.disable:
            stage = f"{report.stage}: " if report.stage else ""
            name, error = (
                ("residual", report.residual) if report.gap is None else ("gap", report.gap)
            )
            text = f"{stage}cost {report.cost:.8g}, {name} {error:.1e}"
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(report.step - self._bar.n)

    def on_end(self) -> None:
        self._bar.close()
