"""A vector of doubles as a Numba type, so that kernels vectorise by construction.

LLVM lowers the vector to whatever the processor has, from SSE2 and NEON to AVX-512. Kernels put one
particle or point in each lane and otherwise read like scalar code.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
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

_FUSE = ("contract",)


class LanesType(types.Type):
    """Numba's type of a vector of `width` doubles."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Lanes{width}")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(ir.DoubleType(), numba_type.width))


def broadcast(builder: Any, value: Any, width: int) -> Any:
    """In generated code: `value` as a vector, if it is not one."""
    if isinstance(value.type, ir.VectorType):
        return value
    vector = ir.Constant(ir.VectorType(ir.DoubleType(), width), None)
    first = builder.insert_element(vector, value, ir.IntType(32)(0))
    return builder.shuffle_vector(
        first, first, ir.Constant(ir.VectorType(ir.IntType(32), width), None)
    )


def _define_arithmetic(symbol: Callable[..., Any], instruction: str) -> None:
    def result(left: Any, right: Any) -> Any:
        vectors = {each for each in (left, right) if each != types.float64}
        return each if len(vectors) == 1 and isinstance(each := vectors.pop(), LanesType) else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (broadcast(builder, each, signature.return_type.width) for each in arguments)
        return getattr(builder, instruction)(left, right, flags=_FUSE)

    type_callable(symbol)(lambda context: result)
    for pair in (LanesType, LanesType), (LanesType, types.float64), (types.float64, LanesType):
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


def _row(context: Any, builder: Any, signature: Any, arguments: Any, width: int) -> Any:
    index = builder.mul(arguments[1], arguments[1].type(width))
    address = _address(context, builder, signature.args[0], arguments[0], index)
    return builder.bitcast(address, ir.VectorType(ir.DoubleType(), width).as_pointer())


def _strided(context: Any, builder: Any, signature: Any, arguments: Any, width: int) -> list[Any]:
    array, first, stride, count = arguments[:4]
    last = builder.sub(count, count.type(1))
    origin, addresses = _address(context, builder, signature.args[0], array, first), []
    for lane in map(count.type, range(width)):
        clamped = builder.select(builder.icmp_signed("<", lane, last), lane, last)
        addresses.append(builder.gep(origin, [builder.mul(clamped, stride)]))
    return addresses


def _spread(builder: Any, vector: Any, addresses: list[Any]) -> None:
    # Backwards, so that the last real lane overwrites the spare ones that share its address.
    for lane, address in reversed(list(enumerate(addresses))):
        builder.store(builder.extract_element(vector, ir.IntType(32)(lane)), address)


def _call_c(builder: Any, name: str, returned: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(returned, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def sources(width: int) -> tuple[Any, Any, Any, Any]:
    """`splat`, `load`, `gather` and `scratch` for vectors of `width`; the rest suits any."""
    lanes = LanesType(width)

    @intrinsic
    def splat(typing: Any, value: Any) -> Any:
        """`value` in every lane."""
        return lanes(types.float64), lambda _, builder, __, args: broadcast(builder, args[0], width)

    @intrinsic
    def load(typing: Any, rows: Any, row: Any) -> Any:
        """The `row`-th vector in a contiguous array, or in `scratch`."""

        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_row(context, builder, signature, arguments, width), align=8)

        return lanes(rows, types.intp), lower

    @intrinsic
    def gather(typing: Any, array: Any, first: Any, stride: Any, count: Any) -> Any:
        """`array.flat[first + lane * stride]`. Lanes from `count` on repeat the last real one."""

        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector = ir.Constant(ir.VectorType(ir.DoubleType(), width), None)
            for lane, address in enumerate(_strided(context, builder, signature, arguments, width)):
                vector = builder.insert_element(vector, builder.load(address), ir.IntType(32)(lane))
            return vector

        return lanes(array, types.intp, types.intp, types.intp), lower

    @intrinsic
    def scratch(typing: Any, num_rows: Any) -> Any:
        """`num_rows` vectors of zeros, none across cache lines. The kernel must `release` them."""

        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            word, size = arguments[0].type, 8 * width
            rows = builder.add(arguments[0], word(2))
            memory = _call_c(builder, "calloc", cgutils.voidptr_t, rows, word(size))
            with builder.if_then(cgutils.is_null(builder, memory), likely=False):
                context.call_conv.return_user_exc(builder, MemoryError, ("out of memory",))
            beyond = builder.add(builder.ptrtoint(memory, word), word(size + 8))
            place = builder.inttoptr(
                builder.and_(beyond, word(-size)), cgutils.voidptr_t.as_pointer()
            )
            builder.store(memory, builder.gep(place, [word(-1)]))
            return builder.bitcast(place, ir.DoubleType().as_pointer())

        return types.CPointer(types.float64)(types.intp), lower

    return splat, load, gather, scratch


splat, load, gather, scratch = sources(LANES)


@intrinsic
def release(typing: Any, rows: Any) -> Any:
    """Give back what `scratch` made."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = builder.bitcast(arguments[0], cgutils.voidptr_t.as_pointer())
        memory = builder.load(builder.gep(place, [ir.IntType(64)(-1)]))
        _call_c(builder, "free", ir.VoidType(), memory)

    return types.none(rows), lower


@intrinsic
def store(typing: Any, rows: Any, row: Any, value: Any) -> Any:
    """The inverse of `load`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(
            arguments[2], _row(context, builder, signature, arguments, value.width), align=8
        )

    return types.none(rows, types.intp, value), lower


@intrinsic
def accumulate(typing: Any, rows: Any, row: Any, value: Any) -> Any:
    """Add `value` to row `row`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _row(context, builder, signature, arguments, value.width)
        total = builder.fadd(builder.load(address, align=8), arguments[2], flags=_FUSE)
        builder.store(total, address, align=8)

    return types.none(rows, types.intp, value), lower


@intrinsic
def scatter(typing: Any, array: Any, first: Any, stride: Any, count: Any, value: Any) -> Any:
    """The inverse of `gather`: only the first `count` lanes count."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        addresses = _strided(context, builder, signature, arguments, value.width)
        _spread(builder, arguments[4], addresses)

    return types.none(array, types.intp, types.intp, types.intp, value), lower


@intrinsic
def write(typing: Any, array: Any, first: Any, count: Any, value: Any) -> Any:
    """`scatter` with a stride of one; a full vector is a single store."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, first, count, vector = arguments
        address = _address(context, builder, signature.args[0], array, first)
        is_full = builder.icmp_signed("==", count, count.type(value.width))
        with builder.if_else(is_full) as (full, part):
            with full:
                builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=8)
            with part:
                places = array, first, count.type(1), count
                _spread(builder, vector, _strided(context, builder, signature, places, value.width))

    return types.none(array, types.intp, types.intp, value), lower


@intrinsic
def first_lanes(typing: Any, value: Any, count: Any) -> Any:
    """`value` with the lanes from `count` on set to zero."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = ir.Constant(arguments[0].type, [float(lane) for lane in range(value.width)])
        real = builder.fcmp_ordered("<", lanes, broadcast(builder, arguments[1], value.width))
        return builder.select(real, arguments[0], ir.Constant(arguments[0].type, None))

    return value(value, types.float64), lower


@intrinsic
def lane_sum(typing: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = [
            builder.extract_element(arguments[0], ir.IntType(32)(i)) for i in range(value.width)
        ]
        while len(terms) > 1:
            half = len(terms) // 2
            terms = [builder.fadd(terms[i], terms[i + half]) for i in range(half)]
        return terms[0]

    return types.float64(value), lower


@intrinsic
def at(typing: Any, array: Any, index: Any) -> Any:
    """`array.flat[index]`, without the test for a negative index."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature.args[0], *arguments))

    return array.dtype(array, types.intp), lower


@intrinsic
def put(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """The inverse of `at`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature.args[0], *arguments[:2]))

    return types.none(array, types.intp, array.dtype), lower


@intrinsic
def plain(typing: Any, number: Any) -> Any:
    """`number`, with its value hidden from Numba, which would compile a helper anew for each."""
    return types.intp(types.intp), lambda context, builder, signature, arguments: arguments[0]
