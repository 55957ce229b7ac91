"""One projected gradient step for each of many configurations, with a length of its own."""

import math

import numpy as np

from torch_mcot.kernels.compiling import kernel
from torch_mcot.kernels.simd import at

Array = np.ndarray

POSITIONS, GRADIENTS, BEST, SOFTNESS = range(4)
VALUE, LOWEST, CEILING, LENGTH = range(4)


@kernel
def advance(
    trial: Array,
    values: Array,
    gradients: Array,
    vectors: Array,
    scalars: Array,
    region: Array,
    radius: float,
    start: int,
    stop: int,
) -> None:
    """Judge `trial (B, n)` by its `values` and `gradients`, and put the next trial in its place.

    The lengths are Barzilai and Borwein's. The method needs room to climb: it may, up to a fading
    average of earlier values.

    Args:
        vectors: `(B, 4, n)`, with the rows named above. The softness is the inverse metric.
        scalars: `(B, 4)`, likewise. The first trial, with an infinite value, is the start.
        region: The `(3, d)` low corner, high corner and center of the box and ball to stay in.
    """
    size, dim = trial.shape[1], region.shape[1]
    for b in range(start, stop):
        own, row, value = 4 * size * b, size * b, values[b]
        bend = square = 0.0
        for i in range(size):
            move = at(trial, row + i) - at(vectors, own + i)
            bend += move * (at(gradients, row + i) - at(vectors, own + GRADIENTS * size + i))
            square += move * move / at(vectors, own + SOFTNESS * size + i)
        ceiling, length = scalars[b, CEILING], scalars[b, LENGTH]
        if value <= ceiling and math.isfinite(value + bend):
            if ceiling < math.inf:
                length = min(max(square / bend if bend > 0 else 4 * length, 1e-6), 1e3)
            better = value < scalars[b, LOWEST]
            for i in range(size):
                vectors[b, POSITIONS, i] = at(trial, row + i)
                vectors[b, GRADIENTS, i] = at(gradients, row + i)
                if better:
                    vectors[b, BEST, i] = at(trial, row + i)
            scalars[b, VALUE], scalars[b, LOWEST] = value, min(value, scalars[b, LOWEST])
        else:
            length /= 4
        value = scalars[b, VALUE]
        scalars[b, CEILING] = 0.8 * ceiling + 0.2 * value if ceiling < math.inf else value
        scalars[b, LENGTH] = length
        for first in range(0, size, dim):
            square = 0.0
            for axis in range(dim):
                i = own + first + axis
                slope = at(vectors, i + GRADIENTS * size) * at(vectors, i + SOFTNESS * size)
                x = min(
                    max(at(vectors, i) - length * slope, at(region, axis)), at(region, dim + axis)
                )
                trial[b, first + axis] = x
                square += (x - at(region, 2 * dim + axis)) * (x - at(region, 2 * dim + axis))
            if square > radius * radius:
                excess = 1 - radius / math.sqrt(square)
                for axis in range(dim):
                    x = trial[b, first + axis]
                    trial[b, first + axis] = x - excess * (x - at(region, 2 * dim + axis))
