"""Ctrl-C and SIGTERM, put off until the solver can save its work."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

_INSISTENCE = 2.0  # Seconds. A launcher passes a signal on at once; a person who insists is slower.


@contextlib.contextmanager
def deferred(arrivals: list[float]) -> Iterator[None]:
    """Add the time of each signal to `arrivals`. Handlers that the user set stay in charge."""

    def note(number: int, frame: Any) -> None:
        arrivals.append(time.monotonic())
        if number == signal.SIGINT and arrivals[-1] - arrivals[0] > _INSISTENCE:
            raise KeyboardInterrupt

    defaults: dict[int, Any] = {
        signal.SIGINT: signal.default_int_handler,
        signal.SIGTERM: signal.SIG_DFL,
    }
    main = threading.current_thread() is threading.main_thread()
    taken = [number for number in defaults if main and signal.getsignal(number) == defaults[number]]
    for number in taken:
        signal.signal(number, note)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, defaults[number])
