"""How far a value function can exceed its interpolant between the nodes of a grid."""

import numpy as np

from torch_mcot.kernels.compiling import inline, kernel


@inline
def _value(following: np.ndarray, index: int, fraction: float, price: int) -> float:
    """Column `price` of `following`, at `fraction` of the way from row `index` to the next."""
    value = following[index, price]
    return value + fraction * (following[index + 1, price] - value) if fraction > 0 else value


@inline
def _slope(following: np.ndarray, states: np.ndarray, index: int, price: int) -> float:
    rise = following[index + 1, price] - following[index, price]
    return rise / (states[index + 1] - states[index])


@inline
def _jensen_gap(
    following: np.ndarray,
    states: np.ndarray,
    price: int,
    first: int,
    first_fraction: float,
    last: int,
    last_fraction: float,
) -> float:
    """A bound on `f(E s) - E f(s)`, for any law of `s` between two places among the `states`.

    `f` interpolates column `price` of `following`. The bound is the smaller of two: the sum of the
    gaps of its concave kinks, and the range of its difference from its chord.
    """
    stop = last + 1 if last_fraction > 0 else last
    if stop <= first + 1:
        return 0.0
    low = states[first] + first_fraction * (states[first + 1] - states[first])
    high = states[last] + last_fraction * (states[stop] - states[last])
    at_low = _value(following, first, first_fraction, price)
    chord = (_value(following, last, last_fraction, price) - at_low) / (high - low)
    kinks = above = below = 0.0
    before = _slope(following, states, first, price)
    for k in range(first + 1, stop):
        after = _slope(following, states, k, price)
        kinks += max(before - after, 0.0) * (states[k] - low) * (high - states[k])
        excess = following[k, price] - at_low - chord * (states[k] - low)
        above = max(above, excess)
        below = max(below, -excess)
        before = after
    return min(kinks / (high - low), above + below)


@inline
def _shift_gain(
    following: np.ndarray,
    states: np.ndarray,
    price: int,
    first: int,
    last: int,
    down: float,
    up: float,
) -> float:
    """The most that a column gains if a state in cells `first` to `last` moves `down` or `up`."""
    last = min(last, len(states) - 2)
    low, high = states[first] - down, states[last + 1] + up
    while first > 0 and states[first] > low:
        first -= 1
    while last < len(states) - 2 and states[last + 1] < high:
        last += 1
    gain = 0.0
    for k in range(first, last + 1):
        slope = _slope(following, states, k, price)
        gain = max(gain, slope * up, -slope * down)
    return gain


@kernel
def interpolation_margins(
    index: np.ndarray,
    fraction: np.ndarray,
    following: np.ndarray,
    states: np.ndarray,
    height: int,
    errors: np.ndarray,
    margins: np.ndarray,
) -> None:
    """Raise `margins (A, n)` until interpolating between nodes covers the next date's value.

    A box joins two neighbouring prices and the rows `j` and `j + height`, where `height` is 0 or 1.
    In it, the next date's value is the bilinear interpolant of `following` at the price and the
    next state. That exceeds the interpolant of its values at the corners by at most three terms:
    Jensen's gap in the state, the product of the changes in the state and the price, and the
    effect of `errors (2, A - height, n - 1)`. Those say how far the next state can be below and
    above its own interpolant, and may be empty. Each corner's margin is made at least the sum.
    """
    for j in range(len(index) - height):
        for i in range(index.shape[1] - 1):
            first = last = index[j, i]
            first_fraction = last_fraction = fraction[j, i]
            product = 0.0
            for row in range(j, j + height + 1):
                change = 0.0
                for side in range(2):
                    k, part = index[row, i + side], fraction[row, i + side]
                    rise = _value(following, k, part, i + 1) - _value(following, k, part, i)
                    change += -rise if side else rise
                    if k < first or (k == first and part < first_fraction):
                        first, first_fraction = k, part
                    if k > last or (k == last and part > last_fraction):
                        last, last_fraction = k, part
                product = max(product, change / 4)
            gap = 0.0
            for price in range(i, i + 2):
                own = _jensen_gap(
                    following, states, price, first, first_fraction, last, last_fraction
                )
                if errors.size and errors[0, j, i] + errors[1, j, i] > 0:
                    down, up = errors[0, j, i], errors[1, j, i]
                    own += _shift_gain(following, states, price, first, last, down, up)
                gap = max(gap, own)
            for row in range(j, j + height + 1):
                for price in range(i, i + 2):
                    margins[row, price] = max(margins[row, price], gap + product)
