"""The moments of a basis, as a block."""

from typing import Any

import torch
from torch import Tensor

from torch_mcot.bases.base import Basis, Side
from torch_mcot.constraints.block import Block, Columns
from torch_mcot.constraints.on_arrays import MomentsOnArrays

MOMENTS = "moments"


class MomentBlock(Block):
    """The means of the N functions of `basis`, over the points in all of the block's slots."""

    has_gram = is_pointwise = True

    def __init__(
        self, basis: Basis, target: Tensor, scale: Tensor, name: str = MOMENTS, **options: Any
    ) -> None:
        super().__init__(name, target, scale, **options)
        self.basis = basis

    def evaluate(self, positions: Tensor) -> Tensor:
        return self.basis(positions.flatten(0, 1)).unflatten(0, positions.shape[:2]).mean(1)

    def values(self, positions: Tensor) -> Tensor:
        pieces = [positions[rows] for rows in self._pieces(positions)]
        return torch.cat(
            [self.basis.values(x.flatten(0, 1)).unflatten(0, x.shape[:2]).mean(1) for x in pieces]
        )

    def sums(self, positions: Tensor, weights: Tensor) -> Tensor:
        count, size, _ = positions.shape
        if size > 1:
            weights = (weights / size)[:, None].expand(count, size).reshape(-1)
        return self.basis.moments(positions.flatten(0, 1), weights)

    def potential(self, positions: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        count, size, _ = positions.shape
        values, gradients = self.basis.potential(positions.flatten(0, 1), coefficients / size)
        if size > 1:
            values = values.view(count, size).sum(1)
        return values, gradients.view(positions.shape)

    def on_arrays(self) -> Any:
        evaluator = self.basis.on_arrays()
        return super().on_arrays() if evaluator is None else MomentsOnArrays(evaluator)

    def jacobian(self, columns: Columns) -> Tensor:
        return self.basis.jacobian(*_by_point(columns)).unflatten(2, columns.positions.shape[:2])

    def gram(self, left: Columns, right: Columns, extras: tuple[Tensor, Tensor]) -> Tensor:
        first = Side(*_by_point(left), extras[0])
        return self.basis.gram(
            first, first if right is left else Side(*_by_point(right), extras[1])
        )


def _by_point(columns: Columns) -> tuple[Tensor, Tensor]:
    """The points `(P, d)`, and the factor `(P, d)` of each derivative."""
    shares = columns.weights[:, None, None] / columns.positions.shape[1]
    return columns.positions.flatten(0, 1), (columns.root * shares).flatten(0, 1)
