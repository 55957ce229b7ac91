"""Metropolis swaps of points between configurations, for the built-in costs.

Each kind of cost is a class that holds what the kernel needs to know of it. It has two functions:
the change of the total cost by a swap, and the update of its arrays for one.
"""

from typing import Any, NamedTuple

import numpy as np

from torch_mcot.kernels.compiling import MOST_UNROLLED_AXES, inline, kernel, using_numba
from torch_mcot.kernels.pairs import _interact
from torch_mcot.kernels.simd import LANES, at, lane_sum, load, put, splat

Array = np.ndarray

TRIES_PER_VISIT = 4
"""Swaps that a point tries in a row. More would share more work, and mix the plan more slowly."""

THRESHOLDS = -np.log((np.arange(256) + 0.5) / 256)
"""Quantiles of the exponential law. Times a temperature, they give Metropolis' rule."""

# Knuth's linear congruential generator, of which only the high bits are used.
_MULTIPLIER = np.uint64(6364136223846793005)
_INCREMENT = np.uint64(1442695040888963407)
_LEAST_SQUARE = 1e-200  # Keeps the cost of coincident points finite, so that it can be subtracted.


class Placement(NamedTuple):
    """Which of n `points (n, d)` is where. `occupants (K, M)` is the inverse of the last two."""

    points: Array
    occupants: Array
    configurations: Array
    slots: Array


class RadialPairs(NamedTuple):
    """A sum over pairs of a `profile` of `kernels.pairs`.

    Attributes:
        coordinates: The configurations `(K, d, W)`, where W is M rounded up to whole vectors.
        others: `(M, W)`. Row m is 1 in the slots other than m, and otherwise 0.
    """

    profile: Any
    coordinates: Array
    others: Array


class SquaresAboutCenter(NamedTuple):
    """The barycenter cost with `shares (M,)`, and the configurations' `centers (K, d)`."""

    shares: Array
    centers: Array


class SquaresAlongEdges(NamedTuple):
    """Squared distances. Slot m has the edges `starts[m]:starts[m + 1]` to the slots `ends`."""

    starts: Array
    ends: Array
    weights: Array


@inline
def _pair_terms(cost: Any, placed: Any, dim: int, point: int, host: int) -> Any:
    """Lanes that add up to the cost of `point` with the others, if it took the place of `host`."""
    vectors = cost.others.shape[1] // LANES
    first = at(placed.configurations, host) * dim * vectors
    total = splat(0.0)
    for vector in range(vectors):
        counts = load(cost.others, at(placed.slots, host) * vectors + vector)
        squared = (1.0 - counts) + _LEAST_SQUARE
        for axis in range(dim):
            others = load(cost.coordinates, first + axis * vectors + vector)
            offset = others - at(placed.points, point * dim + axis)
            squared += offset * offset
        total += _interact(cost.profile, squared)[0] * counts
    return total


def _pairs_change(cost: Any, placed: Any, dim: int, p: int, q: int) -> float:
    here = _pair_terms(cost, placed, dim, q, p) - _pair_terms(cost, placed, dim, p, p)
    there = _pair_terms(cost, placed, dim, p, q) - _pair_terms(cost, placed, dim, q, q)
    return lane_sum(here + there)


def _pairs_replace(cost: Any, placed: Any, dim: int, host: int, point: int) -> None:
    width = cost.others.shape[1]
    first = at(placed.configurations, host) * dim * width + at(placed.slots, host)
    for axis in range(dim):
        put(cost.coordinates, first + axis * width, at(placed.points, point * dim + axis))


def _center_change(cost: Any, placed: Any, dim: int, p: int, q: int) -> float:
    a = at(placed.configurations, p) * dim
    b = at(placed.configurations, q) * dim
    share = at(cost.shares, at(placed.slots, p))  # Pooled slots have equal shares.
    total = 0.0
    for axis in range(dim):
        step = share * (at(placed.points, q * dim + axis) - at(placed.points, p * dim + axis))
        total += step * (at(cost.centers, b + axis) - at(cost.centers, a + axis) - step)
    return 2 * total


def _center_replace(cost: Any, placed: Any, dim: int, host: int, point: int) -> None:
    first = at(placed.configurations, host) * dim
    share = at(cost.shares, at(placed.slots, host))
    for axis in range(dim):
        step = at(placed.points, point * dim + axis) - at(placed.points, host * dim + axis)
        put(cost.centers, first + axis, at(cost.centers, first + axis) + share * step)


@inline
def _edges_rise(cost: Any, placed: Any, dim: int, host: int, point: int) -> float:
    """By how much the cost of a configuration rises if `point` takes the place of `host`."""
    slot = at(placed.slots, host)
    first = at(placed.configurations, host) * placed.occupants.shape[1]
    total = 0.0
    for edge in range(at(cost.starts, slot), at(cost.starts, slot + 1)):
        other = at(placed.occupants, first + at(cost.ends, edge))
        for axis in range(dim):
            end = at(placed.points, other * dim + axis)
            old = at(placed.points, host * dim + axis) - end
            new = at(placed.points, point * dim + axis) - end
            total += at(cost.weights, edge) * (new - old) * (new + old)
    return total


def _edges_change(cost: Any, placed: Any, dim: int, p: int, q: int) -> float:
    return _edges_rise(cost, placed, dim, p, q) + _edges_rise(cost, placed, dim, q, p)


def _edges_replace(cost: Any, placed: Any, dim: int, host: int, point: int) -> None:
    pass


_CHANGES = {
    RadialPairs: _pairs_change,
    SquaresAboutCenter: _center_change,
    SquaresAlongEdges: _edges_change,
}
_REPLACEMENTS = {
    RadialPairs: _pairs_replace,
    SquaresAboutCenter: _center_replace,
    SquaresAlongEdges: _edges_replace,
}


def _change(cost: Any, placed: Any, dim: int, p: int, q: int) -> float:
    """By how much the sum of all costs rises if points of two configurations trade places."""
    return _CHANGES[type(cost)](cost, placed, dim, p, q)


def _replace(cost: Any, placed: Any, dim: int, host: int, point: int) -> None:
    """Update the arrays of `cost`, before `point` takes the place of `host`."""
    _REPLACEMENTS[type(cost)](cost, placed, dim, host, point)


with using_numba():
    from numba.extending import overload

    _JIT_OPTIONS: Any = {"forceinline": True, "_nrt": False}

    @overload(_change, jit_options=_JIT_OPTIONS)
    def _choose_change(cost: Any, placed: Any, dim: int, p: int, q: int) -> Any:
        return _CHANGES[cost.instance_class]

    @overload(_replace, jit_options=_JIT_OPTIONS)
    def _choose_replacement(cost: Any, placed: Any, dim: int, host: int, point: int) -> Any:
        return _REPLACEMENTS[cost.instance_class]


@inline
def _trade(array: Array, i: int, j: int) -> None:
    kept = at(array, i)
    put(array, i, at(array, j))
    put(array, j, kept)


@kernel
def visit(
    cost: Any,
    sign: float,
    axes: tuple[int, ...],
    placed: Placement,
    partners: Array,
    temperatures: Array,
    thresholds: Array,
    rises: Array,
    state: Array,
    start: int,
    stop: int,
) -> None:
    """Let the points `start:stop`, counted modulo n, each try `TRIES_PER_VISIT` swaps.

    Args:
        cost: One of the classes above. It is multiplied by `sign`.
        axes: `unrolled_axes(d)`.
        partners: `(n, C)`: those with which each point may trade places.
        temperatures: `(n,)`. A swap is made if its rise of the cost is at most the lower of its
            two points' temperatures, times a random one of the 256 `thresholds`.
        rises: `(n,)`. Receives the last positive rise that each point has met.
        state: `(1,)`, of the random numbers.
    """
    dim = len(axes) if len(axes) <= MOST_UNROLLED_AXES else placed.points.shape[1]
    count, width = partners.shape
    size = placed.occupants.shape[1]
    bits = state[0]
    p = start % count
    for _ in range(start, stop):
        for _ in range(TRIES_PER_VISIT):
            bits = bits * _MULTIPLIER + _INCREMENT
            random: Any = np.int64(bits >> np.uint64(40))  # 16 bits for the partner, and 8 more.
            q = at(partners, p * width + ((random >> 8) * width >> 16))
            a = at(placed.configurations, p)
            b = at(placed.configurations, q)
            if a == b:
                continue
            rise = sign * _change(cost, placed, dim, p, q)
            put(rises, p, rise if rise > 0 else at(rises, p))
            threshold = at(thresholds, random & 255)
            if rise <= threshold * min(at(temperatures, p), at(temperatures, q)):
                _replace(cost, placed, dim, p, q)
                _replace(cost, placed, dim, q, p)
                put(placed.occupants, a * size + at(placed.slots, p), q)
                put(placed.occupants, b * size + at(placed.slots, q), p)
                _trade(placed.configurations, p, q)
                _trade(placed.slots, p, q)
        p = p + 1 if p + 1 < count else 0
    state[0] = bits
