"""Cubic splines on the line, of which at most four are not zero at any point."""

import math
from typing import NamedTuple

import numpy as np

from torch_mcot.kernels.compiling import inline, kernel
from torch_mcot.kernels.simd import at, put

Array = np.ndarray
Side = tuple[Array, Array, Array]

ACTIVE = 4  # The functions that are not zero on a piece, and the coefficients of a cubic.


class Tables(NamedTuple):
    """Splines with J knots, which cut the line into J + 1 pieces, as in `bases.radial.Splines`.

    Attributes:
        knots: `(J,)`.
        lengths: `(J + 1,)`: the unit of each piece's coordinate.
        cubics: `(J + 1, 4, 4)`: for each piece, the coefficients of its four functions.
        functions: `(J + 1, 4)`: which functions those are.
    """

    knots: Array
    lengths: Array
    cubics: Array
    functions: Array


class _Place(NamedTuple):
    """A point's first row among the `4 * (J + 1)` cubics, its coordinate, and two derivatives."""

    row: int
    t: float
    slope: float
    curvature: float


@inline
def _locate(tables: Tables, x: float) -> _Place:
    knots = tables.knots
    below = 0
    left = len(knots)
    while left > 1:  # A binary search whose steps need no branch.
        half = left >> 1
        below += half * (at(knots, below + half) <= x)
        left -= half
    offset = x - at(knots, below)
    piece = below + (offset >= 0)
    inverse = 1.0 / at(tables.lengths, piece)
    u = offset * inverse
    if 0 < piece < len(knots):
        return _Place(ACTIVE * piece, u, inverse, 0.0)
    q = 1.0 / math.sqrt(1.0 + u * u)
    slope = q * q * q * inverse
    return _Place(ACTIVE * piece, u * q, slope, -3.0 * u * q * q * slope * inverse)


@inline
def _evaluate(tables: Tables, place: _Place, k: int) -> tuple[int, float, float, float]:
    """The index of the `k`-th function at `place`, its value, and its first two derivatives."""
    first = ACTIVE * (place.row + k)
    a = at(tables.cubics, first)
    b = at(tables.cubics, first + 1)
    c = at(tables.cubics, first + 2)
    d = at(tables.cubics, first + 3)
    t = place.t
    by_t = b + t * (2.0 * c + 3.0 * d * t)
    second = (2.0 * c + 6.0 * d * t) * place.slope * place.slope + by_t * place.curvature
    value = a + t * (b + t * (c + t * d))
    return at(tables.functions, place.row + k), value, by_t * place.slope, second


@inline
def _add(array: Array, index: int, value: float) -> None:
    put(array, index, at(array, index) + value)


@kernel
def moments(
    tables: Tables, points: Array, weights: Array, total: Array, start: int, stop: int
) -> None:
    """Add `sum_p weights[p] * phi_n(points[p])` to `total (N,)`."""
    for p in range(start, stop):
        place = _locate(tables, at(points, p))
        for k in range(ACTIVE):
            n, value, _, _ = _evaluate(tables, place, k)
            _add(total, n, at(weights, p) * value)


@kernel
def values(tables: Tables, points: Array, out: Array, start: int, stop: int) -> None:
    """Fill `out (N, P)` with `phi_n(points[p])`."""
    for n in range(len(out)):
        for p in range(start, stop):
            put(out, n * len(points) + p, 0.0)
    for p in range(start, stop):
        place = _locate(tables, at(points, p))
        for k in range(ACTIVE):
            n, value, _, _ = _evaluate(tables, place, k)
            _add(out, n * len(points) + p, value)


@kernel
def potential(
    tables: Tables,
    points: Array,
    coefficients: Array,
    squared: bool,
    values: Array,
    gradients: Array,
    start: int,
    stop: int,
) -> None:
    """Fill `values (P,)` and `gradients (P, 1)` of `coefficients . phi`, or `. phi ** 2`."""
    for p in range(start, stop):
        place = _locate(tables, at(points, p))
        total = gradient = 0.0
        for k in range(ACTIVE):
            n, value, slope, _ = _evaluate(tables, place, k)
            share = at(coefficients, n) * (value if squared else 1.0)
            total += share * value
            gradient += share * slope
        put(values, p, total)
        put(gradients, p, 2.0 * gradient if squared else gradient)


@kernel
def jacobian(
    tables: Tables, points: Array, factors: Array, out: Array, start: int, stop: int
) -> None:
    """Fill `out[n, 0, p]` with `factors[p, 0] * d phi_n(points[p]) / d x`."""
    stride = out.shape[2]
    for n in range(len(out)):
        for p in range(start, stop):
            put(out, n * stride + p, 0.0)
    for p in range(start, stop):
        place = _locate(tables, at(points, p))
        for k in range(ACTIVE):
            n, _, slope, _ = _evaluate(tables, place, k)
            _add(out, n * stride + p, at(factors, p) * slope)


@kernel
def hessians(
    tables: Tables, points: Array, coefficients: Array, out: Array, start: int, stop: int
) -> None:
    """Fill `out (P, 1, 1)` with the second derivatives of `coefficients . phi`."""
    for p in range(start, stop):
        place = _locate(tables, at(points, p))
        total = 0.0
        for k in range(ACTIVE):
            n, _, _, second = _evaluate(tables, place, k)
            total += at(coefficients, n) * second
        put(out, p, total)


@inline
def _entry(
    tables: Tables, place: _Place, factors: Array, extra: Array, k: int, p: int
) -> tuple[int, float]:
    """The row and the value of the `k`-th entry that may not be zero in column `p` of a side."""
    if k >= ACTIVE:
        return len(tables.knots) - 1 + k - ACTIVE, at(extra, (k - ACTIVE) * len(factors) + p)
    n, _, slope, _ = _evaluate(tables, place, k)
    return n, slope * at(factors, p)


@kernel
def gram(tables: Tables, left: Side, right: Side, total: Array, start: int, stop: int) -> None:
    """Add the inner products of the rows of two sides to the flat `total ((N + E) ** 2,)`.

    A side is as for `kernels.gram.gram`.
    """
    left_points, left_factors, left_extra = left
    right_points, right_factors, right_extra = right
    size = len(tables.knots) - 1 + len(left_extra)
    for p in range(start, stop):
        here = _locate(tables, at(left_points, p))
        there = _locate(tables, at(right_points, p))
        for i in range(ACTIVE + len(left_extra)):
            row, first = _entry(tables, here, left_factors, left_extra, i, p)
            for j in range(ACTIVE + len(left_extra)):
                column, second = _entry(tables, there, right_factors, right_extra, j, p)
                _add(total, row * size + column, first * second)
