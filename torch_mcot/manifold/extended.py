"""A constraint beside coordinates that it leaves free."""

import torch
from torch import Tensor

from torch_mcot.manifold.arrow import Gram
from torch_mcot.manifold.constraint import Constraint


class Extended(Constraint):
    """`inner` on the first `size` coordinates of a longer point."""

    def __init__(self, inner: Constraint, size: int) -> None:
        self._inner = inner
        self._size = size
        self.num_inequalities = inner.num_inequalities
        self.shards = inner.shards

    def residual(self, point: Tensor) -> Tensor:
        return self._inner.residual(point[: self._size])

    def pull(self, point: Tensor, multipliers: Tensor) -> Tensor:
        pulled = self._inner.pull(point[: self._size], multipliers)
        return torch.cat([pulled, torch.zeros_like(point[self._size :])])

    def gram(self, point: Tensor, metric: Tensor | None, other: Tensor | None = None) -> Gram:
        metric, other = (None if each is None else each[: self._size] for each in (metric, other))
        return self._inner.gram(point[: self._size], metric, other)

    def tolerance(self, point: Tensor) -> Tensor | float:
        return self._inner.tolerance(point[: self._size])
