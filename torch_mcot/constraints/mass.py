"""The row that adaptive weights need: they sum to 1."""

import torch
from torch import Tensor

from torch_mcot._support.arrays import Array
from torch_mcot.constraints.block import Block

MASS = "mass"


class TotalMass(Block):
    """The mean of the constant 1 is 1. It touches no slot."""

    is_pointwise = True

    def __init__(self, device: torch.device | None = None) -> None:
        one = torch.ones(1, dtype=torch.float64, device=device)
        super().__init__(MASS, one, one, slots=slice(0))

    def evaluate(self, positions: Tensor) -> Tensor:
        return positions.new_ones(len(positions), 1)

    def sums(self, positions: Array, weights: Array) -> Array:
        return weights.sum()[None]

    def potential(self, positions: Array, coefficients: Array) -> tuple[Array, Array]:
        return positions.sum((1, 2)) + coefficients, positions

    def on_arrays(self) -> "TotalMass":
        return self
