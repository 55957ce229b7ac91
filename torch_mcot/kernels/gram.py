"""Gram matrices of Jacobians, a cache-sized tile of points at a time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torch_mcot.kernels.compiling import kernel
from torch_mcot.kernels.simd import LANES, at, lane_sum, load, put, splat

Array = np.ndarray
Side = tuple[Array, Array, Array]

BLOCK = 4  # Rows that `add_products` keeps in registers at once.
# A larger tile spreads the cost of each call over more points, but leaves the L2 cache.
_TILE_NUMBERS = 45_000
_LEAST_VECTORS = 33  # With many rows, narrower tiles would fit the cache but take too many calls.
_CHUNK = 128  # Vectors of a row that are multiplied at once: six such rows fit the L1 cache.


@kernel
def add_products(left: Array, right: Array, symmetric: bool, total: Array) -> None:
    """`total += left @ right.T`, four rows by two in registers; if symmetric, the lower part."""
    length = left.shape[1] * left.shape[2] // LANES
    for first in range(0, length, _CHUNK):
        for i in range(0, len(left), BLOCK):
            for j in range(0, i + BLOCK if symmetric else len(right), 2):
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
                for k in range(first, min(first + _CHUNK, length)):
                    a, b = load(right, j * length + k), load(right, (j + 1) * length + k)
                    x0, x1 = load(left, i * length + k), load(left, (i + 1) * length + k)
                    x2, x3 = load(left, (i + 2) * length + k), load(left, (i + 3) * length + k)
                    a0 = a0 + a * x0
                    a1 = a1 + a * x1
                    a2 = a2 + a * x2
                    a3 = a3 + a * x3
                    b0 = b0 + b * x0
                    b1 = b1 + b * x1
                    b2 = b2 + b * x2
                    b3 = b3 + b * x3
                first_entry = i * len(total) + j
                for row, sums in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
                    entry = first_entry + row * len(total)
                    put(total, entry, at(total, entry) + lane_sum(sums[0]))
                    put(total, entry + 1, at(total, entry + 1) + lane_sum(sums[1]))


def aligned_zeros(*shape: int) -> Array:
    """`np.zeros(shape)`, starting on a cache line."""
    size = math.prod(shape)
    memory = np.zeros(size + 8)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + size].reshape(shape)


def _mirrored(lower: Array) -> Array:
    """The symmetric matrix with this lower part."""
    return np.where(np.tri(len(lower), dtype=bool), lower, lower.T)


def gram(
    jacobian: Callable[..., None],
    tables: Any,
    size: int,
    left: Side,
    right: Side,
    start: int,
    stop: int,
) -> Array:
    """The inner products of the rows of two sides, shape `(N + E, N + E)`.

    A side is `points (P, d)`, `factors (P, d)` and `extra (E, d, P)`. Its rows are the `jacobian`
    of the `size` functions in `tables`, times `factors`, and then `extra`.
    """
    dim = left[0].shape[1]
    num_rows = size + len(left[2])
    symmetric = right is left
    padded = -(-num_rows // BLOCK) * BLOCK
    most = LANES * max(_LEAST_VECTORS, _TILE_NUMBERS // (padded * dim * LANES))
    num_tiles = max(1, -(-(stop - start) // most))
    # An odd number of vectors, so that rows do not share cache sets.
    width = LANES * (-(-(stop - start) // (num_tiles * LANES)) | 1)
    one = aligned_zeros(padded, dim, width)
    other = one if symmetric else aligned_zeros(padded, dim, width)
    total = np.zeros((padded, padded))

    def fill(side: Side, first: int, last: int, tile: Array) -> None:
        tile[..., last - first :] = 0
        jacobian(tables, side[0][first:last], side[1][first:last], tile, 0, last - first)
        tile[size:num_rows, :, : last - first] = side[2][..., first:last]

    for first in range(start, max(stop, start + 1), width):
        last = min(first + width, stop)
        fill(right, first, last, other)
        if not symmetric:
            fill(left, first, last, one)
        add_products(one, other, symmetric, total)
    total = total[:num_rows, :num_rows]
    return _mirrored(total) if symmetric else total.copy()
