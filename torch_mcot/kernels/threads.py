"""Spread a serial kernel over cores.

PyTorch's OpenMP workers spin for milliseconds after each operation and would fight a second pool
for the cores. So where the caller names a library that links an OpenMP runtime, the slices run on
that runtime's own workers. Elsewhere they run on short-lived Python threads.
"""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import torch

from torch_mcot._support.internals import NATIVE_LIBRARY
from torch_mcot.kernels.simd import LANES
from torch_mcot.running import work

T = TypeVar("T")

_MOST_SLICES_PER_THREAD = 8  # More would even the load out no further.
_SOFT_PAUSE = 1  # OpenMP's `omp_pause_soft`.
_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@functools.cache
def openmp_entry(library: str | None) -> Any:
    """`GOMP_parallel` of the runtime that `library` links, or None."""
    try:
        runtime = ctypes.CDLL(library or "")
        entry = runtime.GOMP_parallel
    except (OSError, AttributeError):
        return None
    entry.argtypes = [_TASK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    entry.restype = None
    # A forked child has none of the workers, and GNU's runtime would wait for them for ever, in
    # PyTorch's operations too. So they end before a fork, and each side starts its own. An older
    # runtime cannot end them, and leaves the child one thread.
    if pause := getattr(runtime, "omp_pause_resource_all", None):
        os.register_at_fork(before=lambda: pause(_SOFT_PAUSE))
    else:
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))
    return entry


def launch(function: Callable[..., T], arguments: tuple, size: int, each: float) -> list[T]:
    """Run a kernel over `size` items of about `each` nanoseconds, on PyTorch's thread count."""
    openmp = openmp_entry(NATIVE_LIBRARY)
    total = int(size * each)
    if total < 2 * work.THREAD:
        return [function(*arguments, 0, size)]
    num_threads = min(torch.get_num_threads(), total // work.THREAD)
    per_thread = max(1, min(_MOST_SLICES_PER_THREAD, total // (num_threads * work.SLICE)))
    return run(function, arguments, size, num_threads * per_thread, num_threads, openmp)


def launch_sum(
    function: Callable[..., None], arguments: tuple, length: int, size: int, each: float
) -> np.ndarray:
    """`launch` a kernel that adds to its last argument before the range, a total `(length,)`."""

    def part(start: int, stop: int) -> np.ndarray:
        total = np.zeros(length)
        function(*arguments, total, start, stop)
        return total

    first, *others = launch(part, (), size, each)
    return sum(others, first)


def run(
    function: Callable[..., T],
    arguments: tuple,
    size: int,
    num_slices: int,
    num_threads: int,
    openmp: Any,
) -> list[T]:
    """Call `function(*arguments, start, stop)` on slices of `range(size)`, in parallel.

    The slices depend on `size` and `num_slices` alone, not on the thread that takes them, so sums
    over the results are repeatable.
    """
    blocks = -(-size // LANES)
    num_slices, num_threads = min(num_slices, blocks), min(num_threads, blocks)
    if num_threads <= 1:
        return [function(*arguments, 0, size)]
    edges = [min(size, blocks * i // num_slices * LANES) for i in range(num_slices + 1)]
    # The empty slice compiles the kernel here, where Ctrl-C is not lost in a C callback.
    function(*arguments, 0, 0)
    results: list[Any] = [None] * num_slices
    failures: list[BaseException] = []
    pending = iter(range(num_slices))

    def take_slices(_: object) -> None:
        try:
            for i in pending:
                results[i] = function(*arguments, edges[i], edges[i + 1])
        except BaseException as failure:
            failures.append(failure)

    if openmp is not None:
        openmp(_TASK(take_slices), None, num_threads, 0)
    else:
        with ThreadPoolExecutor(num_threads - 1) as pool:
            pool.map(take_slices, range(num_threads - 1))
            take_slices(None)
    if failures:
        raise failures[0]
    return results
