"""Nested boxes that reach ever further into the tails, and what a violation in each one costs.

Potentials violate the cost where their sum exceeds it. Any coupling leaves a box with at most the
probability that the laws' tails have outside it, so a violation out there is charged at only that
probability. This is what lets a potential be constant beyond its end knots, whatever the cost.
"""

import math
from collections.abc import Sequence

import numpy as np

from torch_mcot.brackets.line.grids import Grid

# The probability outside each box. Finer steps would charge less, and need more searches.
_OUTSIDE = np.r_[10.0 ** -np.arange(1, 38), 0]
REACH = np.r_[1, _OUTSIDE[:-1]]
"""For each box, a bound on the probability of a configuration that is in no smaller one."""

_DECAY_BOXES = 6  # The last ones, over which charges must fall. Fewer would be misled by noise.


class Boxes:
    """B nested boxes. The first holds 90% of any coupling, and the last all that the grids do.

    Attributes:
        ends: The indices `(B, M, 2)` on each slot's grid of the corners `low` and `high (B, M)`.
    """

    def __init__(self, grids: Sequence[Grid]) -> None:
        tails = _OUTSIDE / (2 * len(grids))
        self.ends = np.array([[grid.inner_range(mass) for grid in grids] for mass in tails])
        corners = [grid.points[self.ends[:, slot]] for slot, grid in enumerate(grids)]
        self.low, self.high = np.stack(corners).transpose(2, 1, 0)

    def smallest_around(self, positions: np.ndarray) -> np.ndarray:
        """The index of the first box that holds each of `positions (K, M)`."""
        found = np.zeros(len(positions), int)
        for points, low, high in zip(positions.T, self.low.T, self.high.T, strict=True):
            needed = np.maximum(np.searchsorted(-low, -points), np.searchsorted(high, points))
            found = np.maximum(found, needed)
        return found.clip(max=len(REACH) - 1)

    def around(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high corners `(K, M)` of those boxes."""
        own = self.smallest_around(positions)
        return self.low[own], self.high[own]

    def charges(self, positions: np.ndarray, reduced: np.ndarray) -> np.ndarray:
        """Terms `(B,)` whose sum bounds the mean violation under any coupling.

        That holds if the least `reduced` cost in each box is among those of `positions`.
        """
        worst = np.full(len(REACH), -math.inf)
        np.maximum.at(worst, self.smallest_around(positions), -reduced)
        if (worst == math.inf).any():
            return np.full(len(worst), math.inf)
        if worst[0] == -math.inf:
            worst[0] = 0.0
        return REACH * np.diff(np.maximum.accumulate(worst), prepend=0)

    def corners(self, usual: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """For each box, `usual (B or 1, n, M)` with random slots at the box's ends: `(B, n, M)`.

        The first two of the n are the lowest and the highest corner.
        """
        shape = usual.shape
        is_moved = rng.random(shape) < rng.choice([0, 0.5, 1], (*shape[:2], 1))
        is_moved |= np.arange(shape[2]) == rng.integers(shape[2], size=(*shape[:2], 1))
        is_high = rng.random(shape) < rng.choice([0, 0.5, 0.5, 1], (*shape[:2], 1))
        is_moved[:, :2] = True
        is_high[:, :2] = [[False], [True]]
        low, high = self.low[:, None], self.high[:, None]
        return np.where(is_moved, np.where(is_high, high, low), usual.clip(low, high))


def with_remainder(terms: np.ndarray) -> float:
    """The sum of one term for each box, and of the terms that larger boxes would add.

    Those are taken to fall as the last ones do. If the last ones do not fall, the sum is infinite.
    """
    earlier, later = terms[-2 * _DECAY_BOXES :].reshape(2, -1).sum(1)
    total = float(terms.sum())
    if later <= 1e-15 * np.abs(terms).sum() + 1e-20 * (earlier == 0):
        return total
    return total + later**2 / (earlier - later) if later < earlier / 2 else math.inf
