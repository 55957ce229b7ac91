"""How kernels are compiled, and cached on disk."""

import contextlib
import gc
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import config, event

# Kernels make no arrays. Without Numba's reference counting, they compile in half the time.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_OPTIONS["no_rewrites"] = True  # Those are for array expressions.
_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
).hexdigest()[:12]


_KERNELS: dict[Callable[..., Any], bool] = {}  # For each, whether LLVM is to do its utmost.


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use and cache it on disk, where a folder is writable."""
    # Numba checks only the kernel's own file for changes, though what it calls is compiled into it.
    # The name of its cache is this one.
    function.__qualname__ += f"_{_SOURCES}"
    _KERNELS.setdefault(function, False)
    options: dict[str, Any] = _OPTIONS | {"nogil": True}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)


def optimised_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `kernel` that needs LLVM to unroll or vectorise its loops, and so compiles more slowly."""
    _KERNELS[function] = True
    return kernel(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper of kernels, to be merged into its caller."""
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return njit(**options)(function)


class _Watcher(event.Listener):
    """Tells a person at a terminal why the first run waits, and shortens the wait.

    The garbage collector would walk all of PyTorch's objects again and again, and LLVM would try to
    improve loops that are vectorised already. Numba compiles one function at a time, and all is
    as it was before the next that is not ours.
    """

    def __init__(self) -> None:
        self._has_told, self._undo = False, list[contextlib.ExitStack]()

    def on_start(self, started: Any) -> None:
        function, settings = started.data["dispatcher"].py_func, vars(config)
        self._undo.append(undo := contextlib.ExitStack())
        if function not in _KERNELS:
            return
        if not self._has_told and sys.stderr is not None and sys.stderr.isatty():
            self._has_told = True
            print("torch_mcot: compiling kernels; later runs load them from disk", file=sys.stderr)
        if gc.isenabled():
            gc.disable()
            undo.callback(gc.enable)
        if not _KERNELS[function]:
            undo.callback(
                settings.update, {key: settings[key] for key in ("OPT", "LOOP_VECTORIZE")}
            )
            settings.update(OPT=type(settings["OPT"])(1), LOOP_VECTORIZE=0)

    def on_end(self, ended: Any) -> None:
        if self._undo:
            self._undo.pop().close()


event.register("numba:compile", _Watcher())
