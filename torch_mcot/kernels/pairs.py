"""Pair costs and their gradients, with one particle in each lane."""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_mcot.kernels.compiling import MOST_UNROLLED_AXES, kernel, using_numba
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


def _inverse(profile: Any, squared: Lanes) -> Any:
    inverse = if_tiny(squared, 0.0, rsqrt(squared))
    return if_tiny(squared, math.inf, inverse), inverse * inverse * inverse


def _shifted_inverse(profile: Any, squared: Lanes) -> Any:
    if HAS_AVX512:
        inverse = if_tiny(squared, 0.0, rsqrt(squared))
        value = 1.0 / (squared * inverse + profile.eps)
        return value, value * value * inverse
    # The divider sets the pace, so one division yields both reciprocals.
    squared += _TINY
    distance = sqrt(squared)
    both = 1.0 / (distance * profile.eps + squared)
    value = both * distance
    return value, value * both


def _power(profile: Any, squared: Lanes) -> Any:
    inverse = if_tiny(squared, 0.0, rsqrt(squared))
    shifted = squared * inverse + profile.eps
    value = if_tiny(shifted, math.inf, exp(log(shifted) * -profile.exponent))
    return value, if_tiny(squared, 0.0, value * profile.exponent * inverse / shifted)


def _logarithm(profile: Any, squared: Lanes) -> Any:
    inverse = if_tiny(squared, 0.0, rsqrt(squared))
    shifted = squared * inverse + profile.eps
    return 0.0 - log(shifted), if_tiny(squared, 0.0, inverse / shifted)


_FORMULAS = {
    Inverse: _inverse,
    ShiftedInverse: _shifted_inverse,
    Power: _power,
    Logarithm: _logarithm,
}


def _interact(profile: Any, squared: Lanes) -> Any:
    """`f(r)` and `-f'(r) / r` from `r ** 2`. The second is finite where points coincide."""
    return _FORMULAS[type(profile)](profile, squared)


with using_numba():
    from numba.extending import overload

    @overload(_interact, jit_options={"forceinline": True})
    def _choose_formula(profile: Any, squared: Lanes) -> Any:
        return _FORMULAS[profile.instance_class]


@kernel
def values_and_gradients(
    profile: Any,
    axes: tuple[int, ...],
    positions: np.ndarray,
    factors: np.ndarray,
    values: np.ndarray,
    gradients: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill `values (K,)`, and `gradients (K, M, d)` times `factors (K,)`, from `positions`.

    `profile` is one of the classes above, and `axes` is `unrolled_axes(d)`. The first three
    coordinates of a point stay in registers.
    """
    unrolled = len(axes)
    dim = unrolled if unrolled <= MOST_UNROLLED_AXES else positions.shape[2]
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
            x1 = load(x, i + 1) if unrolled > 1 else zero
            x2 = load(x, i + 2) if unrolled > 2 else zero
            g0 = g1 = g2 = subtotal = zero
            for j in range(i + dim, size, dim):
                d0 = load(x, j) - x0
                d1 = load(x, j + 1) - x1 if unrolled > 1 else zero
                d2 = load(x, j + 2) - x2 if unrolled > 2 else zero
                squared = d0 * d0
                if unrolled > 1:
                    squared += d1 * d1
                if unrolled > 2:
                    squared += d2 * d2
                for axis in range(3, dim):
                    difference = load(x, j + axis) - load(x, i + axis)
                    squared += difference * difference
                value, push = _interact(profile, squared)
                subtotal += value
                g0 += push * d0
                store(slope, j, load(slope, j) - push * d0)
                if unrolled > 1:
                    g1 += push * d1
                    store(slope, j + 1, load(slope, j + 1) - push * d1)
                if unrolled > 2:
                    g2 += push * d2
                    store(slope, j + 2, load(slope, j + 2) - push * d2)
                for axis in range(3, dim):
                    force = push * (load(x, j + axis) - load(x, i + axis))
                    accumulate(slope, i + axis, force)
                    store(slope, j + axis, load(slope, j + axis) - force)
            total += subtotal
            accumulate(slope, i, g0)
            if unrolled > 1:
                accumulate(slope, i + 1, g1)
            if unrolled > 2:
                accumulate(slope, i + 2, g2)
        scatter(values, first, 1, count, total)
        for row in range(size):
            scatter(gradients, first * size + row, size, count, load(slope, row) * factor)
    release(x)
    release(slope)
