"""A progress bar."""

from collections.abc import Iterable, Mapping
from typing import Any

from tqdm import tqdm

from torch_mcot.callbacks.base import Callback, as_callbacks
from torch_mcot.callbacks.report import Report

_REFRESH = 0.1  # Seconds. More often would slow short steps.


class ProgressBar(Callback):
    """Shows the step, and the cost with its residual, gap or ends, on standard error.

    It shows nothing unless that is a terminal.
    """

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
            self._bar.set_postfix_str(stage + _figures(report), refresh=False)
            self._bar.update(report.step - self._bar.n)

    def on_end(self) -> None:
        self._bar.close()


def with_progress_bar(given: Iterable[Callback] | Callback, progress: bool) -> list[Callback]:
    """A user's `callbacks`, followed by a `ProgressBar` if `progress` is set and they have none."""
    callbacks = as_callbacks(given)
    if progress and not any(isinstance(each, ProgressBar) for each in callbacks):
        callbacks.append(ProgressBar())
    return callbacks


def _figures(report: Report) -> str:
    if report.lower is not None and report.upper is not None:
        return f"cost between {report.lower:.8g} and {report.upper:.8g}"
    if report.gap is not None:
        return f"cost {report.cost:.8g}, gap {report.gap:.1e}"
    return f"cost {report.cost:.8g}, residual {report.residual:.1e}"
