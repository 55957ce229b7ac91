"""The interface of a callback, and the object that calls several."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any, Self

from torch_mcot._support import checks
from torch_mcot.callbacks.report import Report


class Callback:
    """Override any of the hooks."""

    def on_start(self, hyperparameters: Mapping[str, Any], steps: int | None) -> None:
        """Before the first step. `steps` is the most that will be taken, if that is known."""

    def on_resume(self, step: int) -> None:
        """After `on_start`, if the run goes on from a checkpoint that had come to `step`."""

    def on_step(self, report: Report) -> bool | None:
        """After each step. Return True to stop the run."""
        return None

    def on_end(self) -> None:
        """After the last step, also when the run failed."""


def as_callbacks(given: Iterable[Callback] | Callback) -> list[Callback]:
    """A user's `callbacks` argument, where one callback stands for a list of it."""
    return list(given) if isinstance(given, Iterable) else [given]


class Monitor:
    """Calls `callbacks` from a loop. Use it as a context manager, and `update` it at each step."""

    def __init__(
        self,
        callbacks: Iterable[Callback],
        hyperparameters: Mapping[str, Any] | None = None,
        steps: int | None = None,
    ) -> None:
        self._callbacks = as_callbacks(callbacks)
        for callback in self._callbacks:
            checks.instance("Each callback", callback, Callback, "See torch_mcot.callbacks.")
        self._arguments = dict(hyperparameters or {}), steps
        self._exits: contextlib.ExitStack | None = None

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            for callback in self._callbacks:
                callback.on_start(*self._arguments)
                stack.callback(callback.on_end)
            self._exits = stack.pop_all()
        return self

    def resume(self, step: int) -> None:
        """Tell every callback that the run had come to `step` before."""
        for callback in self._callbacks:
            callback.on_resume(step)

    def update(self, report: Report) -> bool:
        """Pass `report` to every callback, and return whether one asks to stop."""
        if self._callbacks and self._exits is None:
            raise RuntimeError("Update a Monitor inside `with Monitor(...) as monitor:`.")
        answers = [callback.on_step(report) for callback in self._callbacks]
        return any(answers)

    def __exit__(self, *exception: object) -> None:
        exits, self._exits = self._exits, None
        if exits is not None:
            exits.close()
