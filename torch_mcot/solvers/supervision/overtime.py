"""Ending a solve in the middle of its work, when the budget is spent and that work is slow.

A solve needs some work even after its time is up: a feasible start, the projection of its last
iterate, the judgement of its plan. That gets most of a second. Nearly all of it passes through
the constraints' stack, which checks the account and raises `BudgetSpent` once it is used up.
"""

import math
import time
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_mcot._support.arrays import Array
from torch_mcot._support.shards import Shards
from torch_mcot.constraints.block import Block, Columns
from torch_mcot.constraints.stack import Stack
from torch_mcot.manifold.arrow import Gram
from torch_mcot.running import budget, work

_ALLOWANCE = 0.7  # Seconds. More would delay a stop, and less would leave small solves unjudged.
# The work of a Gram matrix between two checks. Each piece also pays for adding up a whole matrix.
_GRAM_PIECE = 0.25 * work.SECOND
# About how many of each it takes to project the last iterate and to judge it.
_GRAMS_TO_FINISH = 5
_STEPS_TO_FINISH = 25


class Overtime:
    """The account of one solve's work after the end of the current budget.

    Each check is charged the time since the last check of its kind, or the interval before that if
    it was shorter. So a pause that happens once, as when a kernel compiles, costs no result.

    Attributes:
        is_spent: Whether a check has raised. All later ones then do.
    """

    def __init__(self) -> None:
        self.is_spent = False
        self._last: dict[str, tuple[float, float]] = {}
        self._charged: dict[str, float] = {}
        self._gram_seconds = [0.0, 0.0]

    def _is_used_up(self, kind: str) -> bool:
        now = time.monotonic()
        then, earlier = self._last.get(kind, (now, 0.0))
        self._last[kind] = now, now - then
        if not budget.current().has_ended(0):
            return False
        self._charged[kind] = self._charged.get(kind, 0.0) + min(now - then, earlier)
        return self._charged[kind] > _ALLOWANCE

    def check(self, kind: str, shards: Shards | None = None, like: Tensor | None = None) -> None:
        """Raise `BudgetSpent` if the allowance is used up, here or on any rank of `shards`."""
        used_up = self._is_used_up(kind)
        if shards is not None and like is not None and shards.count > 1:
            used_up = bool(shards.max(torch.tensor(int(used_up), device=like.device)))
        if used_up or self.is_spent:
            self.is_spent = budget.current().has_cut = True
            raise budget.BudgetSpent

    def note_gram(self, seconds: float) -> None:
        """Record how long a whole Gram matrix took."""
        self._gram_seconds = [self._gram_seconds[-1], seconds]

    def reserve(self, step_seconds: float) -> float:
        """How many seconds early to stop, so that the last iterate is not lost for want of time."""
        needed = _GRAMS_TO_FINISH * min(self._gram_seconds) + _STEPS_TO_FINISH * step_seconds
        return max(0.0, needed - _ALLOWANCE)


class InterruptibleStack(Stack):
    """A `Stack` that checks `overtime` before each piece of its work.

    `sums` never does, so a plan's cost and residual can always be measured. Ranks must stop
    together, so they check only at the start of a Gram matrix.
    """

    def __init__(
        self, blocks: Iterable[Block], num_marginals: int, overtime: Overtime, shards: Shards
    ) -> None:
        super().__init__(blocks, num_marginals)
        self._overtime = overtime
        self._shards = shards

    def potential(self, positions: Array, multipliers: Array) -> tuple[Array, Array]:
        if self._shards.count == 1:
            self._overtime.check("potential")
        return super().potential(positions, multipliers)

    def features(self, positions: Tensor) -> Tensor:
        if self._shards.count == 1:
            self._overtime.check("features")
        return super().features(positions)

    def _before_region(self) -> None:
        if self._shards.count == 1:
            self._overtime.check("region")

    def products(self, left: Columns, right: Columns, vector: Tensor | None = None) -> Gram:
        began = time.monotonic()
        count, size, dim = left.positions.shape
        length = math.ceil(_GRAM_PIECE / (size * work.gram_of_point(dim, self.rows_per_slot)))
        total: Any = None
        for first in range(0, count, length):
            if first == 0 or self._shards.count == 1:
                self._overtime.check("gram", self._shards, left.positions)
            rows = slice(first, first + length)
            part = left.part(rows)
            other = part if right is left else right.part(rows)
            piece = super().products(part, other, None if vector is None else vector[rows])
            total = piece if total is None else total + piece
        self._overtime.note_gram(time.monotonic() - began)
        return total
