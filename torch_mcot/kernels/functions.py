"""Roots, logarithms and exponentials of vectors of `LANES` numbers."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_mcot.kernels.compiling import inline
from torch_mcot.kernels.simd import HAS_AVX512, LANES, Lanes, LanesType, broadcast, splat

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_lanes = LanesType(LANES)


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    """Call an intrinsic of LLVM. Those of a single processor take no type in their name."""
    name = f"llvm.{name}" if name.startswith("x86.") else f"llvm.{name}.v{LANES}f64"
    signature = ir.FunctionType(_VECTOR, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


@intrinsic
def if_tiny(typing: Any, test: Any, then: Any, otherwise: Any) -> Any:
    """`then` where `test` is below the smallest normal number, else (NaN included) `otherwise`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tiny = ir.Constant(_VECTOR, [float(np.finfo(np.float64).tiny)] * LANES)
        below = builder.fcmp_ordered("<", arguments[0], tiny)
        return builder.select(below, broadcast(builder, arguments[1], LANES), arguments[2])

    return _lanes(_lanes, types.float64, _lanes), lower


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
