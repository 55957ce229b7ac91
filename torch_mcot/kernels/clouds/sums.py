"""Moments and potentials of polynomials.

An item of work is one of the S stretches of `length` points that each of the B clouds is cut into.
A *factor* is a polynomial of one coordinate, and a *node* is a factor or a product of factors.
"""

import numpy as np

from torch_mcot.kernels.compiling import inline, kernel
from torch_mcot.kernels.polynomials import (
    LANES,
    Tables,
    fill_factors,
    fill_products,
    gather,
    load,
    scratch,
    splat,
)
from torch_mcot.kernels.simd import (
    Rows,
    accumulate,
    at,
    first_lanes,
    lane_sum,
    plain,
    put,
    release,
    scatter,
    store,
    write,
)

Array = np.ndarray


@inline
def stretch(item: int, size: int, length: int) -> tuple[int, int, int]:
    """The cloud of an `item`, and the range of its points, counted through all clouds."""
    cloud, part = divmod(item, -(-size // length))
    return cloud, cloud * size + part * length, cloud * size + min((part + 1) * length, size)


@inline
def fill_nodes(
    tables: Tables, points: Array, first: int, count: int, order: int, work: Rows
) -> None:
    """Fill `work` with the factors and their derivatives, and from `3 d D` on with the nodes."""
    center, scale, recurrence, products, _, _ = tables
    size = recurrence.shape[0] * recurrence.shape[1]
    fill_factors(center, scale, recurrence, points, first, count, order, work)
    for row in range(size):
        store(work, 3 * size + row, load(work, row))
    for q in range(len(products)):
        left, right = 3 * size + at(products, 2 * q), at(products, 2 * q + 1)
        store(work, 4 * size + q, load(work, left) * load(work, right))


@inline
def pull(tables: Tables, coefficients: Array, cloud: int, work: Rows, adjoint: Rows) -> None:
    """Fill `adjoint` with the derivatives of `coefficients[cloud] . phi` by the nodes, and then
    with its gradient.
    """
    _, _, recurrence, products, nodes, _ = tables
    dim, degree, _ = recurrence.shape
    size = dim * degree
    for row in range(size + len(products)):
        store(adjoint, row, splat(0.0))
    for n in range(len(nodes)):
        accumulate(adjoint, at(nodes, n), splat(at(coefficients, cloud * len(nodes) + n)))
    for q in range(len(products) - 1, -1, -1):
        left, right = at(products, 2 * q), at(products, 2 * q + 1)
        share = load(adjoint, size + q)
        accumulate(adjoint, left, share * load(work, right))
        accumulate(adjoint, right, share * load(work, 3 * size + left))
    for axis in range(dim):
        slope = splat(0.0)
        for row in range(axis * degree, (axis + 1) * degree):
            slope += load(adjoint, row) * load(work, size + row)
        store(adjoint, size + len(products) + axis, slope)


@kernel
def sums(
    tables: Tables, points: Array, weights: Array, length: int, out: Array, start: int, stop: int
) -> None:
    """Fill `out (B, S, 2, N)` with the weighted sums of the functions and of their squares."""
    center, scale, recurrence, products, nodes, _ = tables
    size = recurrence.shape[0] * recurrence.shape[1]
    node, partial = scratch(size + len(products)), scratch(2 * len(nodes))
    for item in range(start, stop):
        _, begin, end = stretch(item, points.shape[1], length)
        for first in range(begin, end, LANES):
            count = min(LANES, end - first)
            fill_factors(center, scale, recurrence, points, first, count, plain(0), node)
            fill_products(products, size, node)
            weight = first_lanes(gather(weights, first, 1, count), count)
            for n in range(len(nodes)):
                value = load(node, at(nodes, n))
                accumulate(partial, n, value * weight)
                accumulate(partial, len(nodes) + n, value * weight * value)
        for n in range(2 * len(nodes)):
            put(out, 2 * item * len(nodes) + n, lane_sum(load(partial, n)))
            store(partial, n, splat(0.0))
    release(node)
    release(partial)


@kernel
def potential(
    tables: Tables,
    points: Array,
    coefficients: Array,
    length: int,
    values: Array,
    gradients: Array,
    start: int,
    stop: int,
) -> None:
    """Fill `values (B, P)` and `gradients (B, P, d)` of each cloud's `coefficients . phi`."""
    _, _, recurrence, products, nodes, _ = tables
    dim, degree, _ = recurrence.shape
    size = dim * degree
    gradient = size + len(products)  # Where the gradient begins in `adjoint`.
    work, adjoint = scratch(3 * size + gradient), scratch(gradient + dim)
    for item in range(start, stop):
        cloud, begin, end = stretch(item, points.shape[1], length)
        for first in range(begin, end, LANES):
            count = min(LANES, end - first)
            value = splat(0.0)
            fill_nodes(tables, points, first, count, plain(1), work)
            pull(tables, coefficients, cloud, work, adjoint)
            for n in range(len(nodes)):
                factor = at(coefficients, cloud * len(nodes) + n)
                value += load(work, 3 * size + at(nodes, n)) * factor
            write(values, first, count, value)
            for axis in range(dim):
                scatter(gradients, first * dim + axis, dim, count, load(adjoint, gradient + axis))
    release(work)
    release(adjoint)
