"""One projected gradient step for each of many configurations, with a length of its own."""

import math

import numpy as np

from torch_mcot.kernels.compiling import inline, kernel
from torch_mcot.kernels.simd import at, put
from torch_mcot.kernels.teams import native, share

Array = np.ndarray

POSITIONS, GRADIENTS, BEST, SOFTNESS = range(4)
VALUE, LOWEST, CEILING, LENGTH = range(4)


@inline
def _clamp(x: float, low: float, high: float) -> float:
    return low if x < low else high if x > high else x


@native
@kernel
def advance(
    trial: Array,
    values: Array,
    gradients: Array,
    vectors: Array,
    scalars: Array,
    region: Array,
    radii: Array,
    start: int,
    stop: int,
) -> None:
    """Judge `trial (B, n)` by its `values` and `gradients`, and put the next trial in its place.

    The lengths are Barzilai and Borwein's. The method needs room to climb: it may, up to a fading
    average of earlier values.

    Args:
        vectors: `(B, 4, n)`, with the rows named above. The softness is the inverse metric.
        scalars: `(B, 4)`, likewise. The first trial, with an infinite value, is the start.
        region: For each slot, the low corner, high corner and center `(3, M, d)` of the box and
            ball to stay in. The balls have `radii (M,)`.
    """
    if start < 0:
        return share(start)
    size, dim = trial.shape[1], region.shape[2]
    for b in range(start, stop):
        own, row, value = 4 * size * b, size * b, at(values, b)
        slopes, softness = own + GRADIENTS * size, own + SOFTNESS * size
        bend = square = 0.0
        for i in range(size):
            move = at(trial, row + i) - at(vectors, own + i)
            bend += move * (at(gradients, row + i) - at(vectors, slopes + i))
            square += move * move / at(vectors, softness + i)
        ceiling, length = at(scalars, 4 * b + CEILING), at(scalars, 4 * b + LENGTH)
        if value <= ceiling and math.isfinite(value + bend):
            if ceiling < math.inf:
                length = _clamp(square / bend if bend > 0 else 4 * length, 1e-6, 1e3)
            best = own
            if value < at(scalars, 4 * b + LOWEST):
                best += BEST * size
                put(scalars, 4 * b + LOWEST, value)
            for i in range(size):
                put(vectors, own + i, at(trial, row + i))
                put(vectors, best + i, at(trial, row + i))
                put(vectors, slopes + i, at(gradients, row + i))
            put(scalars, 4 * b + VALUE, value)
        else:
            length, value = length / 4, at(scalars, 4 * b + VALUE)
        put(scalars, 4 * b + CEILING, 0.8 * ceiling + 0.2 * value if ceiling < math.inf else value)
        put(scalars, 4 * b + LENGTH, length)
        for first in range(0, size, dim):
            square, radius = 0.0, at(radii, first // dim)
            for axis in range(dim):
                i = first + axis
                x = at(vectors, own + i) - length * at(vectors, slopes + i) * at(
                    vectors, softness + i
                )
                x = _clamp(x, at(region, i), at(region, size + i))
                put(trial, row + i, x)
                x -= at(region, 2 * size + i)
                square += x * x
            if square > radius * radius:
                excess = 1 - radius / math.sqrt(square)
                for axis in range(dim):
                    x = at(trial, row + first + axis)
                    x -= excess * (x - at(region, 2 * size + first + axis))
                    put(trial, row + first + axis, x)
