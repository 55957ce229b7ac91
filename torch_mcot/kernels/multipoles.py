"""Softened multipoles in 3D, with one point in each lane."""

from typing import NamedTuple

import numpy as np

from torch_mcot.kernels.simd import (
    LANES,
    Lanes,
    accumulate,
    first_lanes,
    gather,
    inline,
    kernel,
    lane_sum,
    load,
    rsqrt,
    scatter,
    scratch,
    splat,
    store,
    write,
)

Array = np.ndarray

_FLUSH = 256 * LANES  # Summing in two levels keeps the rounding of long sums near one ulp.


class Tables(NamedTuple):
    """Shells of `2 l + 1` functions `S_lm(u) / (1 + |u|^2)^(l + 1/2)`, `u = (x - center) / width`.

    Attributes:
        centers: `(S, 3)`, like `widths (S,)` and `orders (S,)` a row for each shell.
        runs: `(C, 3)`: for each run of shells with one center, its first shell, the shell after its
            last, and its highest order. A run shares its solid harmonics.
        links: `(H, 2, 2)` and `factors (H, 2)`: harmonic `h`, at `l * l + l + m`, is the sum of two
            terms `factor * variable * earlier harmonic`, the variables being x, y, z and `r^2`.
    """

    centers: Array
    widths: Array
    orders: Array
    runs: Array
    links: Array
    factors: Array


@inline
def _harmonics(
    tables: Tables, run: int, position: Array, slopes: bool, variables: Array, harmonics: Array
) -> None:
    """Fill `variables` and `harmonics`, four rows each: the value, then if asked the gradient."""
    shell, order = tables.runs[run, 0], tables.runs[run, 2]
    squared = splat(0.0)
    for axis in range(3):
        offset = load(position, axis) - tables.centers[shell, axis]
        squared += offset * offset
        store(variables, 4 * axis, offset)
        store(variables, 4 * axis + 1 + axis, splat(1.0))
        store(variables, 13 + axis, offset + offset)
    store(variables, 12, squared)
    store(harmonics, 0, splat(1.0))
    for h in range(1, (order + 1) ** 2):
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
def _radial(tables: Tables, shell: int, squared: Lanes) -> tuple[Lanes, Lanes]:
    """The factor of `S_lm(x - center)`, and its gradient over `x - center`."""
    order, inverse = tables.orders[shell], 1.0 / tables.widths[shell]
    value = rsqrt(squared * (inverse * inverse) + 1.0)
    step = value * value * inverse
    for _ in range(order):
        value *= step
    return value, value * step * (-(2 * order + 1) * inverse)


@inline
def _fetch(points: Array, first: int, count: int, position: Array) -> None:
    for axis in range(3):
        store(position, axis, gather(points, 3 * first + axis, 3, count))


@inline
def _functions(
    tables: Tables, position: Array, variables: Array, harmonics: Array, functions: Array
) -> None:
    n = 0
    for run in range(len(tables.runs)):
        _harmonics(tables, run, position, False, variables, harmonics)
        for shell in range(tables.runs[run, 0], tables.runs[run, 1]):
            radial, order = _radial(tables, shell, load(variables, 12))[0], tables.orders[shell]
            for h in range(order**2, (order + 1) ** 2):
                store(functions, n, load(harmonics, 4 * h) * radial)
                n += 1


@inline
def _workspace(tables: Tables) -> tuple[Array, Array, Array]:
    return scratch(3), scratch(16), scratch(4 * len(tables.links))


@kernel
def moments(tables: Tables, points: Array, weights: Array, start: int, stop: int) -> Array:
    """`sum_p weights[p] * phi_n(points[p])`, shape `(N,)`."""
    size = 2 * tables.orders.sum() + len(tables.orders)
    position, variables, harmonics = _workspace(tables)
    functions, partial, total = scratch(size), scratch(size), np.zeros(size)
    for block in range(start, stop, _FLUSH):
        for first in range(block, min(block + _FLUSH, stop), LANES):
            count = min(LANES, stop - first)
            _fetch(points, first, count, position)
            _functions(tables, position, variables, harmonics, functions)
            weight = first_lanes(gather(weights, first, 1, count), count)
            for n in range(size):
                accumulate(partial, n, load(functions, n) * weight)
        for n in range(size):
            total[n] += lane_sum(load(partial, n))
            store(partial, n, splat(0.0))
    return total


@kernel
def values(tables: Tables, points: Array, out: Array, start: int, stop: int) -> None:
    """Fill `out (N, P)` with `phi_n(points[p])`."""
    position, variables, harmonics = _workspace(tables)
    functions = scratch(len(out))
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        _fetch(points, first, count, position)
        _functions(tables, position, variables, harmonics, functions)
        for n in range(len(out)):
            write(out, n * len(points) + first, count, load(functions, n))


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
    position, variables, harmonics = _workspace(tables)
    adjoint = scratch(len(tables.links))
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        _fetch(points, first, count, position)
        value = x = y = z = splat(0.0)
        n = 0
        for run in range(len(tables.runs)):
            _harmonics(tables, run, position, True, variables, harmonics)
            outward = splat(0.0)
            for shell in range(tables.runs[run, 0], tables.runs[run, 1]):
                radial, decay = _radial(tables, shell, load(variables, 12))
                order, angular = tables.orders[shell], splat(0.0)
                for h in range(order**2, (order + 1) ** 2):
                    share = splat(coefficients[n])
                    if squared:
                        share *= load(harmonics, 4 * h) * radial
                    angular += share * load(harmonics, 4 * h)
                    accumulate(adjoint, h, share * radial)
                    n += 1
                value += angular * radial
                outward += angular * decay
            x += outward * load(variables, 0)
            y += outward * load(variables, 4)
            z += outward * load(variables, 8)
            for h in range(1, (tables.runs[run, 2] + 1) ** 2):
                share = load(adjoint, h)
                x += share * load(harmonics, 4 * h + 1)
                y += share * load(harmonics, 4 * h + 2)
                z += share * load(harmonics, 4 * h + 3)
                store(adjoint, h, splat(0.0))
        scatter(values, first, 1, count, value)
        power = 2.0 if squared else 1.0
        scatter(gradients, 3 * first, 3, count, x * power)
        scatter(gradients, 3 * first + 1, 3, count, y * power)
        scatter(gradients, 3 * first + 2, 3, count, z * power)


@kernel
def jacobian(
    tables: Tables, points: Array, factors: Array, out: Array, start: int, stop: int
) -> None:
    """Fill `out[n, axis, p]` with `factors[p, axis] * d phi_n(points[p]) / d x_axis`."""
    position, variables, harmonics = _workspace(tables)
    factor, size = scratch(3), out.shape[2]
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        _fetch(points, first, count, position)
        _fetch(factors, first, count, factor)
        n = 0
        for run in range(len(tables.runs)):
            _harmonics(tables, run, position, True, variables, harmonics)
            for shell in range(tables.runs[run, 0], tables.runs[run, 1]):
                radial, decay = _radial(tables, shell, load(variables, 12))
                order = tables.orders[shell]
                for h in range(order**2, (order + 1) ** 2):
                    outward = load(harmonics, 4 * h) * decay
                    for axis in range(3):
                        slope = load(harmonics, 4 * h + 1 + axis) * radial
                        slope += outward * load(variables, 4 * axis)
                        write(out, (3 * n + axis) * size + first, count, slope * load(factor, axis))
                    n += 1
