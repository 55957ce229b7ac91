"""How kernels are compiled, and cached on disk."""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import event

# Kernels make no arrays. Without Numba's reference counting, they compile in half the time.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use and cache it on disk, where a folder is writable."""
    # Numba checks only the kernel's own file for changes, though what it calls is compiled into it.
    # The name of its cache is this one.
    function.__qualname__ += f"_{_SOURCES}"
    options: dict[str, Any] = _OPTIONS | {"nogil": True}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper of kernels, to be merged into its caller."""
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return njit(**options)(function)


class _Notice(event.Listener):
    """Tells a person at a terminal, once, why the first run waits."""

    given = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith(__package__)
        if ours and not self.given and sys.stderr is not None and sys.stderr.isatty():
            self.given = True
            print("torch_mcot: compiling kernels; later runs load them from disk", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        """Nothing is said."""


event.register("numba:compile", _Notice())
