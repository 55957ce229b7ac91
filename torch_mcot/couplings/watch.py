"""The clock, the signals and the progress bar of a coupling."""

import contextlib
import math
import time
from collections.abc import Iterator

from tqdm import tqdm

from torch_mcot.running.budget import Budget

_REFRESH = 0.1  # Seconds.


class Stopped(Exception):
    """The time is up, or a signal has come."""


class Watch:
    """Long loops call `check`, which raises `Stopped`.

    Attributes:
        is_patient: Whether the user has said how long to go on, which lifts the limits on work.
    """

    def __init__(self, time_limit: float | None, progress: bool) -> None:
        self.began, self.is_patient = time.monotonic(), time_limit is not None
        self._budget = Budget()
        self.signals = self._budget.signals
        self._end = math.inf if time_limit is None else self.began + time_limit
        self._progress = progress
        self._bar: tqdm | None = None

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Inside this context signals are put off, and a terminal shows what is told."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._budget.in_force())
            if self._progress:
                look = {"bar_format": "couple [{elapsed}] {desc}", "dynamic_ncols": True}
                bar = tqdm(disable=None, leave=False, miniters=1, mininterval=_REFRESH, **look)
                self._bar = stack.enter_context(bar)
            yield

    @contextlib.contextmanager
    def share(self, fraction: float, unasked: float = math.inf) -> Iterator[None]:
        """A step that may use `fraction` of the time that is left, and is then abandoned.

        If the user has set no time limit, it may use `unasked` seconds.
        """
        seconds = min(fraction * self.seconds_left(), math.inf if self.is_patient else unasked)
        end, self._end = self._end, time.monotonic() + seconds
        try:
            with contextlib.suppress(Stopped):
                yield
        finally:
            self._end = end
        self.check()

    def seconds_left(self) -> float:
        """Zero after a signal."""
        return 0.0 if self.signals else max(self._end - time.monotonic(), 0.0)

    def pulse(self) -> bool:
        """Whether any time is left. It also keeps the bar's clock going."""
        if self._bar is not None:
            self._bar.update()
        return self.seconds_left() > 0

    def check(self) -> None:
        """Raise `Stopped` if no time is left."""
        if not self.pulse():
            raise Stopped

    def tell(self, text: str) -> None:
        """Show `text` from now on."""
        if self._bar is not None:
            self._bar.set_description_str(text, refresh=False)
        self.check()
