"""Spread a serial kernel over cores.

PyTorch's OpenMP workers spin for milliseconds after each operation and would fight a second pool
for the cores. So where the caller names a library that links an OpenMP runtime, the slices run on
that runtime's own workers. Elsewhere they run on short-lived Python threads. Kernels that are
`teams.native` reach the workers without Python, and so gain from them on far less work.
"""

import ctypes
import functools
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from torch_mcot._support.internals import NATIVE_LIBRARY
from torch_mcot.kernels import teams
from torch_mcot.kernels.simd import LANES

T = TypeVar("T")

_WORK_PER_THREAD = 120_000  # About nanoseconds: less would not repay the waking of a thread.
_WORK_PER_NATIVE_THREAD = 20_000
_STALL = 1_000_000  # Nanoseconds. To wait so long, a worker must have lost its core.
_REST, _LONGEST_REST = 20, 500_000_000  # Times the stall, and in nanoseconds.
_SOFT_PAUSE = 1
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


class _Division(NamedTuple):
    """How `size` items, of `work` nanoseconds in all, are spread."""

    size: int
    work: int
    num_slices: int
    num_threads: int
    is_native: bool


def _division(function: Callable[..., Any], size: int, work: int) -> _Division | None:
    """None if one thread is best."""
    is_native = function in teams.NATIVE and openmp_entry(NATIVE_LIBRARY) is not None
    least = _WORK_PER_NATIVE_THREAD if is_native else _WORK_PER_THREAD
    if work < 2 * least or (num_threads := min(torch.get_num_threads(), work // least)) == 1:
        return None
    # Long work is cut finer, so that a core which is slower or busier takes less of it.
    finer = max(1, min(8, work // (num_threads * 5 * _WORK_PER_THREAD)))
    return _Division(size, work, num_threads * finer, num_threads, is_native)


def _edges(size: int, num_slices: int) -> list[int]:
    blocks = -(-size // LANES)
    return [min(size, blocks * i // num_slices * LANES) for i in range(num_slices + 1)]


@functools.lru_cache(maxsize=256)
def _orders(size: int, num_slices: int, num_threads: int, stride: int) -> tuple[np.ndarray, int]:
    """An array that must outlive the call, and the `start` that points to it."""
    entry = openmp_entry(NATIVE_LIBRARY)
    table = teams.orders(entry, num_threads, _edges(size, num_slices), stride)
    return table, -table.ctypes.data


class _Team:
    """Runs native kernels. When other programs hold the cores, it leaves the workers out a while.

    Every short launch would otherwise wait for a turn of the scheduler, which a long one hardly
    notices. The slices stay the same, and so do the results.
    """

    def __init__(self) -> None:
        self._rests_until = 0

    def __call__(
        self, function: Callable[..., T], arguments: tuple, division: _Division, stride: int = 0
    ) -> T:
        began, is_short = time.perf_counter_ns(), division.work < _STALL
        num_threads = 1 if is_short and began < self._rests_until else division.num_threads
        _kept, start = _orders(division.size, division.num_slices, num_threads, stride)
        result = function(*arguments, start, 0)
        ended = time.perf_counter_ns()
        if is_short and num_threads > 1 and ended - began > _STALL + 4 * division.work:
            self._rests_until = ended + min(_REST * (ended - began), _LONGEST_REST)
        return result


_team = _Team()


def launch(function: Callable[..., T], arguments: tuple, size: int, work: int) -> list[T]:
    """Run a kernel over `size` items of about `work` nanoseconds, on PyTorch's thread count."""
    if (division := _division(function, size, size * work)) is None:
        return [function(*arguments, 0, size)]
    if division.is_native:
        return [_team(function, arguments, division)]
    counts = division.num_slices, division.num_threads
    return run(function, arguments, size, *counts, openmp_entry(NATIVE_LIBRARY))


def launch_sum(
    function: Callable[..., None], arguments: tuple, length: int, size: int, work: int
) -> np.ndarray:
    """`launch` a kernel that adds to its last argument before the range, a total `(length,)`."""

    def part(start: int, stop: int) -> np.ndarray:
        total = np.zeros(length)
        function(*arguments, total, start, stop)
        return total

    if (division := _division(function, size, size * work)) is None:
        return part(0, size)
    if division.is_native:
        totals = np.zeros((division.num_slices, length))
        _team(function, (*arguments, totals[0]), division, length)
        return totals.sum(0)
    first, *others = launch(part, (), size, work)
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
    edges = _edges(size, num_slices)
    # The empty slice compiles the kernel here, where Ctrl-C is not lost in a C callback.
    function(*arguments, 0, 0)
    results: list[Any] = [None] * num_slices
    failures: list[BaseException] = []
    pending = iter(range(num_slices))

    def work(_: object) -> None:
        try:
            for i in pending:
                results[i] = function(*arguments, edges[i], edges[i + 1])
        except BaseException as failure:
            failures.append(failure)

    if openmp is not None:
        openmp(_TASK(work), None, num_threads, 0)
    else:
        with ThreadPoolExecutor(num_threads - 1) as pool:
            pool.map(work, range(num_threads - 1))
            work(None)
    if failures:
        raise failures[0]
    return results
