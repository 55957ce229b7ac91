"""A vector of doubles as a Numba type, so that kernels vectorise by construction.

LLVM lowers the vector to whatever the processor has, from SSE2 and NEON to AVX-512. Kernels put one
particle or point in each lane and otherwise read like scalar code.
"""

import hashlib
import math
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# The features that Numba compiles for. They are part of the key of its cache.
_CHOSEN = vars(config)["CPU_FEATURES"]  # Numba fills this module from the environment.
_FEATURES = get_host_cpu_features() if _CHOSEN is None else _CHOSEN
HAS_AVX512 = "+avx512f" in _FEATURES.split(",")

# A vector wider than a register would make the kernels spill, and run at half their speed.
LANES = 8 if HAS_AVX512 else 4

FLUSH = 256 * LANES  # Summing in two levels keeps the rounding of long sums near one ulp.

Lanes = Any  # The annotation of a vector; the value exists in compiled code only.
Rows = Any  # Likewise, of what `scratch` gives.

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_FUSE = ("contract",)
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


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_lanes = _LanesType()


def _vector(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    return builder.shuffle_vector(first, first, zeros)


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    """Call an intrinsic of LLVM. Those of a single processor take no type in their name."""
    name = f"llvm.{name}" if name.startswith("x86.") else f"llvm.{name}.v{LANES}f64"
    signature = ir.FunctionType(_VECTOR, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _define_arithmetic(symbol: Callable[..., Any], instruction: str) -> None:
    operands = [(_lanes, _lanes), (_lanes, types.float64), (types.float64, _lanes)]

    @type_callable(symbol)
    def _(context: Any) -> Any:
        return lambda left, right: _lanes if (left, right) in operands else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (_vector(builder, argument) for argument in arguments)
        return getattr(builder, instruction)(left, right, flags=_FUSE)

    for pair in operands:
        lower_builtin(symbol, *pair)(lower)


for _symbols, _instruction in [
    ((operator.add, operator.iadd), "fadd"),
    ((operator.sub, operator.isub), "fsub"),
    ((operator.mul, operator.imul), "fmul"),
    ((operator.truediv,), "fdiv"),
]:
    for _symbol in _symbols:
        _define_arithmetic(_symbol, _instruction)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    if not isinstance(array_type, types.CPointer):
        array = context.make_array(array_type)(context, builder, array).data
    return builder.gep(array, [index])


def _row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    index = builder.mul(arguments[1], arguments[1].type(LANES))
    address = _address(context, builder, signature.args[0], arguments[0], index)
    return builder.bitcast(address, _VECTOR.as_pointer())


def _strided(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    array, first, stride, count = arguments[:4]
    last = builder.sub(count, count.type(1))
    addresses = []
    for lane in map(count.type, range(LANES)):
        clamped = builder.select(builder.icmp_signed("<", lane, last), lane, last)
        index = builder.add(first, builder.mul(clamped, stride))
        addresses.append(_address(context, builder, signature.args[0], array, index))
    return addresses


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """`value` in every lane."""
    return _lanes(types.float64), lambda context, builder, _, args: _vector(builder, args[0])


@intrinsic
def load(typing: Any, rows: Any, row: Any) -> Any:
    """The `row`-th run of `LANES` numbers in a contiguous array, or in `scratch`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row(context, builder, signature, arguments), align=8)

    return _lanes(rows, types.intp), lower


@intrinsic
def store(typing: Any, rows: Any, row: Any, value: Any) -> Any:
    """The inverse of `load`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _row(context, builder, signature, arguments), align=8)

    return types.none(rows, types.intp, _lanes), lower


@intrinsic
def gather(typing: Any, array: Any, first: Any, stride: Any, count: Any) -> Any:
    """`array.flat[first + lane * stride]`. Lanes from `count` on repeat the last real one."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_VECTOR, None)
        for lane, address in enumerate(_strided(context, builder, signature, arguments)):
            vector = builder.insert_element(vector, builder.load(address), ir.IntType(32)(lane))
        return vector

    return _lanes(array, types.intp, types.intp, types.intp), lower


@intrinsic
def scatter(typing: Any, array: Any, first: Any, stride: Any, count: Any, value: Any) -> Any:
    """The inverse of `gather`: only the first `count` lanes count."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        addresses = _strided(context, builder, signature, arguments)
        # Backwards, so that the last real lane overwrites the spare ones that share its address.
        for lane in reversed(range(LANES)):
            element = builder.extract_element(arguments[4], ir.IntType(32)(lane))
            builder.store(element, addresses[lane])

    return types.none(array, types.intp, types.intp, types.intp, _lanes), lower


@intrinsic
def first_lanes(typing: Any, value: Any, count: Any) -> Any:
    """`value` with the lanes from `count` on set to zero."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = ir.Constant(_VECTOR, [float(lane) for lane in range(LANES)])
        real = builder.fcmp_ordered("<", lanes, _vector(builder, arguments[1]))
        return builder.select(real, arguments[0], ir.Constant(_VECTOR, None))

    return _lanes(_lanes, types.float64), lower


@intrinsic
def if_tiny(typing: Any, test: Any, then: Any, otherwise: Any) -> Any:
    """`then` where `test` is below the smallest normal number, else (NaN included) `otherwise`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tiny = ir.Constant(_VECTOR, [float(np.finfo(np.float64).tiny)] * LANES)
        below = builder.fcmp_ordered("<", arguments[0], tiny)
        return builder.select(below, _vector(builder, arguments[1]), arguments[2])

    return _lanes(_lanes, types.float64, _lanes), lower


@intrinsic
def lane_sum(typing: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = [builder.extract_element(arguments[0], ir.IntType(32)(i)) for i in range(LANES)]
        while len(terms) > 1:
            half = len(terms) // 2
            terms = [builder.fadd(terms[i], terms[i + half]) for i in range(half)]
        return terms[0]

    return types.float64(_lanes), lower


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    """The square root."""
    return _lanes(_lanes), lambda _, builder, __, args: _call(builder, "sqrt", *args)


@intrinsic
def rsqrt(typing: Any, value: Any) -> Any:
    """`1 / sqrt(value)` for positive values, to rounding.

    AVX-512 has a 14-bit estimate. One step of fourth order takes it to 56 bits on the
    multiply-add units, which leaves the slow divider free for the caller.
    """

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def constant(number: float) -> Any:
            return ir.Constant(_VECTOR, [number] * LANES)

        def fma(*operands: Any) -> Any:
            return _call(builder, "fma", *operands)

        x = arguments[0]
        if not HAS_AVX512:
            return builder.fdiv(constant(1.0), _call(builder, "sqrt", x))
        y = _call(builder, "x86.avx512.rsqrt14.pd.512", x, x, ir.IntType(8)(-1))
        error = fma(builder.fmul(x, y), builder.fneg(y), constant(1.0))
        series = fma(fma(error, constant(5 / 16), constant(3 / 8)), error, constant(0.5))
        return fma(builder.fmul(y, error), series, y)

    return _lanes(_lanes), lower


@intrinsic
def _binary_exponent(typing: Any, value: Any) -> Any:
    """`floor(log2(value))` for positive normal values."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.lshr(builder.bitcast(arguments[0], _INTEGERS), _INTEGERS([52] * LANES))
        return builder.sitofp(builder.sub(bits, _INTEGERS([1023] * LANES)), _VECTOR)

    return _lanes(_lanes), lower


@intrinsic
def _power_of_two(typing: Any, exponent: Any) -> Any:
    """`2 ** exponent` for whole exponents: zero below the normal range and infinite above it."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        clamped = _call(builder, "maxnum", arguments[0], _VECTOR([-1023.0] * LANES))
        clamped = _call(builder, "minnum", clamped, _VECTOR([1024.0] * LANES))
        biased = builder.add(builder.fptosi(clamped, _INTEGERS), _INTEGERS([1023] * LANES))
        return builder.bitcast(builder.shl(biased, _INTEGERS([52] * LANES)), _VECTOR)

    return _lanes(_lanes), lower


_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # Its product with an exponent is exact.
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2**52
_ATANH_SERIES = tuple(2 / n for n in range(21, 0, -2))
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, -1, -1))


@inline
def _horner(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    total = splat(0.0)
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@inline
def log(x: Lanes) -> Lanes:
    """The natural logarithm of non-negative values."""
    exponent = _binary_exponent(x * math.sqrt(2.0))
    mantissa = x * _power_of_two(0.0 - exponent)
    t = (mantissa - 1.0) / (mantissa + 1.0)
    return if_tiny(x, -math.inf, exponent * math.log(2.0) + t * _horner(_ATANH_SERIES, t * t))


@inline
def exp(x: Lanes) -> Lanes:
    """The exponential of finite values."""
    exponent = (x * (1 / math.log(2.0)) + _ROUNDER) - _ROUNDER
    rest = (x - exponent * _LN2_HIGH) - exponent * _LN2_LOW
    return _power_of_two(exponent) * _horner(_EXP_SERIES, rest)


def _call_c(builder: Any, name: str, returned: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(returned, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


@intrinsic
def scratch(typing: Any, num_rows: Any) -> Any:
    """`num_rows` vectors of zeros, none across two cache lines. The kernel must `release` them."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, size = arguments[0].type, 8 * LANES
        rows = builder.add(arguments[0], word(2))
        memory = _call_c(builder, "calloc", cgutils.voidptr_t, rows, word(size))
        with builder.if_then(cgutils.is_null(builder, memory), likely=False):
            context.call_conv.return_user_exc(builder, MemoryError, ("A kernel found no memory.",))
        first = builder.and_(
            builder.add(builder.ptrtoint(memory, word), word(size + 8)), word(-size)
        )
        place = builder.inttoptr(first, cgutils.voidptr_t.as_pointer())
        builder.store(memory, builder.gep(place, [word(-1)]))
        return builder.bitcast(place, ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(types.intp), lower


@intrinsic
def release(typing: Any, rows: Any) -> Any:
    """Give back what `scratch` made."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = builder.bitcast(arguments[0], cgutils.voidptr_t.as_pointer())
        memory = builder.load(builder.gep(place, [ir.IntType(64)(-1)]))
        _call_c(builder, "free", ir.VoidType(), memory)

    return types.none(rows), lower


@intrinsic
def accumulate(typing: Any, rows: Any, row: Any, value: Any) -> Any:
    """Add `value` to row `row`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _row(context, builder, signature, arguments)
        total = builder.fadd(builder.load(address, align=8), arguments[2], flags=_FUSE)
        builder.store(total, address, align=8)

    return types.none(rows, types.intp, _lanes), lower


@intrinsic
def write(typing: Any, array: Any, first: Any, count: Any, value: Any) -> Any:
    """`scatter` with a stride of one; a full vector is a single store."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, first, count, vector = arguments
        address = _address(context, builder, signature.args[0], array, first)
        with builder.if_else(builder.icmp_signed("==", count, count.type(LANES))) as (full, part):
            with full:
                builder.store(vector, builder.bitcast(address, _VECTOR.as_pointer()), align=8)
            with part, cgutils.for_range(builder, count) as loop:
                lane = builder.extract_element(vector, loop.index)
                builder.store(lane, builder.gep(address, [loop.index]))

    return types.none(array, types.intp, types.intp, _lanes), lower


@intrinsic
def at(typing: Any, array: Any, index: Any) -> Any:
    """`array.flat[index]`, without the test for a negative index."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature.args[0], *arguments))

    return array.dtype(array, types.intp), lower


def aligned_zeros(*shape: int) -> np.ndarray:
    """An array that starts on a cache line, for kernels to fill."""
    size = math.prod(shape)
    memory = np.zeros(size + 8)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + size].reshape(shape)
