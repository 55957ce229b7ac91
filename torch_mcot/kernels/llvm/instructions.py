"""The machine code of the interpreter's instructions, each of which acts on a tile of points.

They are written in LLVM's own terms, since Numba would take many seconds over so many branches.
Unlike those of `functions.py`, the functions here take any argument, infinities and NaN included.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

from torch_mcot.kernels.compiling import using_numba
from torch_mcot.kernels.programs import instructions
from torch_mcot.kernels.programs.instructions import OPCODES, TILE, UNIFORM
from torch_mcot.kernels.simd import LANES

with using_numba():
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils

    from torch_mcot.kernels.llvm.vectors import generates

    _DOUBLE = ir.DoubleType()
    _INDEX = ir.IntType(64)
    _VECTOR, _INTEGERS = ir.VectorType(_DOUBLE, LANES), ir.VectorType(_INDEX, LANES)
    _ROUNDER = 1.5 * 2**52  # Adding it leaves the nearest integer in the lowest bits.
    _LN2 = (0.6931471803691238, 1.9082149292705877e-10)  # A short first part has exact multiples.
    _HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)

    def _operator(name: str, *options: str) -> Callable[..., "_Vector"]:
        return lambda self, other: self.emit(name, *options, self, self.like(other))

    class _Vector:
        """A vector in LLVM whose operators emit instructions."""

        def __init__(self, builder: Any, value: Any) -> None:
            self.builder = builder
            self.value = value

        def like(self, other: Any) -> "_Vector":
            if isinstance(other, _Vector):
                return other
            return _Vector(self.builder, _VECTOR([float(other)] * LANES))

        def emit(self, name: str, *operands: Any) -> "_Vector":
            values = [each.value if isinstance(each, _Vector) else each for each in operands]
            return _Vector(self.builder, getattr(self.builder, name)(*values))

        def call(self, name: str, *others: Any) -> "_Vector":
            values = [self.like(each).value for each in (self, *others)]
            signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(values))
            name = f"llvm.{name}.v{LANES}f64"
            function = cgutils.get_or_insert_function(self.builder.module, signature, name)
            return self.emit("call", function, values)

        def where(self, then: Any, otherwise: Any) -> "_Vector":
            return self.emit("select", self, self.like(then), self.like(otherwise))

        def bits(self, name: str, number: int) -> "_Vector":
            """An integer instruction on the bits of each number."""
            result = self.emit(
                name, self.emit("bitcast", self, _INTEGERS), _INTEGERS([number] * LANES)
            )
            return self.emit("bitcast", result, _VECTOR)

        __add__, __sub__ = _operator("fadd"), _operator("fsub")
        __mul__, __truediv__ = _operator("fmul"), _operator("fdiv")
        __lt__, __le__ = _operator("fcmp_ordered", "<"), _operator("fcmp_ordered", "<=")
        __gt__, equals = _operator("fcmp_ordered", ">"), _operator("fcmp_ordered", "==")
        __and__ = _operator("and_")

    def _library(name: str, *operands: _Vector) -> _Vector:
        """A function of the C library, lane by lane."""
        builder = operands[0].builder
        result = _VECTOR(None)
        signature = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(operands))
        function = cgutils.get_or_insert_function(builder.module, signature, name)
        for lane in map(ir.IntType(32), range(LANES)):
            scalars = [builder.extract_element(each.value, lane) for each in operands]
            result = builder.insert_element(result, builder.call(function, scalars), lane)
        return _Vector(builder, result)

    def _or_library(is_valid: _Vector, quick: _Vector, name: str, *operands: _Vector) -> _Vector:
        """`quick` where it is valid, and the C library's function elsewhere."""
        builder = quick.builder
        mask = ir.IntType(LANES)
        result = cgutils.alloca_once_value(builder, quick.value)
        is_needed = builder.icmp_unsigned("!=", builder.bitcast(is_valid.value, mask), mask(-1))
        with builder.if_then(is_needed, likely=False):
            builder.store(is_valid.where(quick, _library(name, *operands)).value, result)
        return quick.emit("load", result)

    def _series(x: _Vector, coefficients: list[float]) -> _Vector:
        """A power series, summed by pairs so that few multiplications wait for each other."""
        terms = [x.like(each) for each in coefficients]
        while len(terms) > 1:
            pairs = range(0, len(terms) - 1, 2)
            terms = [x.call("fmuladd", terms[i + 1], terms[i]) for i in pairs] + terms[
                2 * len(pairs) :
            ]
            x = x * x
        return terms[0]

    def _reduced_exp(x: _Vector) -> tuple[_Vector, _Vector]:
        """`2 ** k` and `expm1(x - k log 2)`, for `|x| <= 708`."""
        rounded = x * (1 / math.log(2)) + (_ROUNDER + 1023)
        k = rounded - (_ROUNDER + 1023)
        rest = x - k * _LN2[0] - k * _LN2[1]
        series = _series(rest, [1 / math.factorial(n) for n in range(2, 14)])
        return rounded.bits("shl", 52), (rest * rest).call("fmuladd", series, rest)

    def _exp(x: _Vector) -> _Vector:
        is_zero = x < -746  # Common in the tails of a Gaussian, so it should not be slow.
        x = is_zero.where(0, x)
        power, rest = _reduced_exp(x)
        quick = is_zero.where(0, power.call("fmuladd", rest, power))
        return _or_library(x.call("fabs") <= 708, quick, "exp", x)

    def _expm1(x: _Vector) -> _Vector:
        x = (x < -40).where(-40, x)
        power, rest = _reduced_exp(x)
        return _or_library(x <= 708, power.call("fmuladd", rest, power - 1), "expm1", x)

    def _tanh(x: _Vector) -> _Vector:
        size = x.call("fabs")
        power, rest = _reduced_exp((size > 20).where(20, size) * -2)
        less_one = power.call("fmuladd", rest, power - 1)
        return (less_one / (less_one + 2)).call("copysign", x)

    def _log(x: _Vector) -> _Vector:
        biased = (x * math.sqrt(2)).bits("lshr", 52)
        exponent = biased.bits("or_", 0x433 << 52) - (2**52 + 1023)
        mantissa = x * biased.bits("xor", 2047).bits("sub", 1).bits("shl", 52)
        t = (mantissa - 1) / (mantissa + 1)
        quick = exponent * math.log(2) + t * _series(t * t, [2 / n for n in range(1, 23, 2)])
        is_zero = x.equals(0)
        is_valid = (is_zero.where(1, x) > 1e-300) & (x < 1e300)
        return _or_library(is_valid, is_zero.where(-math.inf, quick), "log", x)

    def _log1p(x: _Vector) -> _Vector:
        total = x + 1
        lost = (x - (total - 1)) / total
        return _log(total) + (x.call("fabs") < 1).where(lost, 0)

    def _sine(name: str, quarters: int, x: _Vector) -> _Vector:
        """`sin(x + quarters * pi / 2)`."""
        rounded = (x * (1 / math.pi) + quarters / 2) + _ROUNDER
        k = (rounded - _ROUNDER) * 2 - quarters
        rest = x - k * _HALF_PI[0] - k * _HALF_PI[1] - k * _HALF_PI[2]
        series = _series(rest * rest, [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)])
        sign = x.like(1).call("copysign", rounded.bits("shl", 63))
        quick = rest * series * sign
        if quarters:  # The series rounds, and `acos(cos(0))` or `1 - cos(0)` would show it.
            quick = (x.call("fabs") < 1e-8).where(1, quick)
        quick = (quick.call("fabs") > 1).where(x.like(1).call("copysign", quick), quick)
        return _or_library(x.call("fabs") < 1e6, quick, name, x)

    def _pow(x: _Vector, y: _Vector) -> _Vector:
        exponent = y * _log(x)
        return _or_library(exponent.equals(exponent), _exp(exponent), "pow", x, y)

    # Products are rounded before they are added, as in PyTorch, so that `x * x - x * x` is 0.
    _INSTRUCTIONS: dict[str, tuple[int, Callable[..., _Vector]]] = {
        "copy": (1, lambda a: a),
        "neg": (1, lambda a: a.emit("fneg", a)),
        "add": (2, lambda a, b: a + b),
        "sub": (2, lambda a, b: a - b),
        "mul": (2, lambda a, b: a * b),
        "div": (2, lambda a, b: a / b),
        "mul_add": (3, lambda a, b, c: a * b + c),
        "mul_sub": (3, lambda a, b, c: a * b - c),
        "sub_mul": (3, lambda a, b, c: c - a * b),
        "mul_or_zero": (2, lambda a, b: a.equals(0).where(0, a * b)),
        "inverse_or_zero": (1, lambda a: a.equals(0).where(0, a.like(1) / a)),
        "less": (2, lambda a, b: (a < b).where(1, 0)),
        "less_equal": (2, lambda a, b: (a <= b).where(1, 0)),
        "equal": (2, lambda a, b: a.equals(b).where(1, 0)),
        "where": (3, lambda a, b, c: a.equals(0).where(c, b)),
        "abs": (1, lambda a: a.call("fabs")),
        "floor": (1, lambda a: a.call("floor")),
        "sqrt": (1, lambda a: a.call("sqrt")),
        "exp": (1, _exp),
        "expm1": (1, _expm1),
        "log": (1, _log),
        "log1p": (1, _log1p),
        "pow": (2, _pow),
        "sin": (1, functools.partial(_sine, "sin", 0)),
        "cos": (1, functools.partial(_sine, "cos", 1)),
        "tanh": (1, _tanh),
        "atan2": (2, functools.partial(_library, "atan2")),
        **{
            name: (1, functools.partial(_library, name)) for name in ("asin", "acos", "erf", "erfc")
        },
    }

    def _emit_loop(builder: Any, instruction: Any, bases: Any, arity: int, rule: Any) -> None:
        """Apply `rule` to each vector of a tile."""
        places = []
        for field in range(1, arity + 2):
            operand = builder.zext(builder.load(builder.gep(instruction, [_INDEX(field)])), _INDEX)
            kind = builder.and_(operand, _INDEX(3))
            first = builder.gep(builder.load(builder.gep(bases, [kind])), [operand])
            step = builder.zext(builder.icmp_unsigned("!=", kind, _INDEX(UNIFORM)), _INDEX)
            places.append((builder.bitcast(first, _VECTOR.as_pointer()), step))
        with cgutils.for_range(builder, _INDEX(TILE // LANES)) as loop:
            addresses = [
                builder.gep(at, [builder.mul(loop.index, step)]) for at, step in places[1:]
            ]
            result = rule(*(_Vector(builder, builder.load(each, align=8)) for each in addresses))
            builder.store(result.value, builder.gep(places[0][0], [loop.index]), align=8)

    @generates(instructions.execute)
    def _execute(code: Any, work: Any, origin: Any, first: Any, second: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            rows, memory = (
                context.make_array(signature.args[i])(context, builder, arguments[i])
                for i in (0, 1)
            )
            start = builder.gep(memory.data, [arguments[2]])
            bases = cgutils.alloca_once(builder, start.type, size=4)
            for kind, shift in enumerate([_INDEX(0), _INDEX(0), *arguments[3:]]):
                base = builder.gep(start, [builder.sub(shift, _INDEX(kind))])
                builder.store(base, builder.gep(bases, [_INDEX(kind)]))
            with cgutils.for_range(builder, builder.extract_value(rows.shape, 0)) as loop:
                instruction = builder.gep(rows.data, [builder.mul(loop.index, _INDEX(5))])
                opcode = builder.load(instruction)
                done = builder.append_basic_block()
                switch = builder.switch(opcode, done)
                for name, number in OPCODES.items():
                    block = builder.append_basic_block()
                    switch.add_case(opcode.type(number), block)
                    builder.position_at_end(block)
                    _emit_loop(builder, instruction, bases, *_INSTRUCTIONS[name])
                    builder.branch(done)
                builder.position_at_end(done)

        return types.none(code, work, types.intp, types.intp, types.intp), lower

    def _copy_routine(module: Any) -> Any:
        """One loop for all copies: Numba would take long to optimise each for its place."""
        index = ir.IntType(64)
        pointer = ir.DoubleType().as_pointer()
        signature = ir.FunctionType(ir.VoidType(), [pointer, index, pointer, index, index])
        routine = cgutils.get_or_insert_function(module, signature, "strided_copy")
        if routine.is_declaration:
            routine.linkage = "internal"
            routine.attributes.add("noinline")
            builder = ir.IRBuilder(routine.append_basic_block())
            target, step, source, stride, count = routine.args
            with cgutils.for_range(builder, count) as loop:
                number = builder.load(builder.gep(source, [builder.mul(loop.index, stride)]))
                builder.store(number, builder.gep(target, [builder.mul(loop.index, step)]))
            builder.ret_void()
        return routine

    @generates(instructions.strided_copy)
    def _strided_copy(
        target: Any, to: Any, step: Any, source: Any, at: Any, stride: Any, count: Any
    ) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            operands = []
            for i in (0, 3):
                array = context.make_array(signature.args[i])(context, builder, arguments[i])
                operands += [builder.gep(array.data, [arguments[i + 1]]), arguments[i + 2]]
            builder.call(_copy_routine(builder.module), [*operands, arguments[6]])

        index = types.intp
        return types.none(target, index, index, source, index, index, index), lower
