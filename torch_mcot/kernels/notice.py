"""Tells a person at a terminal why the first run waits."""

import sys
from typing import Any

from numba.core import event


class _Notice(event.Listener):
    given = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith(__package__)
        if ours and not self.given and sys.stderr is not None and sys.stderr.isatty():
            self.given = True
            print("torch_mcot: compiling kernels; later runs load them from disk", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        """Nothing is said."""


def listen() -> None:
    """Speak up once, when Numba first compiles a kernel that it did not find on disk."""
    event.register("numba:compile", _Notice())
