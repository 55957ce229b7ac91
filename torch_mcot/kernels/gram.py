"""Gram matrices of Jacobians, a cache-sized tile of points at a time."""

from typing import Any

import numpy as np
from numba.extending import overload

from torch_mcot.kernels import multipoles, polynomials
from torch_mcot.kernels.blocks import multiply_tile
from torch_mcot.kernels.simd import LANES, kernel, lane_sum, load, scratch, splat

Array = np.ndarray
Side = tuple[Array, Array, Array]

_TILE = 33 * LANES  # Not a power of two, so that rows do not share cache sets.
_BLOCK = 4
_JACOBIANS = {polynomials.Tables: polynomials.jacobian, multipoles.Tables: multipoles.jacobian}


def _jacobian(tables: Any, points: Array, factors: Array, out: Array) -> None:
    raise TypeError("_jacobian exists in compiled code only.")


@overload(_jacobian)
def _choose_family(tables: Any, points: Array, factors: Array, out: Array) -> Any:
    jacobian = _JACOBIANS[tables.instance_class]

    def call(tables: Any, points: Array, factors: Array, out: Array) -> None:
        jacobian(tables, points, factors, out, 0, len(points))

    return call


@kernel
def _fill(tables: Any, size: int, side: Side, first: int, last: int, tile: Array) -> None:
    points, factors, extra = side
    if last - first < _TILE:
        tile.fill(0.0)
    _jacobian(tables, points[first:last], factors[first:last], tile)
    for row in range(len(extra)):
        for axis in range(extra.shape[1]):
            for p in range(last - first):
                tile[size + row, axis, p] = extra[row, axis, first + p]


@kernel
def _add_products(left: Array, right: Array, symmetric: bool, total: Array) -> None:
    """`total += left @ right.T`, four rows by two in registers; if symmetric, the lower part."""
    length = left.shape[1] * left.shape[2] // LANES
    for i in range(0, len(left), _BLOCK):
        for j in range(0, i + _BLOCK if symmetric else len(right), 2):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
            for k in range(length):
                a, b = load(right, j * length + k), load(right, (j + 1) * length + k)
                x0, x1 = load(left, i * length + k), load(left, (i + 1) * length + k)
                x2, x3 = load(left, (i + 2) * length + k), load(left, (i + 3) * length + k)
                a0, a1, a2, a3 = a0 + a * x0, a1 + a * x1, a2 + a * x2, a3 + a * x3
                b0, b1, b2, b3 = b0 + b * x0, b1 + b * x1, b2 + b * x2, b3 + b * x3
            total[i, j] += lane_sum(a0)
            total[i + 1, j] += lane_sum(a1)
            total[i + 2, j] += lane_sum(a2)
            total[i + 3, j] += lane_sum(a3)
            total[i, j + 1] += lane_sum(b0)
            total[i + 1, j + 1] += lane_sum(b1)
            total[i + 2, j + 1] += lane_sum(b2)
            total[i + 3, j + 1] += lane_sum(b3)


@kernel
def gram(
    tables: Any,
    size: int,
    left: Side,
    right: Side,
    blocks: Array | None,
    symmetric: bool,
    start: int,
    stop: int,
) -> Array:
    """The inner products of the rows of two sides, shape `(N + E, N + E)`.

    A side is `points (P, d)`, `factors (P, d)` and `extra (E, d, P)`. Its rows are the Jacobians of
    the `size` functions in `tables`, times `factors`, and then `extra`. The inner product is
    that of the symmetric `blocks (d, d, P)`, if they are given.
    """
    dim, num_rows = left[0].shape[1], size + len(left[2])
    padded = -(-num_rows // _BLOCK) * _BLOCK if stop > start else 0
    shape, vectors = (padded, dim, _TILE), padded * dim * _TILE // LANES
    one = scratch(vectors).reshape(shape)
    other = one if symmetric and blocks is None else scratch(vectors).reshape(shape)
    total = np.zeros((padded, padded))
    for first in range(start, stop, _TILE):
        last = min(first + _TILE, stop)
        if blocks is None:
            _fill(tables, size, right, first, last, other)
        else:
            _fill(tables, size, right, first, last, one)
            multiply_tile(blocks, first, last, one, other)
        if not symmetric:
            _fill(tables, size, left, first, last, one)
        _add_products(one, other, symmetric, total)
    out = np.zeros((num_rows, num_rows))
    for i in range(min(num_rows, padded)):
        for j in range(num_rows):
            out[i, j] = total[j, i] if symmetric and j > i else total[i, j]
    return out
