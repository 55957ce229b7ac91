"""Inverse square roots of small symmetric blocks, with one block in each lane."""

import math

from torch_mcot.kernels import simd
from torch_mcot.kernels.compiling import inline, kernel
from torch_mcot.kernels.functions import sqrt
from torch_mcot.kernels.polynomials import LANES, load, splat
from torch_mcot.kernels.simd import Rows, at, put, store

_MOST_SWEEPS = 30  # Jacobi's method needs under ten. The limit only guards against a cycle.


@inline
def take_root(rows: Rows, row: int) -> None:
    """Replace a row by its square root, a register at a time."""
    for part in range(row * LANES // simd.LANES, (row + 1) * LANES // simd.LANES):
        store(rows, part, sqrt(simd.load(rows, part)))


@inline
def inverse_cholesky(block: Rows, dim: int, lower: Rows, root: Rows) -> None:
    """Fill `root` with the inverse of the Cholesky factor of `block`, both `(d, d)`.

    The last entry is not finite in the lanes whose block is not positive definite.
    """
    for i in range(dim):
        for j in range(i + 1):
            rest = load(block, i * dim + j)
            for k in range(j):
                rest -= load(lower, i * dim + k) * load(lower, j * dim + k)
            store(lower, i * dim + j, rest * load(root, j * dim + j) if j < i else rest)
        take_root(lower, i * dim + i)
        inverse = 1.0 / load(lower, i * dim + i)
        for j in range(dim):
            total = splat(1.0 if j == i else 0.0)
            for k in range(j, i):
                total -= load(lower, i * dim + k) * load(root, k * dim + j)
            store(root, i * dim + j, total * inverse)


@inline
def _rotate(rows: Rows, one: int, other: int, stride: int, dim: int, c: float, s: float) -> None:
    for k in range(0, dim * stride, stride):
        a, b = at(rows, one + k), at(rows, other + k)
        put(rows, one + k, c * a - s * b)
        put(rows, other + k, s * a + c * b)


@kernel
def indefinite_root(block: Rows, dim: int, lane: int, least: float, root: Rows) -> None:
    """In one lane, fill `root` with eigenvectors over the roots of their values' sizes, as rows,
    and then with the `d` signs. No size counts as less than `least`.

    It is Jacobi's method, which overwrites the block.
    """
    down = dim * LANES
    for entry in range(dim * dim):
        put(root, entry * LANES + lane, 0.0 if entry % (dim + 1) else 1.0)
    for _ in range(_MOST_SWEEPS):
        is_diagonal = True
        for i in range(dim):
            for j in range(i):
                a, b = at(block, j * (down + LANES) + lane), at(block, i * (down + LANES) + lane)
                off = at(block, i * down + j * LANES + lane)
                if abs(off) > 1e-16 * (abs(a) + abs(b)):
                    is_diagonal = False
                    ratio = (b - a) / (2 * off)
                    t = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(1 + ratio * ratio))
                    c = 1 / math.sqrt(1 + t * t)
                    _rotate(block, j * LANES + lane, i * LANES + lane, down, dim, c, t * c)
                    _rotate(block, j * down + lane, i * down + lane, LANES, dim, c, t * c)
                    _rotate(root, j * down + lane, i * down + lane, LANES, dim, c, t * c)
                    put(block, i * down + j * LANES + lane, 0.0)
                    put(block, j * down + i * LANES + lane, 0.0)
        if is_diagonal:
            break
    for i in range(dim):
        value = at(block, i * (down + LANES) + lane)
        factor = 1 / math.sqrt(least if abs(value) < least else abs(value))
        put(root, (dim * dim + i) * LANES + lane, -1.0 if value < 0 else 1.0)
        for entry in range(i * down + lane, (i + 1) * down, LANES):
            put(root, entry, at(root, entry) * factor)
