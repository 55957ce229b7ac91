"""Kernels for sparse combinations of multipoles, made from those of the multipoles."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torch_mcot.kernels import multipoles
from torch_mcot.kernels.simd import LANES

Array = np.ndarray

_TILE_NUMBERS = 2**17  # The multipoles' values stay in the cache until they are combined.


class Combinations(NamedTuple):
    """The `whole` set of W multipoles as their kernels take it, and a sparse `matrix (N, W)`.

    The matrix is kept `transposed` too, for products from the other side.
    """

    whole: tuple
    matrix: Any
    transposed: Any


def _tiles(
    tables: Combinations, start: int, stop: int, *axes: int
) -> Iterator[tuple[slice, Array]]:
    """Rows of the points, each with room `(W, *axes, rows)` for the multipoles."""
    shape = tables.matrix.shape[1], *axes
    # An odd number of vectors, so that rows do not share cache sets.
    width = LANES * (max(8, _TILE_NUMBERS // (LANES * int(np.prod(shape)))) | 1)
    tile = np.empty((*shape, 0))
    for first in range(start, stop, width):
        count = min(width, stop - first)
        tile = tile if tile.shape[-1] == count else np.empty((*shape, count))
        yield slice(first, first + count), tile


def values(tables: Combinations, points: Array, out: Array, start: int, stop: int) -> None:
    """As `multipoles.values`."""
    for rows, tile in _tiles(tables, start, stop):
        multipoles.values(tables.whole, points[rows], tile, 0, tile.shape[-1])
        out[:, rows] = tables.matrix @ tile


def jacobian(
    tables: Combinations, points: Array, factors: Array, out: Array, start: int, stop: int
) -> None:
    """As `multipoles.jacobian`."""
    for rows, tile in _tiles(tables, start, stop, 3):
        multipoles.jacobian(tables.whole, points[rows], factors[rows], tile, 0, tile.shape[-1])
        combined = tables.matrix @ tile.reshape(len(tile), -1)
        out[: len(combined), :, rows] = combined.reshape(-1, *tile.shape[1:])


def moments(
    tables: Combinations, points: Array, weights: Array, total: Array, start: int, stop: int
) -> None:
    """As `multipoles.moments`."""
    sums = np.zeros(tables.matrix.shape[1])
    multipoles.moments(tables.whole, points, weights, sums, start, stop)
    total += tables.matrix @ sums


def potential(
    tables: Combinations,
    points: Array,
    coefficients: Array,
    squared: bool,
    out: Array,
    gradients: Array,
    start: int,
    stop: int,
) -> None:
    """As `multipoles.potential`."""
    if squared:
        own = points[start:stop]
        size = stop - start
        table = np.empty((len(coefficients), size))
        slopes = np.empty((len(coefficients), 3, size))
        values(tables, own, table, 0, size)
        jacobian(tables, own, np.ones_like(own), slopes, 0, size)
        out[start:stop] = coefficients @ table**2
        gradients[start:stop] = 2 * np.einsum("n,np,nap->pa", coefficients, table, slopes)
    else:
        expanded = tables.transposed @ coefficients
        multipoles.potential(tables.whole, points, expanded, False, out, gradients, start, stop)
