"""Tensor-product polynomials, with one point in each lane."""

from typing import NamedTuple

import numpy as np

from torch_mcot.kernels.compiling import inline, kernel
from torch_mcot.kernels.simd import (
    FLUSH,
    MAKERS,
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

# These loops follow tables, and keep little in registers. Wide vectors spread their overhead.
LANES = 8
splat, load, gather, scratch = MAKERS[LANES]


class Tables(NamedTuple):
    """A polynomial basis, in the argument `u = (x - center) / scale`.

    Attributes:
        recurrence: `(d, D, 3)`: `p[l + 1] = (a * u + b) * p[l] - c * p[l - 1]` with `p[0] = 1`.
        products: `(Q, 2)`. The first `d * D` nodes are the factors `p[1..D]`, axis by axis; each
            further node is the product of two earlier ones. So a function costs one multiplication
            in any dimension.
        nodes: `(N,)`: the node of each test function.
        exponents: `(N, d)`: its degree along each axis.
    """

    center: Array
    scale: Array
    recurrence: Array
    products: Array
    nodes: Array
    exponents: Array


@inline
def fill_factors(
    center: Array,
    scale: Array,
    recurrence: Array,
    points: Array,
    first: int,
    count: int,
    order: int,
    table: Rows,
) -> None:
    """Fill `table` with the factors, then their derivatives up to `order`."""
    dim, degree, _ = recurrence.shape
    for axis in range(dim):
        inverse = 1.0 / at(scale, axis)
        u = (gather(points, first * dim + axis, dim, count) - at(center, axis)) * inverse
        p = splat(1.0)
        last = dp = dlast = ddp = ddlast = splat(0.0)
        for n in range(degree):
            row = axis * degree + n
            a, c = at(recurrence, 3 * row), at(recurrence, 3 * row + 2)
            line = u * a + at(recurrence, 3 * row + 1)
            if order > 1:
                ddp, ddlast = line * ddp + (dp * (2.0 * a * inverse) - ddlast * c), ddp
                store(table, 2 * dim * degree + row, ddp)
            if order > 0:
                dp, dlast = line * dp + (p * (a * inverse) - dlast * c), dp
                store(table, dim * degree + row, dp)
            p, last = line * p - last * c, p
            store(table, row, p)


@inline
def fill_products(products: Array, num_factors: int, node: Rows) -> None:
    """Fill the nodes that follow the first `num_factors`, as `Tables.products` defines them."""
    for q in range(len(products)):
        store(
            node,
            num_factors + q,
            load(node, at(products, 2 * q)) * load(node, at(products, 2 * q + 1)),
        )


@inline
def _derivatives(
    table: Rows, products: Array, dim: int, degree: int, along: int, across: int, node: Rows
) -> None:
    """Fill the nodes, differentiated along up to two axes (-1 for none).

    A node that does not depend on one of those axes is left undifferentiated, not zero.
    """
    for axis in range(dim):
        order = (axis == along) + (axis == across)
        for row in range(axis * degree, (axis + 1) * degree):
            store(node, row, load(table, order * dim * degree + row))
    fill_products(products, dim * degree, node)


def moments(
    tables: Tables, points: Array, weights: Array, total: Array, start: int, stop: int
) -> None:
    """Add `sum_p weights[p] * phi_n(points[p])` to `total (N,)`."""
    evaluate(tables, points, weights, True, total, start, stop)


def values(tables: Tables, points: Array, out: Array, start: int, stop: int) -> None:
    """Fill `out (N, P)` with `phi_n(points[p])`."""
    evaluate(tables, points, np.empty(0), False, out.ravel(), start, stop)


@kernel
def evaluate(
    tables: Tables, points: Array, weights: Array, summed: bool, out: Array, start: int, stop: int
) -> None:
    """`moments` if `summed`, and otherwise `values`. One kernel for both compiles sooner."""
    center, scale, recurrence, products, nodes, _ = tables
    num_factors = recurrence.shape[0] * recurrence.shape[1]
    node, partial = scratch(num_factors + len(products)), scratch(len(nodes))
    for block in range(start, stop, FLUSH):
        for first in range(block, min(block + FLUSH, stop), LANES):
            count = min(LANES, stop - first)
            fill_factors(center, scale, recurrence, points, first, count, plain(0), node)
            fill_products(products, num_factors, node)
            if summed:
                weight = first_lanes(gather(weights, first, 1, count), count)
                for n in range(len(nodes)):
                    accumulate(partial, n, load(node, at(nodes, n)) * weight)
            else:
                for n in range(len(nodes)):
                    write(out, n * len(points) + first, count, load(node, at(nodes, n)))
        for n in range(len(nodes) if summed else 0):
            put(out, n, at(out, n) + lane_sum(load(partial, n)))
            store(partial, n, splat(0.0))
    release(node)
    release(partial)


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
    center, scale, recurrence, products, nodes, _ = tables
    dim, degree, _ = recurrence.shape
    num_factors = dim * degree
    num_nodes = num_factors + len(products)
    table, node, adjoint = scratch(2 * num_factors), scratch(num_nodes), scratch(num_nodes)
    by_node = scratch(num_nodes)
    for n in range(len(nodes)):
        accumulate(by_node, at(nodes, n), splat(at(coefficients, n)))
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        fill_factors(center, scale, recurrence, points, first, count, plain(1), table)
        for row in range(num_factors):
            store(node, row, load(table, row))
        fill_products(products, num_factors, node)
        value = splat(0.0)
        for row in range(num_nodes):
            part = load(node, row) * load(by_node, row) if squared else load(by_node, row)
            value += load(node, row) * part
            store(adjoint, row, part + part if squared else part)
        scatter(values, first, 1, count, value)
        for q in range(len(products) - 1, -1, -1):
            left, right = at(products, 2 * q), at(products, 2 * q + 1)
            part = load(adjoint, num_factors + q)
            accumulate(adjoint, left, part * load(node, right))
            accumulate(adjoint, right, part * load(node, left))
        for axis in range(dim):
            slope = splat(0.0)
            for row in range(axis * degree, (axis + 1) * degree):
                slope += load(adjoint, row) * load(table, num_factors + row)
            scatter(gradients, first * dim + axis, dim, count, slope)
    release(table)
    release(node)
    release(adjoint)
    release(by_node)


@kernel
def jacobian(
    tables: Tables,
    points: Array,
    factors: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Fill `out[n, axis, p]` with `factors[p, axis] * d phi_n(points[p]) / d x_axis`."""
    center, scale, recurrence, products, nodes, exponents = tables
    dim, degree, _ = recurrence.shape
    size = out.shape[2]
    table, node = scratch(2 * dim * degree), scratch(dim * degree + len(products))
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        fill_factors(center, scale, recurrence, points, first, count, plain(1), table)
        for axis in range(dim):
            _derivatives(table, products, dim, degree, axis, -1, node)
            factor = gather(factors, first * dim + axis, dim, count)
            for n in range(len(nodes)):
                slope = (
                    load(node, at(nodes, n)) * factor
                    if at(exponents, n * dim + axis)
                    else splat(0.0)
                )
                write(out, (n * dim + axis) * size + first, count, slope)
    release(table)
    release(node)


@kernel
def hessians(
    tables: Tables,
    points: Array,
    coefficients: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Fill `out (P, d, d)` with the second derivatives of `sum_n coefficients[n] * phi_n`."""
    center, scale, recurrence, products, nodes, exponents = tables
    dim, degree, _ = recurrence.shape
    table, node = scratch(3 * dim * degree), scratch(dim * degree + len(products))
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        fill_factors(center, scale, recurrence, points, first, count, plain(2), table)
        for along in range(dim):
            for across in range(along + 1):
                _derivatives(table, products, dim, degree, along, across, node)
                total = splat(0.0)
                for n in range(len(nodes)):
                    if exponents[n, along] and exponents[n, across]:
                        total += load(node, at(nodes, n)) * coefficients[n]
                scatter(out, (first * dim + along) * dim + across, dim * dim, count, total)
                scatter(out, (first * dim + across) * dim + along, dim * dim, count, total)
    release(table)
    release(node)
