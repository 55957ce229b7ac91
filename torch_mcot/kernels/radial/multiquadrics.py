"""Inverse multiquadrics in any dimension, with one point in each lane.

The first three coordinates of a point stay in registers. A point of the plane gets a third that is
zero, so that one compilation serves every dimension.
"""

from typing import NamedTuple

import numpy as np

from torch_mcot.kernels.compiling import inline, kernel
from torch_mcot.kernels.functions import rsqrt
from torch_mcot.kernels.simd import (
    FLUSH,
    LANES,
    Lanes,
    Rows,
    accumulate,
    at,
    first_lanes,
    gather,
    lane_sum,
    load,
    release,
    scatter,
    scratch,
    splat,
    store,
    write,
)

Array = np.ndarray
Triple = tuple[Lanes, Lanes, Lanes]

IN_REGISTERS = 3


class Tables(NamedTuple):
    """The functions `(1 + sharpness * |y - center|^2)^(-1/2)` of `y = transform @ (x - origin)`.

    Attributes:
        origin: `(d,)`.
        transform: `(d, d)`.
        centers: `(N, max(d, 3))`, padded with zeros.
        sharpness: `(N,)`: one over each squared width.
    """

    origin: Array
    transform: Array
    centers: Array
    sharpness: Array


@inline
def _fetch(tables: Tables, points: Array, first: int, count: int, y: Rows) -> Triple:
    """Fill `y` for `count` points from `first` on, and return its first three rows."""
    dim = len(tables.origin)
    for axis in range(dim):
        store(y, axis, splat(0.0))
    for column in range(dim):
        x = gather(points, first * dim + column, dim, count) - at(tables.origin, column)
        for axis in range(dim):
            accumulate(y, axis, x * at(tables.transform, axis * dim + column))
    return load(y, 0), load(y, 1), load(y, 2)


@inline
def _evaluate(tables: Tables, n: int, head: Triple, y: Rows) -> tuple[Lanes, Triple]:
    """Function `n`, and the first three coordinates of `y - center`. `head` has those of `y`."""
    centers = tables.centers
    row = n * centers.shape[1]
    d0 = head[0] - at(centers, row)
    d1 = head[1] - at(centers, row + 1)
    d2 = head[2] - at(centers, row + 2)
    squared = d0 * d0 + d1 * d1 + d2 * d2
    for axis in range(IN_REGISTERS, centers.shape[1]):
        offset = load(y, axis) - at(centers, row + axis)
        squared += offset * offset
    return rsqrt(squared * at(tables.sharpness, n) + 1.0), (d0, d1, d2)


@inline
def _pulled_back(tables: Tables, vector: Rows, axis: int) -> Lanes:
    """One coordinate of `transform.T @ vector`, which turns a gradient by `y` into one by `x`."""
    dim = len(tables.origin)
    total = splat(0.0)
    for row in range(dim):
        total += load(vector, row) * at(tables.transform, row * dim + axis)
    return total


@kernel
def moments(
    tables: Tables, points: Array, weights: Array, total: Array, start: int, stop: int
) -> None:
    """Add `sum_p weights[p] * phi_n(points[p])` to `total (N,)`."""
    size = len(total)
    y = scratch(tables.centers.shape[1])
    partial = scratch(size)
    for block in range(start, stop, FLUSH):
        for first in range(block, min(block + FLUSH, stop), LANES):
            count = min(LANES, stop - first)
            head = _fetch(tables, points, first, count, y)
            weight = first_lanes(gather(weights, first, 1, count), count)
            for n in range(size):
                accumulate(partial, n, _evaluate(tables, n, head, y)[0] * weight)
        for n in range(size):
            total[n] += lane_sum(load(partial, n))
            store(partial, n, splat(0.0))
    release(partial)
    release(y)


@kernel
def values(tables: Tables, points: Array, out: Array, start: int, stop: int) -> None:
    """Fill `out (N, P)` with `phi_n(points[p])`."""
    y = scratch(tables.centers.shape[1])
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        head = _fetch(tables, points, first, count, y)
        for n in range(len(out)):
            write(out, n * len(points) + first, count, _evaluate(tables, n, head, y)[0])
    release(y)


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
    """Fill `values (P,)` and `gradients (P, d)` of `coefficients . phi`, or `. phi ** 2`."""
    dim = len(tables.origin)
    padded = tables.centers.shape[1]
    y = scratch(padded)
    descent = scratch(padded)
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        head = _fetch(tables, points, first, count, y)
        value = g0 = g1 = g2 = splat(0.0)
        for axis in range(IN_REGISTERS, padded):
            store(descent, axis, splat(0.0))
        for n in range(len(coefficients)):
            phi, offsets = _evaluate(tables, n, head, y)
            square = phi * phi
            term = (square if squared else phi) * at(coefficients, n)
            value += term
            pull = term * (square * at(tables.sharpness, n))
            g0 += pull * offsets[0]
            g1 += pull * offsets[1]
            g2 += pull * offsets[2]
            for axis in range(IN_REGISTERS, padded):
                offset = load(y, axis) - at(tables.centers, n * padded + axis)
                accumulate(descent, axis, pull * offset)
        store(descent, 0, g0)
        store(descent, 1, g1)
        store(descent, 2, g2)
        scatter(values, first, 1, count, value)
        for axis in range(dim):
            slope = _pulled_back(tables, descent, axis) * (-2.0 if squared else -1.0)
            scatter(gradients, first * dim + axis, dim, count, slope)
    release(descent)
    release(y)


@inline
def _pulled_back_centers(tables: Tables) -> Rows:
    """`transform.T @ center` for each function, in the rows `n * d + axis` of a new `scratch`."""
    dim = len(tables.origin)
    size, padded = tables.centers.shape
    pulled = scratch(size * dim)
    center = scratch(dim)
    for n in range(size):
        for axis in range(dim):
            store(center, axis, splat(at(tables.centers, n * padded + axis)))
        for axis in range(dim):
            store(pulled, n * dim + axis, _pulled_back(tables, center, axis))
    release(center)
    return pulled


@kernel
def jacobian(
    tables: Tables, points: Array, factors: Array, out: Array, start: int, stop: int
) -> None:
    """Fill `out[n, axis, p]` with `factors[p, axis] * d phi_n(points[p]) / d x_axis`."""
    dim = len(tables.origin)
    y = scratch(tables.centers.shape[1])
    pulled = scratch(dim)
    factor = scratch(dim)
    centers = _pulled_back_centers(tables)
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        head = _fetch(tables, points, first, count, y)
        for axis in range(dim):
            store(pulled, axis, _pulled_back(tables, y, axis))
            store(factor, axis, gather(factors, first * dim + axis, dim, count))
        for n in range(len(tables.sharpness)):
            phi = _evaluate(tables, n, head, y)[0]
            pull = phi * phi * (phi * at(tables.sharpness, n))
            for axis in range(dim):
                row = n * dim + axis
                slope = (load(centers, row) - load(pulled, axis)) * load(factor, axis) * pull
                write(out, row * out.shape[2] + first, count, slope)
    release(centers)
    release(factor)
    release(pulled)
    release(y)


@kernel
def hessians(
    tables: Tables, points: Array, coefficients: Array, out: Array, start: int, stop: int
) -> None:
    """Fill `out (P, d, d)` with the second derivatives of `coefficients . phi`."""
    dim = len(tables.origin)
    y = scratch(tables.centers.shape[1])
    pulled = scratch(dim)
    outer = scratch(dim * dim)
    centers = _pulled_back_centers(tables)
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        head = _fetch(tables, points, first, count, y)
        for axis in range(dim):
            store(pulled, axis, _pulled_back(tables, y, axis))
        isotropic = splat(0.0)
        for n in range(len(coefficients)):
            phi = _evaluate(tables, n, head, y)[0]
            rate = phi * phi * at(tables.sharpness, n)
            pull = rate * phi * at(coefficients, n)
            isotropic += pull
            for i in range(dim):
                along = (load(pulled, i) - load(centers, n * dim + i)) * (pull * rate)
                for j in range(i + 1):
                    offset = load(pulled, j) - load(centers, n * dim + j)
                    accumulate(outer, i * dim + j, along * offset)
        for i in range(dim):
            for j in range(i + 1):
                metric = 0.0
                for row in range(0, dim * dim, dim):
                    metric += at(tables.transform, row + i) * at(tables.transform, row + j)
                entry = load(outer, i * dim + j) * 3.0 - isotropic * metric
                scatter(out, (first * dim + i) * dim + j, dim * dim, count, entry)
                scatter(out, (first * dim + j) * dim + i, dim * dim, count, entry)
                store(outer, i * dim + j, splat(0.0))
    release(centers)
    release(outer)
    release(pulled)
    release(y)
