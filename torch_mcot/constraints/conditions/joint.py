"""Rows on several slots at once, and the interface of the conditions that give them."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_mcot._support.arrays import Array, join, like, zeros_like
from torch_mcot.bases.base import Basis
from torch_mcot.constraints.block import Block, Columns
from torch_mcot.marginals import Marginal


class JointBlock(Block):
    """Some functions of a `basis` that takes the block's m slots as one point in m d dimensions.

    Args:
        picks: Which function `(R,)` each row is.
        offset: Where the basis's functions begin among those of its condition.
        increments: Whether the last slot enters less the one before it.

    Attributes:
        resolution: For each function of the basis, the share of its `scale` against which its
            errors count; None for all of it. A function far from zero varies by a small share.
    """

    resolution: Tensor | None = None

    def __init__(
        self,
        basis: Basis,
        picks: Tensor,
        target: Tensor,
        scale: Tensor,
        name: str,
        offset: int = 0,
        increments: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(name, target, scale, **options)
        self.basis = basis
        self.picks = picks
        self.offset = offset
        self._increments = increments
        self._functions: Any = None

    def keeping(self, rows: Tensor | slice, device: torch.device | None = None) -> "JointBlock":
        """A copy with only these `rows`, held on `device`."""
        twin = copy.copy(self)
        twin.picks, twin.target, twin.scale = (
            each[rows].to(device) for each in (self.picks, self.target, self.scale)
        )
        return twin

    def row_resolution(self) -> Tensor:
        """The `resolution` of each row, shape `(R,)`."""
        if self.resolution is None:
            return torch.ones_like(self.scale)
        return self.resolution.to(self.scale.device)[self.picks]

    def points(self, positions: Array) -> Array:
        """The points `(K, m d)` that the basis takes, from the block's slots `(K, m, d)`."""
        dim = positions.shape[2]
        flat = positions.reshape(len(positions), -1)
        if self._increments:
            flat = join([flat.T[:-dim], (positions[:, -1] - positions[:, -2]).T]).T
        return np.ascontiguousarray(flat) if isinstance(flat, np.ndarray) else flat

    def _picks(self, other: Array) -> Array:
        return self.picks.to(other.device) if isinstance(other, Tensor) else like(self.picks, other)

    def evaluate(self, positions: Tensor) -> Tensor:
        return self.basis(self.points(positions))[:, self._picks(positions)]

    def values(self, positions: Tensor) -> Tensor:
        pieces = [self.basis.values(self.points(positions[i])) for i in self._pieces(positions)]
        return torch.cat(pieces)[:, self._picks(positions)]

    def sums(self, positions: Array, weights: Array) -> Array:
        sums = (self._functions or self.basis).moments(self.points(positions), weights)
        return sums[self._picks(sums)]

    def potential(self, positions: Array, coefficients: Array) -> tuple[Array, Array]:
        spread = zeros_like(coefficients, self.basis.num_functions)
        spread[self._picks(spread)] = coefficients
        values, slopes = (self._functions or self.basis).potential(self.points(positions), spread)
        gradients = slopes.reshape(positions.shape)
        if self._increments:
            gradients[:, -2] -= gradients[:, -1]
        return values, gradients

    def on_arrays(self) -> Any:
        twin = copy.copy(self)
        twin._functions = self.basis.on_arrays()
        return super().on_arrays() if twin._functions is None else twin

    def jacobian(self, columns: Columns) -> Tensor:
        points = self.points(columns.positions)
        slopes = self.basis.jacobian(points, columns.weights[:, None].expand_as(points))
        slopes = slopes[self._picks(points)].unflatten(1, columns.positions.shape[1:])
        if self._increments:
            slopes[:, -2] -= slopes[:, -1]
        return slopes.permute(0, 2, 3, 1) * columns.root.permute(2, 0, 1)


class Condition(nn.Module):
    """What `GeneralProblem` and `couple` take as a constraint."""

    name: str | None = None

    def blocks(self, name: str, marginals: Sequence[Marginal], probes: Tensor) -> list[JointBlock]:
        """Its rows, whose names begin with `name`.

        Args:
            probes: Configurations `(P, M, d)` whose slots follow their laws.

        Raises:
            ValueError: It does not fit these marginals.
        """
        raise NotImplementedError

    def rows_in_doubt(self, dim: int) -> slice:
        """The rows of each of its blocks that the marginals or its other rows might imply."""
        return slice(None)


def named_conditions(given: Condition | Iterable[Condition] | None) -> dict[str, Condition]:
    """A user's `constraints` in their order, by what messages call them."""
    listed = list(given) if isinstance(given, Iterable) else [] if given is None else [given]
    named = {}
    for index, each in enumerate(listed):
        if not isinstance(each, Condition):
            raise TypeError(
                f"constraints[{index}] must be a constraints.Expectation or a "
                f"constraints.Martingale, not {type(each).__name__}."
            )
        named[f"constraints[{index}] ({each.name or type(each).__name__})"] = each
    return named
