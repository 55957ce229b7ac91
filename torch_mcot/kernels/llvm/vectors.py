"""The machine code of the primitives in `simd.py`, whose docstrings say what each does.

LLVM lowers a vector to whatever the processor has, from SSE2 and NEON to AVX-512.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

from torch_mcot.kernels import simd
from torch_mcot.kernels.compiling import using_numba

with using_numba():
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils
    from numba.extending import lower_builtin, models, register_model, type_callable

    _FUSE = ("contract",)  # Lets LLVM fuse a product and a sum into one instruction.

    def generates(primitive: Callable[..., Any]) -> Callable[[Any], None]:
        """Register the decorated function as what calling `primitive` in a kernel compiles to.

        From the types of the arguments it returns a signature, and a function that emits the code.
        """

        def register(generator: Callable[..., Any]) -> None:
            @functools.wraps(generator)
            def signature_for(*arguments: Any) -> Any:
                return generator(*map(types.unliteral, arguments))[0]

            def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
                return generator(*signature.args)[1](context, builder, signature, arguments)

            type_callable(primitive)(lambda context: signature_for)
            lower_builtin(primitive, types.VarArg(types.Any))(lower)

        return register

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
            return (
                each if len(vectors) == 1 and isinstance(each := vectors.pop(), LanesType) else None
            )

        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            left, right = (
                broadcast(builder, each, signature.return_type.width) for each in arguments
            )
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

    def _strided(
        context: Any, builder: Any, signature: Any, arguments: Any, width: int
    ) -> list[Any]:
        array, first, stride, count = arguments[:4]
        last = builder.sub(count, count.type(1))
        origin = _address(context, builder, signature.args[0], array, first)
        addresses = []
        for lane in map(count.type, range(width)):
            clamped = builder.select(builder.icmp_signed("<", lane, last), lane, last)
            addresses.append(builder.gep(origin, [builder.mul(clamped, stride)]))
        return addresses

    def _store_lanes(builder: Any, vector: Any, addresses: list[Any]) -> None:
        # Backwards, so that the last real lane overwrites the spare ones that share its address.
        for lane, address in reversed(list(enumerate(addresses))):
            builder.store(builder.extract_element(vector, ir.IntType(32)(lane)), address)

    def _call_c(builder: Any, name: str, returned: Any, *arguments: Any) -> Any:
        signature = ir.FunctionType(returned, [argument.type for argument in arguments])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, signature, name), arguments
        )

    def _define_makers(width: int, makers: simd.VectorMakers) -> None:
        lanes = LanesType(width)

        @generates(makers.splat)
        def _splat(value: Any) -> Any:
            return lanes(types.float64), lambda _, builder, __, args: broadcast(
                builder, args[0], width
            )

        @generates(makers.load)
        def _load(rows: Any, row: Any) -> Any:
            def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
                return builder.load(_row(context, builder, signature, arguments, width), align=8)

            return lanes(rows, types.intp), lower

        @generates(makers.gather)
        def _gather(array: Any, first: Any, stride: Any, count: Any) -> Any:
            def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
                vector = ir.Constant(ir.VectorType(ir.DoubleType(), width), None)
                for lane, address in enumerate(
                    _strided(context, builder, signature, arguments, width)
                ):
                    vector = builder.insert_element(
                        vector, builder.load(address), ir.IntType(32)(lane)
                    )
                return vector

            return lanes(array, types.intp, types.intp, types.intp), lower

        @generates(makers.scratch)
        def _scratch(num_rows: Any) -> Any:
            def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
                word = arguments[0].type
                size = 8 * width
                rows = builder.add(arguments[0], word(2))
                memory = _call_c(builder, "calloc", cgutils.voidptr_t, rows, word(size))
                with builder.if_then(cgutils.is_null(builder, memory), likely=False):
                    context.call_conv.return_user_exc(builder, MemoryError, ("out of memory",))
                # The address to free is kept just before the aligned rows.
                beyond = builder.add(builder.ptrtoint(memory, word), word(size + 8))
                place = builder.inttoptr(
                    builder.and_(beyond, word(-size)), cgutils.voidptr_t.as_pointer()
                )
                builder.store(memory, builder.gep(place, [word(-1)]))
                return builder.bitcast(place, ir.DoubleType().as_pointer())

            return types.CPointer(types.float64)(types.intp), lower

    for _width, _makers in simd.MAKERS.items():
        _define_makers(_width, _makers)

    @generates(simd.release)
    def _release(rows: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            place = builder.bitcast(arguments[0], cgutils.voidptr_t.as_pointer())
            memory = builder.load(builder.gep(place, [ir.IntType(64)(-1)]))
            _call_c(builder, "free", ir.VoidType(), memory)

        return types.none(rows), lower

    @generates(simd.store)
    def _store(rows: Any, row: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            builder.store(
                arguments[2], _row(context, builder, signature, arguments, value.width), align=8
            )

        return types.none(rows, types.intp, value), lower

    @generates(simd.accumulate)
    def _accumulate(rows: Any, row: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            address = _row(context, builder, signature, arguments, value.width)
            total = builder.fadd(builder.load(address, align=8), arguments[2], flags=_FUSE)
            builder.store(total, address, align=8)

        return types.none(rows, types.intp, value), lower

    @generates(simd.scatter)
    def _scatter(array: Any, first: Any, stride: Any, count: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            addresses = _strided(context, builder, signature, arguments, value.width)
            _store_lanes(builder, arguments[4], addresses)

        return types.none(array, types.intp, types.intp, types.intp, value), lower

    @generates(simd.write)
    def _write(array: Any, first: Any, count: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            array, first, count, vector = arguments
            address = _address(context, builder, signature.args[0], array, first)
            is_full = builder.icmp_signed("==", count, count.type(value.width))
            with builder.if_else(is_full) as (full, part):
                with full:
                    builder.store(
                        vector, builder.bitcast(address, vector.type.as_pointer()), align=8
                    )
                with part:
                    places = array, first, count.type(1), count
                    _store_lanes(
                        builder, vector, _strided(context, builder, signature, places, value.width)
                    )

        return types.none(array, types.intp, types.intp, value), lower

    @generates(simd.first_lanes)
    def _first_lanes(value: Any, count: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            lanes = ir.Constant(arguments[0].type, [float(lane) for lane in range(value.width)])
            real = builder.fcmp_ordered("<", lanes, broadcast(builder, arguments[1], value.width))
            return builder.select(real, arguments[0], ir.Constant(arguments[0].type, None))

        return value(value, types.float64), lower

    @generates(simd.lane_sum)
    def _lane_sum(value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            terms = [
                builder.extract_element(arguments[0], ir.IntType(32)(i)) for i in range(value.width)
            ]
            while len(terms) > 1:
                half = len(terms) // 2
                terms = [builder.fadd(terms[i], terms[i + half]) for i in range(half)]
            return terms[0]

        return types.float64(value), lower

    @generates(simd.at)
    def _at(array: Any, index: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_address(context, builder, signature.args[0], *arguments))

        return array.dtype(array, types.intp), lower

    @generates(simd.put)
    def _put(array: Any, index: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            builder.store(
                arguments[2], _address(context, builder, signature.args[0], *arguments[:2])
            )

        return types.none(array, types.intp, array.dtype), lower

    @generates(simd.plain)
    def _plain(number: Any) -> Any:
        return types.intp(types.intp), lambda context, builder, signature, arguments: arguments[0]
