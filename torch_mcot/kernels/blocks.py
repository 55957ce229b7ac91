"""Compiled products with a block-diagonal matrix, stored as `blocks (d, d, P)`."""

import numpy as np

from torch_mcot.kernels.compiling import optimised_kernel
from torch_mcot.kernels.simd import (
    LANES,
    accumulate,
    gather,
    load,
    release,
    scatter,
    scratch,
    splat,
    store,
    write,
)

Array = np.ndarray


@optimised_kernel
def invert(
    hessians: Array, weights: Array, shift: Array, out: Array, pivots: Array, start: int, stop: int
) -> None:
    """Fill `out` with the inverses of `(1 + shift[p]) I - weights[p] * hessians[p]`.

    It is Gauss-Jordan elimination without exchanges, whose `pivots (d, P)` are filled too.
    """
    size, dim, _ = hessians.shape
    block = scratch(dim * dim)
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        factor, diagonal = 0.0 - gather(weights, first, 1, count), gather(shift, first, 1, count)
        for entry in range(dim * dim):
            value = factor * gather(hessians, first * dim * dim + entry, dim * dim, count)
            store(block, entry, value if entry % (dim + 1) else value + 1.0 + diagonal)
        for k in range(dim):
            pivot = load(block, k * dim + k)
            write(pivots, k * size + first, count, pivot)
            inverse = 1.0 / pivot
            store(block, k * dim + k, splat(1.0))
            for j in range(dim):
                store(block, k * dim + j, load(block, k * dim + j) * inverse)
            for i in range(dim):
                if i != k:
                    ratio = 0.0 - load(block, i * dim + k)
                    store(block, i * dim + k, splat(0.0))
                    for j in range(dim):
                        accumulate(block, i * dim + j, ratio * load(block, k * dim + j))
        for entry in range(dim * dim):
            write(out, entry * size + first, count, load(block, entry))
    release(block)


@optimised_kernel
def multiply(blocks: Array, vectors: Array, out: Array, start: int, stop: int) -> None:
    """Fill `out (P, d)` with each block times its row of `vectors (P, d)`."""
    dim, _, size = blocks.shape
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        for i in range(dim):
            total = splat(0.0)
            for j in range(dim):
                entry = gather(blocks, (i * dim + j) * size + first, 1, count)
                total += entry * gather(vectors, first * dim + j, dim, count)
            scatter(out, first * dim + i, dim, count, total)


@optimised_kernel
def multiply_tile(blocks: Array, first: int, last: int, tile: Array, out: Array) -> None:
    """Fill `out` with the blocks of points `first:last` times each row of `tile (R, d, T)`."""
    dim, _, size = blocks.shape
    width, entries = tile.shape[2] // LANES, scratch(dim)
    for i in range(dim):
        for k in range(width):
            # Beyond the last point the tile is zero, so any block will do.
            point = min(first + k * LANES, last - 1)
            for j in range(dim):
                count = min(LANES, last - point)
                store(entries, j, gather(blocks, (i * dim + j) * size + point, 1, count))
            for row in range(len(tile)):
                total = splat(0.0)
                for j in range(dim):
                    total += load(entries, j) * load(tile, (row * dim + j) * width + k)
                store(out, (row * dim + i) * width + k, total)
    release(entries)
