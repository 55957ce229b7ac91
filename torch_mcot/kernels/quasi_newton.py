"""L-BFGS on the rows `g, s_0, y_0, s_1, y_1, ...`: the gradient, steps and gradient changes."""

import numpy as np

from torch_mcot.kernels.compiling import kernel
from torch_mcot.kernels.simd import (
    LANES,
    accumulate,
    at,
    lane_sum,
    load,
    put,
    release,
    scratch,
    splat,
    store,
)

Array = np.ndarray

_CHUNK = 256  # Vectors taken at once. More would leave the L1 cache before every row has passed.


@kernel
def combine(rows: Array, mix: Array, out: Array, start: int, stop: int) -> None:
    """Fill `out` with `mix @ rows`. Rows and range are whole numbers of vectors."""
    length = rows.shape[1] // LANES
    for first in range(start // LANES, stop // LANES, _CHUNK):
        last = min(first + _CHUNK, stop // LANES)
        for k in range(first, last):
            store(out, k, load(rows, k) * at(mix, 0))
        for row in range(1, len(mix), 2):
            a, b = at(mix, row), at(mix, row + 1)
            for k in range(first, last):
                step, change = load(rows, row * length + k), load(rows, (row + 1) * length + k)
                accumulate(out, k, step * a + change * b)


@kernel
def record(
    rows: Array,
    slot: int,
    direction: Array,
    factor: float,
    gradient: Array,
    total: Array,
    start: int,
    stop: int,
) -> None:
    """Put the step `factor * direction` in `slot`, and make `gradient` the first row.

    Add to `total` the products of the rows in use with `gradient`, and last `y . y`.
    """
    length = rows.shape[1] // LANES
    last_row = len(total) - 1
    sums = scratch(len(total))
    for first in range(start // LANES, stop // LANES, _CHUNK):
        last = min(first + _CHUNK, stop // LANES)
        one = two = splat(0.0)
        for k in range(first, last):
            new = load(gradient, k)
            change = new - load(rows, k)
            store(rows, (1 + 2 * slot) * length + k, load(direction, k) * factor)
            store(rows, (2 + 2 * slot) * length + k, change)
            store(rows, k, new)
            one = one + new * new
            two = two + change * change
        accumulate(sums, 0, one)
        accumulate(sums, last_row, two)
        for row in range(1, last_row, 2):
            one = two = splat(0.0)
            for k in range(first, last):
                one += load(rows, row * length + k) * load(gradient, k)
                two += load(rows, (row + 1) * length + k) * load(gradient, k)
            accumulate(sums, row, one)
            accumulate(sums, row + 1, two)
    for row in range(len(total)):
        put(total, row, at(total, row) + lane_sum(load(sums, row)))
    release(sums)
