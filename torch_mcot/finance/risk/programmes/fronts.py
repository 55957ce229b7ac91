"""The tuples of cells that no other beats in both value and price: a knapsack with choices."""

from collections.abc import Sequence

import numpy as np

from torch_mcot.running import budget

_MOST_POINTS = 2**13  # On a front. More make its bounds sharper, and each slot slower.


class Front:
    """The Pareto front of high total value and low total price, with one cell from each slot.

    A front that grows too long is thinned: neighbours merge into a point with the best value and
    the best price among them. So every tuple is always matched or beaten by some point.

    Args:
        slots: For each slot, the values and the prices of its cells.

    Attributes:
        values: Rising, like `prices`.
        num_compared: How many candidates were looked at, as a measure of the work.
    """

    def __init__(self, slots: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        self.values = np.zeros(1)
        self.prices = np.zeros(1)
        self.num_compared = 0
        self._choices: list[tuple[np.ndarray, np.ndarray]] = []
        for values, prices in slots:
            budget.current().check()
            useful = _undominated(values, prices)
            length = len(self.values)
            self.values = np.add.outer(values[useful], self.values).ravel()
            self.prices = np.add.outer(prices[useful], self.prices).ravel()
            self.num_compared += len(self.values)
            kept = self._prune()
            self._choices.append((useful[kept // length], kept % length))

    def _prune(self) -> np.ndarray:
        kept = _undominated(self.values, self.prices)
        values = self.values[kept]
        if len(kept) > _MOST_POINTS:
            bins = np.floor((values - values[0]) / np.ptp(values) * _MOST_POINTS)
            starts = np.flatnonzero(np.diff(bins, prepend=-1))
            values = np.maximum.reduceat(values, starts)
            kept = kept[starts]
        self.values = values
        self.prices = self.prices[kept]
        return kept

    def tuples(self, points: np.ndarray) -> np.ndarray:
        """The cells `(n, slots)` of the front's `points`. A merged point gives its cheapest."""
        columns = []
        for cells, earlier in reversed(self._choices):
            columns.append(cells[points])
            points = earlier[points]
        return np.stack(columns[::-1], axis=1)


def _undominated(values: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """The indices of the points that no other beats, by rising value."""
    order = (-values).argsort(kind="stable")
    ordered = prices[order]
    kept = order[np.r_[True, ordered[1:] < np.minimum.accumulate(ordered)[:-1]]][::-1]
    return kept[np.r_[True, np.diff(values[kept]) > 0]]
