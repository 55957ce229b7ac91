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
    ordered = [np.sort(np.ascontiguousarray(cells[:, -num_rows:])) for cells in plan.cells]
    ranked = [np.empty_like(cells) for cells in ordered]
    ranks = np.arange(num_rows, dtype=np.int32)
    slots = []
    sums = np.zeros(num_rows)
    for own_values, own_cells, own_ranks in zip(values, ordered, ranked, strict=True):
        for column, column_ranks in zip(own_values[own_cells], own_ranks, strict=True):
            limits.check()
            column_ranks[:] = random.permutation(ranks)
            sums += column[column_ranks]
            slots.append((column, column_ranks))
    while True:
        for slot in random.permutation(len(slots)):
            limits.check()
            column, column_ranks = slots[slot]
            sums -= column[column_ranks]
            column_ranks[sums.argsort()] = ranks
            sums += column[column_ranks]
        cells = [
            np.concatenate([before[:, :-num_rows], np.take_along_axis(own, own_ranks, 1)], axis=1)
            for before, own, own_ranks in zip(plan.cells, ordered, ranked, strict=True)
        ]
        yield CellPlan(plan.edges, cells, plan.weights), sums
