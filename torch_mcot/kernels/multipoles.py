"""Softened multipoles in 3D, with one point in each lane."""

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


class Tables(NamedTuple):
    """Shells of `2 l + 1` functions `S_lm(u) q^(l + 1) T_n(2 q^2 - 1)`, as in `bases.Multipoles`.

    Attributes:
        centers: `(S, 3)`, a row for each shell, like `widths`, `orders` (l) and `degrees` (n).
        runs: `(C, 4)`: for each run of shells with one center and width, its first shell, the shell
            after its last, its highest order and its highest degree. A run shares its factors.
        links: `(H, 2, 2)` and `factors (H, 2)`: harmonic `h`, at `l * l + l + m`, is the sum of two
            terms `factor * variable * earlier harmonic`, the variables being x, y, z and `|u|^2`.
    """

    centers: Array
    widths: Array
    orders: Array
    degrees: Array
    runs: Array
    links: Array
    factors: Array


class _Work(NamedTuple):
    """Rows of lanes for the current points and run.

    Attributes:
        variables: Four rows for each, like `harmonics`: the value, and the gradient by `u`.
        powers: `q^(l + 1)`.
        chebyshev: Two rows for each degree: the value, and `q` times the derivative by `q`.
    """

    position: Rows
    variables: Rows
    harmonics: Rows
    powers: Rows
    chebyshev: Rows


@inline
def _workspace(tables: Tables) -> _Work:
    order = degree = 0
    for run in range(len(tables.runs)):
        order, degree = max(order, tables.runs[run, 2]), max(degree, tables.runs[run, 3])
    sizes = 4 * len(tables.links), order + 2, 2 * degree + 2
    return _Work(scratch(3), scratch(16), scratch(sizes[0]), scratch(sizes[1]), scratch(sizes[2]))


@inline
def _release(work: _Work) -> None:
    for rows in work:
        release(rows)


@inline
def _factors(tables: Tables, run: int, slopes: bool, work: _Work) -> None:
    """Fill `work` for `run`; the derivatives only if `slopes`."""
    position, variables, harmonics, powers, chebyshev = work
    shell, order = tables.runs[run, 0], tables.runs[run, 2]
    squared = splat(0.0)
    inverse = 1.0 / tables.widths[shell]
    for axis in range(3):
        offset = (load(position, axis) - tables.centers[shell, axis]) * inverse
        squared += offset * offset
        store(variables, 4 * axis, offset)
        store(variables, 4 * axis + 1 + axis, splat(1.0))
        store(variables, 13 + axis, offset + offset)
    store(variables, 12, squared)
    q = rsqrt(squared + 1.0)
    store(powers, 0, q)
    for n in range(order + 1):
        store(powers, n + 1, load(powers, n) * q)
    line = q * q * 4.0 - 2.0
    rate = q * q * 8.0
    value = splat(1.0)
    last = line * 0.5
    slope = splat(0.0)
    last_slope = rate * 0.5
    for n in range(tables.runs[run, 3] + 1):
        store(chebyshev, 2 * n, value)
        if slopes:
            store(chebyshev, 2 * n + 1, slope)
            slope, last_slope = line * slope + (rate * value - last_slope), slope
        value, last = line * value - last, value
    store(harmonics, 0, splat(1.0))
    for h in range(1, (order + 1) * (order + 1)):
        u, v = 4 * tables.links[h, 0, 0], 4 * tables.links[h, 1, 0]
        i, j = 4 * tables.links[h, 0, 1], 4 * tables.links[h, 1, 1]
        a, b = tables.factors[h, 0], tables.factors[h, 1]
        left, right = load(variables, u) * a, load(variables, v) * b
        store(harmonics, 4 * h, left * load(harmonics, i) + right * load(harmonics, j))
        if slopes:
            first, second = load(harmonics, i) * a, load(harmonics, j) * b
            for k in range(1, 4):
                slope = left * load(harmonics, i + k) + right * load(harmonics, j + k)
                slope += first * load(variables, u + k) + second * load(variables, v + k)
                store(harmonics, 4 * h + k, slope)


@inline
def _radial(tables: Tables, shell: int, work: _Work) -> tuple[Lanes, Lanes]:
    """The factor of `S_lm(u)`, and its gradient by `u` over `-u q^2`."""
    order = tables.orders[shell]
    row = 2 * tables.degrees[shell]
    power = load(work.powers, order)
    value = power * load(work.chebyshev, row)
    return value, value * (order + 1.0) + power * load(work.chebyshev, row + 1)


@inline
def _fetch(points: Array, first: int, count: int, position: Rows) -> None:
    for axis in range(3):
        store(position, axis, gather(points, 3 * first + axis, 3, count))


@kernel
def moments(
    tables: Tables, points: Array, weights: Array, total: Array, start: int, stop: int
) -> None:
    """Add `sum_p weights[p] * phi_n(points[p])` to `total (N,)`."""
    size = len(total)
    work = _workspace(tables)
    partial = scratch(size)
    for block in range(start, stop, FLUSH):
        for first in range(block, min(block + FLUSH, stop), LANES):
            count = min(LANES, stop - first)
            n = 0
            _fetch(points, first, count, work.position)
            weight = first_lanes(gather(weights, first, 1, count), count)
            for run in range(len(tables.runs)):
                _factors(tables, run, False, work)
                for shell in range(tables.runs[run, 0], tables.runs[run, 1]):
                    radial = _radial(tables, shell, work)[0] * weight
                    order = tables.orders[shell]
                    for h in range(order * order, (order + 1) * (order + 1)):
                        accumulate(partial, n, load(work.harmonics, 4 * h) * radial)
                        n += 1
        for n in range(size):
            total[n] += lane_sum(load(partial, n))
            store(partial, n, splat(0.0))
    release(partial)
    _release(work)


@kernel
def values(tables: Tables, points: Array, out: Array, start: int, stop: int) -> None:
    """Fill `out (N, P)` with `phi_n(points[p])`."""
    work = _workspace(tables)
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        n = 0
        _fetch(points, first, count, work.position)
        for run in range(len(tables.runs)):
            _factors(tables, run, False, work)
            for shell in range(tables.runs[run, 0], tables.runs[run, 1]):
                radial = _radial(tables, shell, work)[0]
                order = tables.orders[shell]
                for h in range(order * order, (order + 1) * (order + 1)):
                    write(out, n * len(points) + first, count, load(work.harmonics, 4 * h) * radial)
                    n += 1
    _release(work)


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
    """Fill `values (P,)` and `gradients (P, 3)` of `coefficients . phi`, or `. phi ** 2`."""
    work = _workspace(tables)
    adjoint = scratch(len(tables.links))
    gradient = scratch(3)
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        n = 0
        value = splat(0.0)
        _fetch(points, first, count, work.position)
        for run in range(len(tables.runs)):
            _factors(tables, run, True, work)
            inward = splat(0.0)
            size = (tables.runs[run, 2] + 1) * (tables.runs[run, 2] + 1)
            for h in range(size):
                store(adjoint, h, splat(0.0))
            for shell in range(tables.runs[run, 0], tables.runs[run, 1]):
                radial, decay = _radial(tables, shell, work)
                order = tables.orders[shell]
                angular = splat(0.0)
                for h in range(order * order, (order + 1) * (order + 1)):
                    harmonic = load(work.harmonics, 4 * h)
                    share = splat(coefficients[n])
                    if squared:
                        share *= harmonic * radial
                    angular += share * harmonic
                    accumulate(adjoint, h, share * radial)
                    n += 1
                value += angular * radial
                inward -= angular * decay
            factor = (2.0 if squared else 1.0) / tables.widths[tables.runs[run, 0]]
            for axis in range(3):
                slope = inward * load(work.powers, 1) * load(work.variables, 4 * axis)
                for h in range(1, size):
                    slope += load(adjoint, h) * load(work.harmonics, 4 * h + 1 + axis)
                accumulate(gradient, axis, slope * factor)
        scatter(values, first, 1, count, value)
        for axis in range(3):
            scatter(gradients, 3 * first + axis, 3, count, load(gradient, axis))
            store(gradient, axis, splat(0.0))
    release(adjoint)
    release(gradient)
    _release(work)


@kernel
def jacobian(
    tables: Tables, points: Array, factors: Array, out: Array, start: int, stop: int
) -> None:
    """Fill `out[n, axis, p]` with `factors[p, axis] * d phi_n(points[p]) / d x_axis`."""
    work = _workspace(tables)
    factor = scratch(3)
    size = out.shape[2]
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        n = 0
        _fetch(points, first, count, work.position)
        _fetch(factors, first, count, factor)
        for run in range(len(tables.runs)):
            _factors(tables, run, True, work)
            inverse = 1.0 / tables.widths[tables.runs[run, 0]]
            for shell in range(tables.runs[run, 0], tables.runs[run, 1]):
                radial, decay = _radial(tables, shell, work)
                radial = radial * inverse
                decay = decay * load(work.powers, 1) * inverse
                order = tables.orders[shell]
                for h in range(order * order, (order + 1) * (order + 1)):
                    outward = load(work.harmonics, 4 * h) * decay
                    for axis in range(3):
                        slope = load(work.harmonics, 4 * h + 1 + axis) * radial
                        slope -= outward * load(work.variables, 4 * axis)
                        write(out, (3 * n + axis) * size + first, count, slope * load(factor, axis))
                    n += 1
    release(factor)
    _release(work)
