"""The rearrangement algorithm of Puccetti and Rueschendorf, on cells that like laws share."""

from collections.abc import Iterator, Sequence

import numpy as np

from torch_mcot.finance.risk.plans import CellPlan
from torch_mcot.running import budget


def dealt(counts: Sequence[int], num_rows: int) -> CellPlan:
    """Equally likely rows of equal cells, which each group deals to its slots in turn."""
    edges = {n: np.arange(n * num_rows + 1) / (n * num_rows) for n in set(counts)}
    cells = {n: np.arange(n * num_rows, dtype=np.int32).reshape(-1, n).T for n in set(counts)}
    weights = np.full(num_rows, 1 / num_rows)
    return CellPlan([edges[n] for n in counts], [cells[n] for n in counts], weights)


def split(plan: CellPlan, rows: np.ndarray, parts: int) -> CellPlan:
    """Split some `rows`, and each of their cells, into equal `parts`. The new rows come last.

    No other row may use those cells.
    """
    is_kept = np.ones(len(plan.weights), bool)
    is_kept[rows] = False
    all_edges, all_cells = [], []
    for edges, cells in zip(plan.edges, plan.cells, strict=True):
        sizes = np.ones(len(edges) - 1, np.int32)
        sizes[cells[:, rows]] = parts
        starts = np.r_[0, sizes.cumsum()]
        all_edges.append(np.interp(np.arange(starts[-1] + 1), starts, edges))
        new = (starts[cells[:, rows], None] + np.arange(parts)).reshape(len(cells), -1)
        all_cells.append(np.concatenate([starts[cells[:, is_kept]], new], axis=1, dtype=np.int32))
    weights = np.r_[plan.weights[is_kept], plan.weights[rows].repeat(parts) / parts]
    return CellPlan(all_edges, all_cells, weights)


def sweeps(
    plan: CellPlan, values: Sequence[np.ndarray], num_rows: int, seed: Sequence[int]
) -> Iterator[tuple[CellPlan, np.ndarray]]:
    """Even out the sums of the last `num_rows` rows of `plan`, which must be equally likely.

    Each slot's cells start in random rows. A sweep orders each slot's cells against the sum of the
    others, which never raises the sum in convex order.

    Args:
        values: The falling values of each group's cells.

    Yields:
        The plan and the sums of those rows after each sweep, without end.
    """
    random = np.random.default_rng(seed)
    limits = budget.current()
    arranged = [np.array(cells[:, -num_rows:], order="C") for cells in plan.cells]
    slots = []
    sums = np.zeros(num_rows)
    for own_values, own_cells in zip(values, arranged, strict=True):
        for cells in own_cells:
            limits.check()
            ordered = np.sort(cells)
            cells[:] = random.permutation(ordered)
            column = own_values[cells]
            sums += column
            slots.append((column, cells, own_values[ordered], ordered))
    while True:
        for slot in random.permutation(len(slots)):
            limits.check()
            column, cells, ordered_values, ordered = slots[slot]
            sums -= column
            order = sums.argsort()
            column[order] = ordered_values
            cells[order] = ordered
            sums += column
        pairs = zip(plan.cells, arranged, strict=True)
        joined = [np.concatenate([before[:, :-num_rows], own], axis=1) for before, own in pairs]
        yield CellPlan(plan.edges, joined, plan.weights), sums
