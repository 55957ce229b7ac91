"""Sharper covers for kinks along the diagonals of a grid's boxes.

A payoff often has a kink where the price meets the state, or a multiple of it, and the extreme
martingales keep much of their mass there. A bound on that kink's interpolation error would cost a
cell's width on each date. With states that match the price nodes, the kink runs along diagonals.
There the hedge, which mixes those of two states, falls short of the same mixture of the diagonal's
ends by at most a quarter of the cell's width times the rise of the position between the states.
"""

import numpy as np

from torch_mcot.finance.prices.payoffs.base import Payoff

_RATIOS = np.geomspace(0.5, 2, 400)  # Of two successive prices, among which a kink is sought.
_DIGITS = 9  # Of a kink's ratio. They absorb the rounding of its search.


def kink_scales(payoff: Payoff, forwards: np.ndarray, sign: int) -> np.ndarray:
    """What to multiply the nodes by `(T,)`, for a state that is the price of each date.

    That is the date's forward, unless `sign` times the next reward has a concave kink at a fixed
    ratio of the two prices. Then it is what puts the kink on the diagonals.
    """
    scales = forwards.copy()
    for date in range(1, len(forwards) if payoff.state_is_price else 0):
        first, second = (_kink(payoff, forwards, sign, date, level) for level in (0.93, 1.07))
        if abs(first - second) < 10**-_DIGITS:
            scale = forwards[date] / round(first, _DIGITS)
            if abs(scale / forwards[date - 1] - 1) > 10**-_DIGITS:
                scales[date - 1] = scale
    return scales


def _kink(payoff: Payoff, forwards: np.ndarray, sign: int, date: int, level: float) -> float:
    """The ratio at the sharpest concave kink, after prices at `level` forwards; NaN if none."""
    state = payoff.first_state()
    for earlier, price in enumerate(level * forwards[:date]):
        state = payoff.update(earlier, len(forwards), state, np.array(price))
    prices = level * forwards[date - 1] * _RATIOS
    values = sign * payoff.reward(date, len(forwards), state[None], prices)
    slopes = np.diff(values) / np.diff(_RATIOS)
    falls = slopes[:-2] - slopes[2:]
    before = int(falls.argmax())
    if falls[before] <= 1e-6 * np.abs(slopes).max():
        return np.nan
    # The lines of the two cells beside the kink's own meet at it.
    low, high = _RATIOS[before + 1 : before + 3]
    ratio = low + (high - low) * (slopes[before + 1] - slopes[before + 2]) / falls[before]
    return float(ratio) if _RATIOS[0] < ratio < _RATIOS[-1] else np.nan


def diagonal_margins(widths: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The capital that each box lacks `(..., A - 1, n)`, with `positions (..., A, n)`.

    `widths (A - 1,)` are those of the price cells whose diagonals the states' cells span.
    """
    return widths[:, None] * np.diff(positions, axis=-2).clip(0) / 4


def at_corners(lacking: np.ndarray) -> np.ndarray:
    """For each node `(..., A, n)`, the most that one of the boxes around it is `lacking`."""
    padded = np.pad(lacking, [(0, 0)] * (lacking.ndim - 2) + [(1, 1), (1, 0)])
    padded = np.maximum(padded[..., 1:, :], padded[..., :-1, :])
    return np.maximum(padded[..., 1:], padded[..., :-1])


def cover_extreme(
    prices: np.ndarray, values: np.ndarray, positions: np.ndarray, is_highest: bool
) -> np.ndarray:
    """The capital `(n, n)` that covers the kink of a running extreme, from `values` that do not.

    Next to the diagonal, `positions` are changed in place. No price lies beyond its extreme, so
    each row can continue there along its last edge, and then holds what the next row holds.
    """
    values = values.copy()
    widths = np.diff(prices)
    if is_highest:
        rows = np.arange(1, len(widths))
        positions[rows, rows] = positions[rows, rows - 1]
        values[rows, rows + 1] = values[rows, rows] + positions[rows, rows] * widths[rows]
    else:
        rows = np.arange(1, len(prices))
        positions[rows, rows - 1] = positions[rows, rows]
        values[rows, rows - 1] = values[rows, rows] - positions[rows, rows] * widths
    lacking = diagonal_margins(widths, positions)
    return values + at_corners(np.tril(lacking) if is_highest else np.triu(lacking))
