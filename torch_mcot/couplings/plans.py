"""Sparse plans, and the ways to put them together by laying masses end to end."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

SLIVER = 2.0**-50
"""Masses below this come from rounding. They could fall on any tuple, even a forbidden one."""

_UNIT = 2.0**-61  # Masses are summed as whole numbers of this, so that long sums do not drift.


class SparsePlan(NamedTuple):
    """`tuples (S, M)` of rows, with `masses (S,)`."""

    tuples: np.ndarray
    masses: np.ndarray

    def marginals(self, num_rows: int) -> np.ndarray:
        """The mass `(n,)` on each row."""
        size = self.tuples.shape[1]
        return np.bincount(self.tuples.ravel(), np.repeat(self.masses, size), num_rows)

    def merged(self) -> "SparsePlan":
        """The same plan with each tuple once."""
        _, first, inverse = np.unique(keys(self.tuples), return_index=True, return_inverse=True)
        return SparsePlan(self.tuples[first], np.bincount(inverse, self.masses))


def keys(tuples: np.ndarray) -> np.ndarray:
    """An item `(S,)` for each tuple, which NumPy can sort and compare."""
    plain = np.ascontiguousarray(tuples, np.int32)
    return plain.view(f"V{4 * plain.shape[1]}")[:, 0]


def distinct(*lists: np.ndarray) -> np.ndarray:
    """The tuples of all `lists`, each once, in the order in which they first appear."""
    tuples = np.concatenate(lists, dtype=np.int32)
    return tuples[np.sort(np.unique(keys(tuples), return_index=True)[1])]


def best_through(tuples: np.ndarray, scores: np.ndarray, num_rows: int) -> np.ndarray:
    """For each row, the place of the tuple of least score that holds it, or else of any tuple."""
    order = scores.argsort()
    ranks = np.full(num_rows, len(order) - 1)
    np.minimum.at(ranks, tuples[order].ravel(), np.repeat(np.arange(len(order)), tuples.shape[1]))
    return order[ranks]


def ends(masses: np.ndarray) -> np.ndarray:
    """Where each mass ends if they are laid end to end, in whole units."""
    return np.rint(masses / _UNIT).astype(np.int64).cumsum()


def _overlaps(all_ends: Sequence[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    """For each stretch in which no list has an end, its place in every list, and its mass."""
    cuts = np.sort(np.concatenate(all_ends), kind="stable")  # A repeated cut gives no mass.
    cuts = cuts[cuts <= min(each[-1] for each in all_ends)]
    masses = np.diff(cuts, prepend=0) * _UNIT
    cuts = cuts[masses > SLIVER]
    return [each.searchsorted(cuts) for each in all_ends], masses[masses > SLIVER]


def corner(orders: Sequence[np.ndarray], masses: np.ndarray) -> SparsePlan:
    """The plan that takes each slot's rows in its order: the north-west corner rule."""
    return paired_off(orders, [masses[order] for order in orders])


def paired_off(orders: Sequence[np.ndarray], masses: Sequence[np.ndarray]) -> SparsePlan:
    """`corner`, with the `masses` listed beside each order. A row may then occur several times."""
    places, shares = _overlaps([ends(each) for each in masses])
    columns = [order[place] for order, place in zip(orders, places, strict=True)]
    return SparsePlan(np.stack(columns, 1, dtype=np.int32), shares)


def graft(
    plan: SparsePlan, slot: int, sources: np.ndarray, targets: np.ndarray, flows: np.ndarray
) -> SparsePlan:
    """`plan` with a last column more, which follows `slot` as `targets` follow `sources`.

    The `flows` out of each source must add up to its mass in `plan`.
    """
    mine, theirs = plan.tuples[:, slot].argsort(kind="stable"), sources.argsort(kind="stable")
    own, other = plan.tuples[mine, slot], sources[theirs]
    own_ends, other_ends = (np.r_[0, ends(x)] for x in (plan.masses[mine], flows[theirs]))
    # Each source's flows are laid along its own stretch, so that rounding does not carry over.
    low, high = (own_ends[own.searchsorted(other, side)] for side in ("left", "right"))
    moved = np.minimum(other_ends[1:] - other_ends[other.searchsorted(other)] + low, high)
    moved = np.where(np.r_[other[1:] != other[:-1], True], high, moved)
    (i, j), masses = _overlaps([own_ends[1:], moved])
    fits = own[i] == other[j]
    tuples = np.column_stack([plan.tuples[mine[i]], targets[theirs[j]]]).astype(np.int32)
    return SparsePlan(tuples[fits], masses[fits])
