"""The confinement of slots that have laws of their own, as one row."""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support.dispatch import as_array, as_tensor, fits_kernels
from torch_mcot.constraints.block import Block, Columns
from torch_mcot.constraints.confinement import CONFINEMENT, Bound, MeanSquare
from torch_mcot.constraints.on_arrays import SummedMeanSquares, group_key


class SlotBounds(Block):
    """The mean over the slots of `theta / limit` is at most 1, for the `bounds` of all slots.

    Its target is the mean of the limits, so that its multiplier has the unit of a user's bound.
    """

    is_pointwise = True

    def __init__(self, bounds: Sequence[Bound], device: torch.device | None = None) -> None:
        limit = sum(bound.limit for bound in bounds) / len(bounds)
        target = torch.tensor([limit], dtype=torch.float64, device=device)
        super().__init__(CONFINEMENT, target, target, is_inequality=True)
        self._thetas = [bound.theta for bound in bounds]
        self._shares = [limit / (bound.limit * len(bounds)) for bound in bounds]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_fused"}

    @cached_property
    def _fused(self) -> SummedMeanSquares | None:
        """All slots in one call of a kernel, if their functions `theta` are alike."""
        squares = [theta for theta in self._thetas if isinstance(theta, MeanSquare)]
        keys = {group_key(theta.basis) for theta in squares}
        alike = len(squares) == len(self._thetas) and len(keys) == 1 and None not in keys
        return SummedMeanSquares(squares, np.array(self._shares)) if alike else None

    def _each(self, positions: Tensor) -> Iterator[tuple[Any, float, Tensor]]:
        return zip(self._thetas, self._shares, positions.unbind(1), strict=True)

    def evaluate(self, positions: Tensor) -> Tensor:
        return reduce(add, (share * theta(x) for theta, share, x in self._each(positions)))

    @torch.no_grad()
    def values(self, positions: Tensor) -> Tensor:
        return self.potential(positions, positions.new_ones(1))[0][:, None]

    def potential(self, positions: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        if fits_kernels(positions) and self._fused:
            values, gradients = self._fused.potential(as_array(positions), as_array(coefficients))
            return as_tensor(values, positions), as_tensor(gradients, positions)
        parts = [theta.potential(x, s * coefficients) for theta, s, x in self._each(positions)]
        return reduce(add, (value for value, _ in parts)), torch.stack([g for _, g in parts], 1)

    def on_arrays(self) -> Any:
        return self._fused or super().on_arrays()

    def jacobian(self, columns: Columns) -> Tensor:
        gradients = self.potential(columns.positions, columns.weights.new_ones(1))[1]
        return (gradients * columns.root * columns.weights[:, None, None]).permute(2, 0, 1)[None]
