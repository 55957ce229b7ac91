"""Let a kernel hand slices of its range to OpenMP's workers without passing through Python.

A worker that enters Python waits for the interpreter's lock, which takes as long as a small kernel.
So the kernels of every step are marked `native`, and begin with

    if start < 0:
        return share(start)

`threads.launch` then passes, in place of `start`, the negated address of an `orders` array. The
kernel copies its own arguments to the stack, and each worker calls it again with those and a slice.
"""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

NATIVE: set[Callable[..., Any]] = set()

_ENTRY, _THREADS, _SLICES, _STRIDE, _EDGES = range(5)
_WORD, _INT, _BYTES = ir.IntType(64), ir.IntType(32), cgutils.voidptr_t
_WORKER = ir.FunctionType(ir.VoidType(), [_BYTES])
_PARALLEL = ir.FunctionType(ir.VoidType(), [_WORKER.as_pointer(), _BYTES, _INT, _INT])
# Numba passes two places for results, then the flattened arguments. A vector ends with its address,
# length and stride, and the range follows.
_RESULTS, _TOTAL, _RANGE = 2, -5, 2


def native(function: Kernel) -> Kernel:
    """Mark a kernel that shares its own range, or a function that only calls such a kernel."""
    NATIVE.add(function)
    return function


def orders(openmp: Any, num_threads: int, edges: Sequence[int], stride: int) -> np.ndarray:
    """What `share` reads. Each slice's total lies `stride` numbers after the one before."""
    entry = ctypes.cast(openmp, ctypes.c_void_p).value
    return np.array([entry, num_threads, len(edges) - 1, stride, *edges], dtype=np.int64)


def _field(builder: Any, frame: Any, index: int) -> Any:
    return builder.gep(frame, [_INT(0), _INT(index)])


def _order(builder: Any, table: Any, index: int, beyond: Any = None) -> Any:
    place = _WORD(index) if beyond is None else builder.add(_WORD(index), beyond)
    return builder.load(builder.gep(table, [place]))


def _worker(kernel: Any, frame_type: Any, summed: bool) -> Any:
    """A function that takes slices until none is left.

    The frame holds the next slice, whether any has failed, the orders, and the kernel's arguments.
    """
    worker = ir.Function(kernel.module, _WORKER, f"{kernel.name}.worker")
    worker.linkage = "internal"
    builder = ir.IRBuilder(worker.append_basic_block())
    frame = builder.bitcast(worker.args[0], frame_type.as_pointer())
    results = [builder.alloca(each.type.pointee) for each in kernel.args[:_RESULTS]]
    table, *given = (builder.load(_field(builder, frame, i)) for i in range(2, len(frame_type)))
    take, work, done = (worker.append_basic_block() for _ in range(3))
    builder.branch(take)
    builder.position_at_end(take)
    index = builder.atomic_rmw("add", _field(builder, frame, 0), _WORD(1), "monotonic")
    builder.cbranch(builder.icmp_signed("<", index, _order(builder, table, _SLICES)), work, done)
    builder.position_at_end(work)
    for side, own in enumerate(kernel.args[-_RANGE:]):
        given.append(builder.trunc(_order(builder, table, _EDGES + side, index), own.type))
    if summed:
        offset = builder.mul(index, _order(builder, table, _STRIDE))
        given[_TOTAL] = builder.gep(given[_TOTAL], [offset])
    status = builder.call(kernel, results + given, attrs=("noinline",))
    with cgutils.if_unlikely(builder, builder.icmp_signed(">", status, _INT(0))):
        builder.atomic_rmw("or", _field(builder, frame, 1), _WORD(1), "monotonic")
    builder.branch(take)
    builder.position_at_end(done)
    builder.ret_void()
    return worker


def _sharing(summed: bool) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table = builder.inttoptr(builder.neg(arguments[0]), _WORD.as_pointer())
        fields = [_WORD(0), _WORD(0), table, *builder.function.args[_RESULTS:-_RANGE]]
        frame_type = ir.LiteralStructType([each.type for each in fields])
        frame = cgutils.alloca_once(builder, frame_type)
        for index, value in enumerate(fields):
            builder.store(value, _field(builder, frame, index))
        parallel = builder.inttoptr(_order(builder, table, _ENTRY), _PARALLEL.as_pointer())
        worker = _worker(builder.function, frame_type, summed)
        count = builder.trunc(_order(builder, table, _THREADS), _INT)
        builder.call(parallel, [worker, builder.bitcast(frame, _BYTES), count, _INT(0)])
        failed = builder.trunc(builder.load(_field(builder, frame, 1)), ir.IntType(1))
        with cgutils.if_unlikely(builder, failed):  # Only `scratch` can fail.
            context.call_conv.return_user_exc(builder, MemoryError, ("out of memory",))
        return context.get_dummy_value()

    @intrinsic
    def sharing(typing: Any, start: Any) -> Any:
        return types.none(types.int64), lower

    return sharing


share = _sharing(summed=False)
"""Run the calling kernel on the slices that its negative `start` points to."""

share_sum = _sharing(summed=True)
"""Likewise, for a kernel that adds to a vector, its last argument before the range."""
