"""The totally symmetric combinations of multipoles, as a basis."""

from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_mcot.bases import Multipoles
from torch_mcot.bases.compiled import CompiledBasis
from torch_mcot.chem.law import ElectronLaw
from torch_mcot.chem.symmetry import combinations
from torch_mcot.chem.symmetry.group import Group
from torch_mcot.chem.symmetry.splines import RadialSplines
from torch_mcot.marginals import Marginal
from torch_mcot.solvers.result import Result

_NUM_PROBES = 4000  # The points that give the functions their norms, which need not be exact.


class MultipoleShell(NamedTuple):
    """The multipoles of one `width`, `order` and `degree` on each atom of the group's `orbit`."""

    orbit: int
    width: float
    order: int
    degree: int


class Invariants(CompiledBasis):
    """The functions in the span of `shells` that `group` leaves unchanged. Each shell needs one.

    Attributes:
        whole: All multipoles of the shells.
        sizes: The number of functions from each of `shells`, which come in that order.
    """

    kernels: ClassVar[ModuleType] = combinations

    def __init__(self, group: Group, shells: Sequence[MultipoleShell]) -> None:
        places = sorted(
            (atom, *shell[1:]) for shell in shells for atom in group.orbits[shell.orbit].tolist()
        )
        atoms, widths, orders, degrees = map(np.array, zip(*places, strict=True))
        first = dict(zip(places, np.cumsum(2 * orders + 1) - 2 * orders - 1, strict=True))
        blocks = [group.invariants(shell.orbit, shell.order) for shell in shells]
        columns = [
            first[atom, *shell[1:]] + np.arange(2 * shell.order + 1)
            for shell in shells
            for atom in group.orbits[shell.orbit].tolist()
        ]
        matrix = sparse.block_diag(blocks, "csr")[:, np.concatenate(columns).argsort()]
        matrix.data[np.abs(matrix.data) < 1e-14] = 0
        matrix.eliminate_zeros()
        super().__init__(3, matrix.shape[0])
        self.whole = Multipoles(group.nuclei[atoms], widths, orders, degrees)
        self.group = group
        self.shells = tuple(shells)
        self.sizes = [len(each) for each in blocks]
        self._matrix = matrix
        self._transposed = matrix.T.tocsr()

    def _tables(self) -> tuple:
        return combinations.Combinations(self.whole._tables(), self._matrix, self._transposed)

    def forward(self, points: Tensor) -> Tensor:
        """Points `(..., 3)` to values `(..., N)`."""
        return self.whole(points) @ torch.from_numpy(self._transposed.toarray()).to(points)

    def statistics(self, marginal: Marginal) -> tuple[Tensor, Tensor]:
        if not isinstance(marginal, ElectronLaw):
            return super().statistics(marginal)
        # The norms are only units, and the means alone need no table of values.
        squares = self.values(marginal.even_points(_NUM_PROBES)).square().mean(0)
        return self.moments(marginal.points, marginal.weights), squares.sqrt()

    def expand(self, coefficients: Tensor) -> Tensor:
        """The coefficients in `whole` of the same function. It maps symmetric moments too."""
        return torch.from_numpy(self._transposed @ coefficients.numpy(force=True)).to(coefficients)

    def unfold(self, result: Result) -> Result:
        """A `result` in this basis, as one in `whole` whose plan has the group's symmetry."""
        return replace(
            self.group.unfold_result(result, int(self.whole.orders.max())),
            multipliers=self.expand(result.multipliers),
            target=self.expand(result.target),
            basis=self.whole,
        )


SymmetricBasis = Invariants | RadialSplines
"""Test functions that a point group leaves unchanged."""
