"""Compiled products with a block-diagonal matrix, stored as `blocks (d, d, P)`."""

import numpy as np

from torch_mcot.kernels.compiling import optimised_kernel
from torch_mcot.kernels.simd import LANES, gather, load, release, scratch, splat, store

Array = np.ndarray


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
