"""A progress bar."""

from collections.abc import Mapping
from typing import Any

from tqdm import tqdm

from torch_mcot.callbacks.base import Callback
from torch_mcot.callbacks.report import Report


class ProgressBar(Callback):
    """Shows the step, cost and residual on standard error, if that is a terminal."""

    def on_start(self, hyperparameters: Mapping[str, Any], steps: int | None) -> None:
        self._bar = tqdm(total=steps, unit=" steps", disable=None, leave=False, dynamic_ncols=True)

    def on_step(self, report: Report) -> None:
        if not self._bar.disable:
            text = f"cost {report.cost:.8g}, residual {report.residual:.1e}"
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(report.step - self._bar.n)

    def on_end(self) -> None:
        self._bar.close()
