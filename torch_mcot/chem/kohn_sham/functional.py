"""`V_ee` and its derivative, as functions of a molecule's density matrix."""

from typing import NamedTuple

import numpy as np
from pyscf import gto

from torch_mcot._support.errors import without_convergence_warnings
from torch_mcot.chem.accuracy import Accuracy
from torch_mcot.chem.density.cloud import Density
from torch_mcot.chem.density.electrons import Atoms
from torch_mcot.chem.energy import SCE
from torch_mcot.chem.estimate import Estimate
from torch_mcot.chem.frozen import FrozenBasis
from torch_mcot.chem.ladder import Ladder
from torch_mcot.chem.shells.centres import require_room
from torch_mcot.chem.sources.gaussians import GaussianDensity
from torch_mcot.chem.sources.wavefunctions import elements_of
from torch_mcot.solvers.settings import Settings

_OUTGROWN = 3  # Test functions are given up at once where they leave this many times the target.


class Evaluation(NamedTuple):
    """The `sce` of a total density `matrix (n, n)`, its `potential (n, n)` and its `estimate`."""

    matrix: np.ndarray
    sce: SCE
    potential: np.ndarray
    estimate: Estimate


class Functional:
    """It keeps its test functions while they serve, since new ones make the energy jump.

    Attributes:
        tolerance: The most stationarity that a solve may leave, which is the potential's noise.
        last: The latest evaluation.
    """

    def __init__(self, molecule: gto.Mole, accuracy: str | float, seed: int | None) -> None:
        self._molecule, self._definition = molecule, _define(molecule, accuracy, seed)
        self._accuracy, self._settings = Accuracy.of(accuracy), Settings.of(seed=seed, device="cpu")
        self._frozen: FrozenBasis | None = None
        self._shortfall, self._usual_tolerance = 0.0, np.inf
        self.tolerance = np.inf
        self.last: Evaluation | None = None

    def belongs_to(self, molecule: gto.Mole, accuracy: str | float, seed: int | None) -> bool:
        """Whether it was made for these. A molecule can be changed in place."""
        return molecule is self._molecule and self._definition == _define(molecule, accuracy, seed)

    def __call__(self, matrix: np.ndarray) -> Evaluation:
        if self.last and np.allclose(matrix, self.last.matrix, rtol=0, atol=1e-13):
            return self.last
        density = self._density(matrix)
        if not self._follow(density):
            self._climb(density)
        return self._keep(matrix)

    def _follow(self, density: Density) -> bool:
        """Solve in the present test functions. Do they serve this density?"""
        if not self.last or self.last.sce.num_electrons != density.num_electrons:
            return False
        try:
            estimate = self._solve(density, search=False).estimate
        except ValueError:  # It has left some of them empty, or no plan can meet them.
            return False
        is_outgrown = estimate.basis > _OUTGROWN * max(self._shortfall, estimate.wanted)
        return not is_outgrown and estimate.symmetry <= estimate.target / 4

    def review(self) -> bool:
        """Search the last density for stuck particles, and renew test functions that fall short.

        Returns:
            Whether that changed the functional enough to disturb a self-consistent density.
        """
        assert self.last
        matrix, before = self.last.matrix, self.last.sce
        frozen = self._solve(before.density, search=True)
        allowed = max(frozen.estimate.wanted, self._shortfall)
        if is_renewed := frozen.estimate.solution > allowed:
            self._climb(before.density)
        after = self._keep(matrix)
        return is_renewed or abs(after.sce.vee - before.vee) > after.estimate.target / 10

    def _density(self, matrix: np.ndarray) -> Density:
        molecule = self._molecule
        elements, charges = elements_of(molecule), molecule.atom_charges()
        gaussians = GaussianDensity(molecule, matrix, elements, charges, None)
        require_room(
            Atoms.from_charges(molecule.atom_coords(), elements, charges), molecule.nelectron
        )
        return gaussians.integrate(self._accuracy.grid_level, None)

    def _climb(self, density: Density) -> None:
        ladder = Ladder(density, self._accuracy, self._settings)
        with without_convergence_warnings():
            ladder.climb()
        self._frozen, self._usual_tolerance = (
            FrozenBasis(ladder),
            ladder.solver.settings.tolerance,
        )
        # Where even new test functions fall short, others would too.
        estimate = self._frozen.estimate
        self._shortfall = 0.0 if estimate.settled else 1.5 * estimate.solution

    def _solve(self, density: Density, search: bool) -> FrozenBasis:
        assert self._frozen
        tolerance = min(self.tolerance, self._usual_tolerance)
        # Only the last solve of a run is the user's concern, and its result says how it ended.
        with without_convergence_warnings():
            self._frozen.solve(density, tolerance, search)
        return self._frozen

    def _keep(self, matrix: np.ndarray) -> Evaluation:
        assert self._frozen
        result = self._frozen.result
        potential = result.potential_matrix(self._molecule)
        self.last = Evaluation(matrix.copy(), result, potential, self._frozen.estimate)
        return self.last


def _define(molecule: gto.Mole, accuracy: str | float, seed: int | None) -> tuple[object, ...]:
    shells = [molecule.bas_exp(shell).tolist() for shell in range(molecule.nbas)]
    atoms = molecule.atom_coords().tolist(), molecule.atom_charges().tolist()
    return accuracy, seed, molecule.nao, shells, atoms
