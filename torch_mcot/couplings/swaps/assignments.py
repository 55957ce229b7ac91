"""Exact assignments of one slot's points to the configurations, for coarse levels.

Where a cloud has gaps or narrow parts, a plan may send mass the wrong way round. No swap mends
that, since only a long cycle of moves lowers the cost. An assignment finds every such cycle.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from torch_mcot._support.dispatch import chunks
from torch_mcot.couplings.swaps.batched import BatchCost
from torch_mcot.running import budget


def reassign(occupants: np.ndarray, cost: BatchCost) -> None:
    """Give each slot of `occupants (K, M)` in turn its best order, with the others held."""
    for slot in range(occupants.shape[1]):
        table = _table(cost, cost.items[occupants], slot)
        is_finite = table < np.inf
        if is_finite.any():
            # One infinite cost more must outweigh any change of the finite ones.
            table -= table[is_finite].min()
            table[~is_finite] = (len(table) + 1) * (table[is_finite].max() or 1.0)
            occupants[:, slot] = occupants[linear_sum_assignment(table)[1], slot]


def _table(cost: BatchCost, contents: np.ndarray, slot: int) -> np.ndarray:
    """The costs `(K, K)` of each of `contents (K, M, c)` with each one's point in `slot`."""
    count, size, width = contents.shape
    table = np.empty((count, count))
    for part in chunks(count, 16 * contents.size):  # Small batches stay in the cache.
        budget.current().check()
        varied = np.repeat(contents[part, None], count, axis=1)
        varied[:, :, slot] = contents[:, slot]
        table[part] = cost.evaluate(varied.reshape(-1, size, width)).reshape(-1, count)
    return table
