"""Pair costs and their gradients, with one particle in each lane."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from torch_mcot.kernels.compiling import optimised_kernel
from torch_mcot.kernels.functions import exp, if_tiny, log, rsqrt, sqrt
from torch_mcot.kernels.simd import (
    HAS_AVX512,
    LANES,
    Lanes,
    accumulate,
    gather,
    load,
    release,
    scatter,
    scratch,
    splat,
    store,
)
from torch_mcot.kernels.teams import native, share

_TINY = float(np.finfo(np.float64).tiny)
LEAST_SHIFT = 1e-70  # With a smaller `eps`, `ShiftedInverse` would overflow at coincident points.


class Inverse(NamedTuple):
    """`1 / r`."""

    unused: float = 0.0


class ShiftedInverse(NamedTuple):
    """`1 / (eps + r)`, with `eps >= LEAST_SHIFT`."""

    eps: float


class Power(NamedTuple):
    """`(eps + r) ** -exponent`."""

    eps: float
    exponent: float


class Logarithm(NamedTuple):
    """`-log(eps + r)`."""

    eps: float


def _inverse(law: Any, squared: Lanes) -> Any:
    inverse = if_tiny(squared, 0.0, rsqrt(squared))
    return if_tiny(squared, math.inf, inverse), inverse * inverse * inverse


def _shifted_inverse(law: Any, squared: Lanes) -> Any:
    if HAS_AVX512:
        inverse = if_tiny(squared, 0.0, rsqrt(squared))
        value = 1.0 / (squared * inverse + law.eps)
        return value, value * value * inverse
    # The divider sets the pace, so one division yields both reciprocals.
    squared += _TINY
    distance = sqrt(squared)
    both = 1.0 / (distance * law.eps + squared)
    value = both * distance
    return value, value * both


def _power(law: Any, squared: Lanes) -> Any:
    inverse = if_tiny(squared, 0.0, rsqrt(squared))
    shifted = squared * inverse + law.eps
    value = if_tiny(shifted, math.inf, exp(log(shifted) * -law.exponent))
    return value, if_tiny(squared, 0.0, value * law.exponent * inverse / shifted)


def _logarithm(law: Any, squared: Lanes) -> Any:
    inverse = if_tiny(squared, 0.0, rsqrt(squared))
    shifted = squared * inverse + law.eps
    return 0.0 - log(shifted), if_tiny(squared, 0.0, inverse / shifted)


def _interact(law: Any, squared: Lanes) -> Any:
    """`f(r)` and `-f'(r) / r` from `r ** 2`. The second is finite where points coincide."""
    raise TypeError("_interact exists in compiled code only.")


@overload(_interact, jit_options={"forceinline": True})
def _choose_law(law: Any, squared: Lanes) -> Any:
    laws = {
        Inverse: _inverse,
        ShiftedInverse: _shifted_inverse,
        Power: _power,
        Logarithm: _logarithm,
    }
    return laws[law.instance_class]


@native
@optimised_kernel
def values_and_gradients(
    law: Any,
    axes: tuple[int, ...],
    positions: np.ndarray,
    factors: np.ndarray,
    values: np.ndarray,
    gradients: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill `values (K,)`, and `gradients (K, M, d)` times `factors (K,)`, from `positions`.

    `axes` is any tuple of length d: its length is known to the compiler. The first three
    coordinates of a point stay in registers.
    """
    if start < 0:
        return share(start)
    dim = len(axes)
    num_points = positions.shape[1]
    size = num_points * dim
    x, slope = scratch(size), scratch(size)
    zero = splat(0.0)
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        for row in range(size):
            store(x, row, gather(positions, first * size + row, size, count))
            store(slope, row, zero)
        factor = gather(factors, first, 1, count)
        total = zero
        for point in range(num_points):
            i = point * dim
            x0 = load(x, i)
            x1 = load(x, i + 1) if dim > 1 else zero
            x2 = load(x, i + 2) if dim > 2 else zero
            g0 = g1 = g2 = subtotal = zero
            for j in range(i + dim, size, dim):
                d0 = load(x, j) - x0
                d1 = load(x, j + 1) - x1 if dim > 1 else zero
                d2 = load(x, j + 2) - x2 if dim > 2 else zero
                squared = d0 * d0
                if dim > 1:
                    squared += d1 * d1
                if dim > 2:
                    squared += d2 * d2
                for axis in range(3, dim):
                    difference = load(x, j + axis) - load(x, i + axis)
                    squared += difference * difference
                value, push = _interact(law, squared)
                subtotal += value
                g0 += push * d0
                store(slope, j, load(slope, j) - push * d0)
                if dim > 1:
                    g1 += push * d1
                    store(slope, j + 1, load(slope, j + 1) - push * d1)
                if dim > 2:
                    g2 += push * d2
                    store(slope, j + 2, load(slope, j + 2) - push * d2)
                for axis in range(3, dim):
                    force = push * (load(x, j + axis) - load(x, i + axis))
                    accumulate(slope, i + axis, force)
                    store(slope, j + axis, load(slope, j + axis) - force)
            total += subtotal
            accumulate(slope, i, g0)
            if dim > 1:
                accumulate(slope, i + 1, g1)
            if dim > 2:
                accumulate(slope, i + 2, g2)
        scatter(values, first, 1, count, total)
        for row in range(size):
            scatter(gradients, first * size + row, size, count, load(slope, row) * factor)
    release(x)
    release(slope)
