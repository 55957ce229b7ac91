"""One projected gradient step for each of many configurations, with a length of its own."""

import math
from typing import Any

import numpy as np

from torch_mcot.kernels.compiling import inline, kernel
from torch_mcot.kernels.simd import at, put

Array = np.ndarray

POSITIONS, GRADIENTS, BEST, SOFTNESS = range(4)
VALUE, LOWEST, CEILING, LENGTH = range(4)

# Step lengths, in units of the inverse curvature. A wider range would follow a poor estimate of the
# curvature further, and take more refused steps to recover from it.
_SHORTEST, _LONGEST = 1e-6, 1e3
_GROWTH = 4  # A refused step shrinks by this factor, and one along negative curvature grows by it.
# The weights of the old ceiling and the new value. A longer memory allows more climbing.
_MEMORY, _UPDATE = 0.8, 0.2


@inline
def _clamp(x: float, low: float, high: float) -> float:
    return low if x < low else high if x > high else x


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

    The lengths are Barzilai and Borwein's. That method is not monotone, so a trial is accepted if
    its value is below a ceiling: a moving average of earlier values.

    Args:
        vectors: `(B, 4, n)`, with the rows named above. The softness is the inverse metric.
        scalars: `(B, 4)`, likewise. The first trial, with an infinite value, is the start.
        region: For each slot, the low corner, high corner and center `(3, M, d)` of the box and
            ball to stay in. The balls have `radii (M,)`.
    """
    size = trial.shape[1]
    dim = region.shape[2]
    for b in range(start, stop):
        own = 4 * size * b
        row = size * b
        value = at(values, b)
        slopes, softness = own + GRADIENTS * size, own + SOFTNESS * size
        curvature = square = 0.0
        for i in range(size):
            move = at(trial, row + i) - at(vectors, own + i)
            curvature += move * (at(gradients, row + i) - at(vectors, slopes + i))
            square += move * move / at(vectors, softness + i)
        ceiling, length = at(scalars, 4 * b + CEILING), at(scalars, 4 * b + LENGTH)
        if value <= ceiling and math.isfinite(value + curvature):
            if ceiling < math.inf:
                length = _clamp(
                    square / curvature if curvature > 0 else _GROWTH * length, _SHORTEST, _LONGEST
                )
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
            length = length / _GROWTH
            value = at(scalars, 4 * b + VALUE)
        ceiling = _MEMORY * ceiling + _UPDATE * value if ceiling < math.inf else value
        put(scalars, 4 * b + CEILING, ceiling)
        put(scalars, 4 * b + LENGTH, length)
        for first in range(0, size, dim):
            square = 0.0
            radius = at(radii, first // dim)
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


def _advance_with_numpy(*arguments: Any) -> None:
    """`advance` in array operations, for when it cannot be compiled."""
    *by_row, region, radii, start, stop = arguments
    trial, values, gradients, vectors, scalars = (each[start:stop] for each in by_row)
    gradients = gradients.reshape(trial.shape)
    positions, slopes, best, softness = vectors.swapaxes(0, 1)
    value, lowest, ceiling, length = scalars.T

    move = trial - positions
    curvature = (move * (gradients - slopes)).sum(1)
    proposed = np.where(
        curvature > 0, (move * move / softness).sum(1) / curvature, _GROWTH * length
    )
    has_begun = ceiling < math.inf
    accepted = (values <= ceiling) & np.isfinite(values + curvature)
    improved = accepted & (values < lowest)
    length[accepted & has_begun] = proposed.clip(_SHORTEST, _LONGEST)[accepted & has_begun]
    length[~accepted] /= _GROWTH
    best[improved] = trial[improved]
    lowest[improved] = values[improved]
    positions[accepted] = trial[accepted]
    slopes[accepted] = gradients[accepted]
    value[accepted] = values[accepted]
    ceiling[:] = np.where(has_begun, _MEMORY * ceiling + _UPDATE * value, value)

    low, high, center = region
    points = (positions - length[:, None] * slopes * softness).reshape(-1, *center.shape)
    points = points.clip(low, high)
    distances = np.linalg.norm(points - center, axis=2)
    excess = np.where(distances > radii, 1 - radii / distances, 0)
    trial[:] = (points - excess[..., None] * (points - center)).reshape(trial.shape)


# The search calls it on every device, and the loops above would be too slow in plain Python.
advance.fallback = _advance_with_numpy
