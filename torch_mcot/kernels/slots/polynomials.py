"""The polynomials of many neighbouring slots at once, each with its own recurrence.

`tables` has a leading axis of S slots on `center`, `scale` and `recurrence`. They are the slots of
`positions (K, M, d)` from `first` on. `points (S, K, d)` is room to work in.
"""

import numpy as np

from torch_mcot.kernels import polynomials
from torch_mcot.kernels.compiling import inline, kernel
from torch_mcot.kernels.polynomials import Tables
from torch_mcot.kernels.simd import at, plain, put

Array = np.ndarray


@inline
def _of_slot(tables: Tables, slot: int) -> Tables:
    center, scale, recurrence, products, nodes, exponents = tables
    return Tables(center[slot], scale[slot], recurrence[slot], products, nodes, exponents)


@inline
def _take(positions: Array, slot: int, points: Array) -> None:
    count, size, dim = positions.shape
    for k in range(count):
        for axis in range(dim):
            put(points, k * dim + axis, at(positions, (k * size + slot) * dim + axis))


@kernel
def moments(
    tables: Tables,
    first: int,
    positions: Array,
    points: Array,
    weights: Array,
    sums: Array,
    start: int,
    stop: int,
) -> None:
    """Add each slot's weighted sums to `sums (S, N)`."""
    for slot in range(start, stop):
        own = points[start]
        summed = start < stop
        _take(positions, first + slot, own)
        polynomials.evaluate(
            _of_slot(tables, slot), own, weights, summed, sums[slot], plain(0), len(weights)
        )


@kernel
def potential(
    tables: Tables,
    first: int,
    positions: Array,
    points: Array,
    coefficients: Array,
    squared: bool,
    values: Array,
    gradients: Array,
    start: int,
    stop: int,
) -> None:
    """Fill `values (S, K)`, and these slots of `gradients (K, M, d)`, for `coefficients (S, N)`."""
    count, size, dim = positions.shape
    for slot in range(start, stop):
        own = points[start]
        _take(positions, first + slot, own)
        # A batch of points has been read by the time its gradients are written.
        polynomials.potential(
            _of_slot(tables, slot),
            own,
            coefficients[slot],
            squared,
            values[slot],
            own,
            plain(0),
            count,
        )
        for k in range(count):
            for axis in range(dim):
                put(gradients, (k * size + first + slot) * dim + axis, at(own, k * dim + axis))
