"""A sharper cover for a state that is the highest or the lowest price so far.

The next state has a kink where the price meets it, and the cheapest martingales keep much of their
mass there. A bound on that kink's interpolation error would cost a cell's width on each date. If
the states are the price nodes, the kink runs along the diagonals of boxes. There the hedge, which
mixes those of two states, falls short of the same mixture of the diagonal's ends by at most a
quarter of the cell's width times the rise of the position from one state to the next.
"""

import numpy as np


def cover_diagonal(
    prices: np.ndarray, values: np.ndarray, positions: np.ndarray, is_highest: bool
) -> np.ndarray:
    """The capital `(n, n)` by state and price that covers the kink, from `values` that do not.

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
    lacking = widths[:, None] * np.diff(positions, axis=0).clip(0) / 4
    lacking = np.pad(np.tril(lacking) if is_highest else np.triu(lacking), ((1, 1), (1, 0)))
    lacking = np.maximum(lacking[1:], lacking[:-1])
    return values + np.maximum(lacking[:, 1:], lacking[:, :-1])
