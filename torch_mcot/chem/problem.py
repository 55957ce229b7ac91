"""The transport problem of a density's electrons, in one basis."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support.arrays import Array
from torch_mcot.bases import Basis
from torch_mcot.chem.law import ElectronLaw
from torch_mcot.chem.symmetry.invariants import SymmetricBasis
from torch_mcot.chem.symmetry.splines import RadialSplines
from torch_mcot.constraints.block import Block
from torch_mcot.constraints.confinement import Bound, Confinement
from torch_mcot.costs import Coulomb
from torch_mcot.problems.problem import Problem

# The bound on the mean squared distance, over its true value. Above 1, it is idle once the basis
# confines the electrons by itself.
_SLACK = 1.5


class Electrons(Problem):
    """The least repulsion of `size` electrons. Bounded test functions need a confinement.

    Attributes:
        squared_distance: From the mean position. Its mean is what the confinement bounds.
    """

    basis: SymmetricBasis
    has_nearly_dependent_rows = True

    def __init__(self, law: ElectronLaw, size: int, basis: SymmetricBasis) -> None:
        super().__init__(law, size, basis, Coulomb(), confinement=Confinement(bound=math.inf))
        self.squared_distance = SquaredDistance(law.mean_and_std()[0])
        self._limit = _SLACK * float(self.squared_distance.moments(law.points, law.weights))

    def spacing(self, positions: Tensor) -> Tensor:
        spacing = super().spacing(positions)
        if isinstance(self.basis, RadialSplines):
            # A warm start moves each electron by a tenth or a quarter of this. More than a piece
            # would put it far beyond the edge.
            return spacing.minimum(4 * self.basis.piece_lengths(positions))
        return spacing

    def blocks(self, adaptive: bool, device: torch.device) -> list[Block]:
        return [
            *super().blocks(adaptive, device),
            Bound(self.squared_distance, self._limit).block(device),
        ]


class SquaredDistance(Basis):
    """The squared distance from a `center`, with its derivatives: starting autograd is slow."""

    center: Tensor

    def __init__(self, center: Tensor) -> None:
        super().__init__(3, 1)
        self.register_buffer("center", center)

    def forward(self, points: Tensor) -> Tensor:
        return (points - self.center.to(points)).square().sum(-1, keepdim=True)

    def potential(
        self, points: Tensor, coefficients: Tensor, squared: bool = False
    ) -> tuple[Tensor, Tensor]:
        if squared:
            return super().potential(points, coefficients, squared)
        return _Paraboloid(self.center.to(points)).potential(points, coefficients)

    def jacobian(self, points: Tensor, factors: Tensor) -> Tensor:
        return (2 * (points - self.center.to(points)) * factors).T[None]

    def on_arrays(self) -> Any:
        return _Paraboloid(self.center.numpy(force=True))


class _Paraboloid(NamedTuple):
    """`SquaredDistance`, on NumPy arrays or tensors."""

    center: Array

    def moments(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (weights @ (points - self.center) ** 2).sum(keepdims=True)

    def potential(self, points: Array, coefficients: Array) -> tuple[Array, Array]:
        offsets = points - self.center
        return coefficients * (offsets * offsets).sum(1), 2 * coefficients * offsets
