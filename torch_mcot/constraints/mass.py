"""The row that adaptive weights need: they sum to 1."""

import torch
from torch import Tensor

from torch_mcot.constraints.block import Block

MASS = "mass"


class TotalMass(Block):
    """The mean of the constant 1 is 1. It touches no slot."""

    def __init__(self, device: torch.device | None = None) -> None:
        one = torch.ones(1, dtype=torch.float64, device=device)
        super().__init__(MASS, one, one, slots=slice(0))

    def evaluate(self, positions: Tensor) -> Tensor:
        return positions.new_ones(len(positions), 1)

    def sums(self, positions: Tensor, weights: Tensor) -> Tensor:
        return weights.sum()[None]

    def potential(self, positions: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        return coefficients.expand(len(positions)), positions
