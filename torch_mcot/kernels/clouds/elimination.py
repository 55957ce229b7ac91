"""Elimination in many small symmetric systems at once, stored with the systems as the last axis."""

import math

import numpy as np

from torch_mcot.kernels.compiling import kernel

Array = np.ndarray


@kernel
def eliminate(rows: Array, shift: Array, pivots: Array) -> None:
    """Factor each `H` of `rows (n, n + R, K)`, which holds `[H, B]`, as `L D L.T`.

    Only the upper part of `H` is read. `L` is left below the diagonal, `D` in `pivots (n, K)`, and
    `inverse(L @ sqrt(|D|)) @ B` in place of `B`. Pivots are moved away from zero by `shift (K,)`.
    """
    size, width, count = rows.shape
    for i in range(size):
        for k in range(count):
            pivots[i, k] = rows[i, i, k] + math.copysign(shift[k], rows[i, i, k])
        for below in range(i + 1, size):
            ratio = rows[below, i]
            for k in range(count):
                ratio[k] = rows[i, below, k] / pivots[i, k]
            for column in range(below, width):
                own, upper = rows[below, column], rows[i, column]
                for k in range(count):
                    own[k] -= ratio[k] * upper[k]
        root = rows[i, i]
        for k in range(count):
            root[k] = 1 / math.sqrt(abs(pivots[i, k]))
        for column in range(size, width):
            own = rows[i, column]
            for k in range(count):
                own[k] *= root[k]


@kernel
def substitute(rows: Array, vectors: Array) -> None:
    """Multiply `vectors (n, K)` by the inverse of `L.T`, which `eliminate` left in `rows`."""
    size, count = vectors.shape
    for i in range(size - 1, 0, -1):
        for above in range(i):
            for k in range(count):
                vectors[above, k] -= rows[i, above, k] * vectors[i, k]
