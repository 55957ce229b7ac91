"""One kernel that runs any straight-line program over many items, a tile at a time."""

from typing import Any, NamedTuple

import numpy as np

from torch_mcot.kernels.compiling import kernel
from torch_mcot.kernels.programs.instructions import TILE, execute, strided_copy
from torch_mcot.kernels.simd import LANES

Array = np.ndarray

# How the first output is laid out: `(P, width)`, `(width, P)`, or `(width,)` summed over items.
ROWS, COLUMNS, SUMS = range(3)

NOTHING = np.empty(0)
"""Stands in for an array that a program does not use."""

_BLOCK = 256 * TILE  # Summing in two levels keeps the rounding of long sums near one ulp.


class ProgramLayout(NamedTuple):
    """The widths of a program's arrays, in numbers for each item.

    The work array holds a tile for each of those numbers in this order, then a vector for each
    parameter and constant, then the registers.

    Attributes:
        arrangement: `ROWS`, `COLUMNS` or `SUMS`, for `values`. The others are in rows.
        pair_dim: If not 0, an item is a configuration of points of this dimension. The code runs
            for each pair of them, and adds to outputs that start from zero.
    """

    points: int
    factors: int = 0
    values: int = 0
    gradients: int = 0
    parameters: int = 0
    arrangement: int = ROWS
    pair_dim: int = 0


class Program:
    """Code for `instructions.execute`, with what it needs to run."""

    def __init__(
        self, code: Array, constants: Array, layout: ProgramLayout, work_size: int
    ) -> None:
        self.code = code
        self._fixed = (code, np.array(layout, dtype=np.int64), constants)
        self._work_size = work_size + LANES

    def run(
        self,
        parameters: Array,
        points: Array,
        factors: Array,
        values: Array,
        gradients: Array,
        start: int,
        stop: int,
    ) -> None:
        """Fill the outputs of the items `start:stop`, or add to the sums. Arrays are flat."""
        work = np.empty(self._work_size)  # Each thread needs its own.
        _interpret(*self._fixed, parameters, points, factors, values, gradients, work, start, stop)


@kernel
def _interpret(
    code: Array,
    layout: Array,
    constants: Array,
    parameters: Array,
    points: Array,
    factors: Array,
    values: Array,
    gradients: Array,
    work: Array,
    start: int,
    stop: int,
) -> None:
    """Run `code` on the items `start:stop`. `layout` holds the fields of a `ProgramLayout`."""
    width, num_factors, num_values, num_gradients = layout[0], layout[1], layout[2], layout[3]
    num_parameters, arrangement, dim = layout[4], layout[5], layout[6]
    origin: Any = -(np.intp(work.ctypes.data) // 8) % LANES
    at_factors = origin + width * TILE
    at_values = at_factors + num_factors * TILE
    at_gradients = at_values + num_values * TILE
    at_uniforms = at_gradients + num_gradients * TILE
    at_constants = at_uniforms + num_parameters * LANES
    for lane in range(LANES):
        strided_copy(work, at_uniforms + lane, LANES, parameters, 0, 1, num_parameters)
        strided_copy(work, at_constants + lane, LANES, constants, 0, 1, len(constants))
    num_points = width // dim if dim else 2
    for first in range(start, stop, TILE):
        count = stop - first if stop - first < TILE else TILE
        for i in range(width):
            to = origin + i * TILE
            at = first * width + i
            strided_copy(work, to, 1, points, at, width, count)
            # Spare lanes repeat a real item, which takes no slow path.
            strided_copy(work, to + count, 1, points, at, 0, TILE - count)
        for i in range(num_factors):
            to = at_factors + i * TILE
            at = first * num_factors + i
            strided_copy(work, to, 1, factors, at, num_factors, count)
            for lane in range(to + count, to + TILE):
                work[np.uint64(lane)] = 0.0  # An unsigned index needs no test of its sign.
        if dim or (arrangement == SUMS and (first - start) % _BLOCK == 0):
            for i in range(at_values, at_uniforms):
                work[np.uint64(i)] = 0.0
        for j in range(num_points):
            for i in range(j):
                execute(code, work, origin, i * dim * TILE, j * dim * TILE)
        for i in range(num_gradients):
            to = first * num_gradients + i
            strided_copy(gradients, to, num_gradients, work, at_gradients + i * TILE, 1, count)
        for i in range(num_values):
            at = at_values + i * TILE
            if arrangement == ROWS:
                strided_copy(values, first * num_values + i, num_values, work, at, 1, count)
            elif arrangement == COLUMNS:
                strided_copy(values, i * (len(values) // num_values) + first, 1, work, at, 1, count)
            elif first + count == stop or (first + TILE - start) % _BLOCK == 0:
                total = 0.0
                for lane in range(TILE):
                    total += work[np.uint64(at + lane)]
                values[i] += total
