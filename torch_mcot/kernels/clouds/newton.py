"""The passes of Newton's method for the nearest clouds with given polynomial moments.

`Passes.linearise` in `nn/nearest/passes.py` defines them, in the terms of `manifold/newton.py`. An
item of work is one of the S stretches of `length` points of each of the B clouds. Between the
passes, `saved (B, V, d * d + 2 d)` holds vectors of points: their roots, signs, and roots times
forces.
"""

import math

import numpy as np

from torch_mcot.kernels.clouds.roots import indefinite_root, inverse_cholesky, take_root
from torch_mcot.kernels.clouds.sums import fill_nodes, pull, stretch
from torch_mcot.kernels.compiling import inline, kernel
from torch_mcot.kernels.gram import add_products
from torch_mcot.kernels.polynomials import (
    LANES,
    Tables,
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
)

Array = np.ndarray


@inline
def _along(products: Array, dim: int, degree: int, work: Rows, direction: Rows, out: Rows) -> None:
    """Fill `out` with the derivatives of the nodes along `direction (d,)`."""
    size = dim * degree
    for axis in range(dim):
        for row in range(axis * degree, (axis + 1) * degree):
            store(out, row, load(direction, axis) * load(work, size + row))
    for q in range(len(products)):
        left, right = at(products, 2 * q), at(products, 2 * q + 1)
        one, other = load(out, left), load(out, right)
        store(out, size + q, one * load(work, right) + other * load(work, 3 * size + left))


@kernel
def linearise(
    tables: Tables,
    points: Array,
    weights: Array,
    coefficients: Array,
    forces: Array,
    with_pull: float,
    damping: Array,
    length: int,
    saved: Array,
    totals: Array,
    out: Array,
    tile: Array,
    total: Array,
    start: int,
    stop: int,
) -> None:
    """Fill `saved`; `totals (B, S, 2, N + 1, N + 1)`, zero at first, with the two Gram matrices;
    and `out (B, S, N + 1)`, zero too, with the sums and the number of negative signs.

    `with_pull` is 1 or 0, and `damping` has shape `(B, 2)`.
    `tile (R, d, T)` and `total (R, R)` are room to work in, zero at first.
    """
    _, _, recurrence, products, nodes, _ = tables
    dim, degree, _ = recurrence.shape
    size = dim * degree
    rows = len(nodes) + 1
    square = dim * dim
    gradient = size + len(products)  # Where the gradient begins in `adjoint`.
    kept = square + 2 * dim
    width = tile.shape[2] // LANES
    work, adjoint, slope = scratch(3 * size + gradient), scratch(gradient + dim), scratch(gradient)
    block, lower, root = scratch(square), scratch(square), scratch(kept)
    direction, force, partial = scratch(dim), scratch(dim + 1), scratch(rows)
    for item in range(start, stop):
        cloud, begin, end = stretch(item, points.shape[1], length)
        matrix = 2 * item * rows * rows
        column = 0
        for first in range(begin, end, LANES):
            count = min(LANES, end - first)
            fill_nodes(tables, points, first, count, plain(2), work)
            pull(tables, coefficients, cloud, work, adjoint)
            weight = first_lanes(gather(weights, first, 1, count), count)
            for n in range(len(nodes)):
                accumulate(partial, n, load(work, 3 * size + at(nodes, n)) * weight)
            squares = splat(0.0)
            for i in range(dim):
                own = first_lanes(gather(forces, first * dim + i, dim, count), count)
                own += weight * load(adjoint, gradient + i) * with_pull
                store(force, i, own)
                squares += own * own * at(damping, 2 * cloud) * at(damping, 2 * cloud)
            store(force, dim, squares)
            take_root(force, dim)
            accumulate(force, dim, splat(at(damping, 2 * cloud + 1)))  # Now the block's shift.

            # The second factor of a product is along a later axis than the first.
            for i in range(dim):
                for j in range(dim):
                    store(direction, j, splat(1.0 if i == j else 0.0))
                    store(lower, j, splat(0.0))
                for row in range(i * degree, (i + 1) * degree):
                    accumulate(lower, i, load(adjoint, row) * load(work, 2 * size + row))
                if i < dim - 1:
                    _along(products, dim, degree, work, direction, slope)
                    for q in range(len(products)):
                        left, right = at(products, 2 * q), at(products, 2 * q + 1)
                        if right >= (i + 1) * degree:
                            term = load(adjoint, size + q) * load(work, size + right)
                            accumulate(lower, right // degree, term * load(slope, left))
                for j in range(i, dim):
                    entry = (load(force, dim) + 1.0) if i == j else splat(0.0)
                    store(block, i * dim + j, entry - weight * load(lower, j))
                    store(block, j * dim + i, entry - weight * load(lower, j))
                store(root, square + i, splat(1.0))
            inverse_cholesky(block, dim, lower, root)
            definite = math.isfinite(lane_sum(load(root, square - 1)))
            for lane in range(0 if definite else count):
                if not math.isfinite(at(root, (square - 1) * LANES + lane)):
                    indefinite_root(block, dim, lane, at(force, dim * LANES + lane), root)

            for i in range(dim):
                white = splat(0.0)
                for j in range(dim):
                    white += load(root, i * dim + j) * load(force, j)
                    store(direction, j, load(root, i * dim + j) * weight)
                _along(products, dim, degree, work, direction, slope)
                for n in range(len(nodes)):
                    store(tile, (n * dim + i) * width + column, load(slope, at(nodes, n)))
                store(tile, (len(nodes) * dim + i) * width + column, white)
                store(root, square + dim + i, white)
                for lane in range(0 if definite else count):
                    if at(root, (square + i) * LANES + lane) < 0:
                        put(out, (item + 1) * rows - 1, at(out, (item + 1) * rows - 1) + 1)
                        place = (i * width + column) * LANES + lane
                        _add_square(tile, place, rows, totals, matrix + rows * rows)
            vector = cloud * saved.shape[1] + (first - cloud * points.shape[1]) // LANES
            for row in range(kept):
                store(saved, vector * kept + row, load(root, row))

            column += 1
            if column == width or first + LANES >= end:
                for row in range(rows * dim):
                    for spare in range(column, width):
                        store(tile, row * width + spare, splat(0.0))
                add_products(tile, tile, rows > 0, total)
                column = 0
        for n in range(rows):
            if n < len(nodes):
                put(out, item * rows + n, lane_sum(load(partial, n)))
                store(partial, n, splat(0.0))
            for m in range(n + 1):
                put(totals, matrix + n * rows + m, at(total, n * len(total) + m))
                put(totals, matrix + m * rows + n, at(total, n * len(total) + m))
                put(total, n * len(total) + m, 0.0)
                negative = matrix + rows * rows
                put(totals, negative + m * rows + n, at(totals, negative + n * rows + m))
    for each in (work, adjoint, slope, block, lower, root, direction, force, partial):
        release(each)


@inline
def _add_square(tile: Array, place: int, rows: int, totals: Array, first: int) -> None:
    """Add the outer square of one column of `tile` to the lower part of a matrix."""
    stride = tile.shape[1] * tile.shape[2]
    for n in range(rows):
        value = at(tile, n * stride + place)
        for m in range(n + 1):
            entry = first + n * rows + m
            put(totals, entry, at(totals, entry) + value * at(tile, m * stride + place))


@kernel
def move(
    tables: Tables,
    points: Array,
    weights: Array,
    change: Array,
    is_exact: Array,
    with_force: float,
    length: int,
    saved: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Fill `out (B, P, d)` with the moves. The clouds that are `is_exact (B,)` keep their signs."""
    _, _, recurrence, products, _, _ = tables
    dim, degree, _ = recurrence.shape
    gradient = dim * degree + len(products)
    square = dim * dim
    work, adjoint = scratch(3 * dim * degree + gradient), scratch(gradient + dim)
    white = scratch(dim)
    for item in range(start, stop):
        cloud, begin, end = stretch(item, points.shape[1], length)
        for first in range(begin, end, LANES):
            count = min(LANES, end - first)
            vector = cloud * saved.shape[1] + (first - cloud * points.shape[1]) // LANES
            root = vector * (square + 2 * dim)
            weight = gather(weights, first, 1, count)
            fill_nodes(tables, points, first, count, plain(1), work)
            pull(tables, change, cloud, work, adjoint)
            for i in range(dim):
                total = splat(0.0)
                for j in range(dim):
                    total += load(saved, root + i * dim + j) * load(adjoint, gradient + j)
                total = total * weight + load(saved, root + square + dim + i) * with_force
                sign = load(saved, root + square + i) if at(is_exact, cloud) else splat(1.0)
                store(white, i, total * sign)
            for j in range(dim):
                total = splat(0.0)
                for i in range(dim):
                    total += load(saved, root + i * dim + j) * load(white, i)
                scatter(out, first * dim + j, dim, count, total)
    release(work)
    release(adjoint)
    release(white)
