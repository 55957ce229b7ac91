"""How kernels are compiled and cached on disk, and what runs when Numba cannot compile them."""

import contextlib
import functools
import hashlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from torch_mcot._support.kernel_switch import kernel_switch
from torch_mcot.running.log import logger

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Kernels make no arrays. Without reference counts and array rewrites they compile sooner.
    "_nrt": False,
    "no_rewrites": True,
}
_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
).hexdigest()[:12]

MOST_UNROLLED_AXES = 3
"""Up to this dimension a kernel is compiled for each. More would trade compilations for speed."""


def unrolled_axes(dim: int) -> tuple[int, ...]:
    """A tuple whose length, which the compiler knows, is `dim` or else `MOST_UNROLLED_AXES + 1`.

    A kernel that gets the longest tuple reads the dimension from its arrays, and so serves all
    higher dimensions with one compilation.
    """
    return (0,) * min(dim, MOST_UNROLLED_AXES + 1)


@contextlib.contextmanager
def using_numba() -> Iterator[None]:
    """Guard code that uses Numba during an import: an error in it turns the kernels off."""
    try:
        yield
    except Exception as error:
        kernel_switch.break_down(error)


class Kernel:
    """A function that Numba compiles on first use, and caches on disk where a folder is writable.

    Attributes:
        compiled: Numba's dispatcher, or None if the function cannot be compiled.
        fallback: What runs in that case. By default it is the function itself, as plain Python.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.fallback = function
        self.compiled: Any = None
        # Numba checks only the kernel's own file for changes, though what it calls is compiled
        # into it. It names the cache after `__qualname__`, so that carries a hash of all files.
        function.__qualname__ += f"_{_SOURCES}"
        with using_numba():
            try:
                self.compiled = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
            except RuntimeError:  # No folder is writable.
                self.compiled = numba.njit(nogil=True, **_OPTIONS)(function)

    def __call__(self, *arguments: Any) -> Any:
        compiled = self.compiled
        if compiled is not None and kernel_switch.can_compile():
            try:
                return compiled(*arguments)
            except Exception as error:
                if not _fails_to_compile(compiled, arguments):
                    raise
                self.compiled = None
                kernel_switch.turn_off(error)
        with np.errstate(all="ignore"):
            return self.fallback(*arguments)


def _fails_to_compile(compiled: Any, arguments: tuple) -> bool:
    """After an error: whether there is no machine code for `arguments`, even at a second try.

    Otherwise the error came from the kernel's work or from a signal handler, and is the caller's.
    """
    try:
        if tuple(map(numba.typeof, arguments)) not in compiled.signatures:
            compiled(*arguments)
    except Exception:
        return True
    return False


kernel = Kernel


def inline(function: Function) -> Function:
    """Let kernels call `function`, whose code is merged into theirs."""
    with using_numba():
        numba.extending.register_jitable(forceinline=True, **_OPTIONS)(function)
    return function


@functools.cache
def _announce() -> None:
    """Tell a person at a terminal, once, why the first run waits."""
    if sys.stderr is not None and sys.stderr.isatty():
        print("torch_mcot: compiling kernels; later runs load them from disk", file=sys.stderr)


with using_numba():
    import numba
    import numba.extending
    from numba.core import event

    if vars(numba.config)["DISABLE_JIT"]:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")

    @numba.extending.typeof_impl.register(Kernel)
    def _type_of_kernel(called: Kernel, context: Any) -> Any:
        """Let one kernel call another."""
        return numba.extending.typeof_impl(called.compiled, context)

    class _Announcer(event.Listener):
        """Reports each compilation of a kernel. Loading one from disk is no such event."""

        def on_start(self, started: Any) -> None:
            function = started.data["dispatcher"].py_func
            if function.__qualname__.endswith(_SOURCES):
                logger.info("Compiling the kernel %s.%s.", function.__module__, function.__name__)
                _announce()

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", _Announcer())
