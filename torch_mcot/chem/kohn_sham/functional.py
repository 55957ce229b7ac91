"""`V_ee` and its derivative, as functions of a molecule's density matrix."""

import math
import warnings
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
from torch_mcot.running.log import logger
from torch_mcot.solvers.settings import Settings

# Test functions are renewed at once where they leave this many times the wanted error. Less makes
# the energy jump more often; more spends cycles in functions that the review will reject.
_OUTGROWN = 3
# New test functions that miss the target too are kept until their error grows by this factor.
_WORSENED = 1.5
_WHOLE = 1e-5  # Electrons. Stored orbitals miscount by less, and a count within this is whole.
_FRACTIONAL = "The density has {:.6g} electrons, but V_ee is defined for a whole number only."


def require_whole_count(count: float) -> None:
    """Refuse occupations that do not sum to a whole number of electrons."""
    if not abs(count - np.rint(count)) < _WHOLE or count < 0.5:
        raise ValueError(
            f"{_FRACTIONAL.format(count)} Give occupations with a whole sum, and smear them "
            "without a fixed chemical potential (mu0)."
        )


class Evaluation(NamedTuple):
    """A total density `matrix (n, n)`, with its `sce`, `potential (n, n)` and error `estimate`."""

    matrix: np.ndarray
    sce: SCE
    potential: np.ndarray
    estimate: Estimate


class Functional:
    """`V_ee` of one molecule's density matrices, each solved from the plan of the one before.

    The first density chooses the test functions. They are kept for as long as they meet the
    accuracy, since new ones make the energy jump.

    Attributes:
        tolerance: The most stationarity that a solve may leave, which is the potential's noise.
        ladders_climbed: How often test functions have been chosen.
    """

    def __init__(self, molecule: gto.Mole, accuracy: str | float, seed: int | None) -> None:
        self._molecule = molecule
        self._fingerprint = _fingerprint(molecule, accuracy, seed)
        self._accuracy = Accuracy.of(accuracy)
        self._settings = Settings.of(seed=seed, device="cpu")
        self._frozen: FrozenBasis | None = None
        self._latest: Evaluation | None = None
        self._unavoidable_error = 0.0
        self.tolerance = np.inf
        self.ladders_climbed = 0

    def belongs_to(self, molecule: gto.Mole, accuracy: str | float, seed: int | None) -> bool:
        """Whether it was made with these arguments, and the molecule has not changed in place."""
        is_unchanged = self._fingerprint == _fingerprint(molecule, accuracy, seed)
        return molecule is self._molecule and is_unchanged

    @property
    def latest(self) -> Evaluation:
        """The evaluation of the last density matrix that was given."""
        assert self._latest
        return self._latest

    def __call__(self, matrix: np.ndarray) -> Evaluation:
        """Evaluate a total density `matrix (n, n)`."""
        if self._latest and np.allclose(matrix, self._latest.matrix, rtol=0, atol=1e-13):
            return self._latest
        density = self._density(matrix)
        if reason := self._solve_in_kept_functions(density):
            self._choose_test_functions(density, reason)
        return self._keep(matrix)

    def review(self) -> bool:
        """Search the latest plan for stuck particles, and renew test functions that fall short.

        Returns:
            Whether that changed the functional enough to disturb a self-consistent density.
        """
        before = self.latest
        estimate = self._solve(before.sce.density, search=True)
        # A ladder that got no further than its first rung has no estimate, and gets another try.
        allowed = max(estimate.reducible_target, self._unavoidable_error)
        is_renewed = estimate.reducible > allowed or math.isinf(estimate.reducible)
        if is_renewed:
            self._choose_test_functions(before.sce.density, "the old ones miss the accuracy")
        after = self._keep(before.matrix)
        is_moved = abs(after.sce.vee - before.sce.vee) > after.estimate.target / 10
        return is_moved or (is_renewed and math.isfinite(after.estimate.reducible))

    def replace_potential(self, potential: np.ndarray) -> None:
        """Take another derivative `(n, n)` for the latest density, as at a kink of `V_ee`."""
        self._latest = self.latest._replace(potential=potential)

    def forget_test_functions(self) -> None:
        """Let the next density choose its own."""
        self._latest = None

    def _solve_in_kept_functions(self, density: Density) -> str | None:
        """Solve for `density`. Returns why the test functions do not serve it, if they do not."""
        if not self._latest or self._latest.sce.num_electrons != density.num_electrons:
            return "there are none for this density"
        try:
            estimate = self._solve(density, search=False)
        except ValueError:
            return "the density leaves some empty, or no plan meets them"
        if estimate.basis > _OUTGROWN * max(self._unavoidable_error, estimate.reducible_target):
            return "the density has outgrown the old ones"
        return (
            "the density has lost a symmetry" if estimate.symmetry > estimate.target / 4 else None
        )

    def _density(self, matrix: np.ndarray) -> Density:
        molecule = self._molecule
        count = np.vdot(matrix, molecule.intor("int1e_ovlp"))
        if abs(count - np.rint(count)) > _WHOLE:
            warnings.warn(f"{_FRACTIONAL.format(count)} It is rescaled.", stacklevel=4)
        elements, charges = elements_of(molecule), molecule.atom_charges()
        gaussians = GaussianDensity(molecule, matrix, elements, charges, None)
        require_room(
            Atoms.from_charges(molecule.atom_coords(), elements, charges), molecule.nelectron
        )
        return gaussians.integrate(self._accuracy.grid_level, None)

    def _choose_test_functions(self, density: Density, reason: str) -> None:
        logger.info("Kohn-Sham: test functions are chosen, since %s.", reason)
        ladder = Ladder(density, self._accuracy, self._settings)
        with without_convergence_warnings():
            ladder.climb()
        self.ladders_climbed += 1
        self._frozen = FrozenBasis(ladder)
        estimate = self._frozen.estimate
        self._unavoidable_error = 0.0 if estimate.settled else _WORSENED * estimate.reducible

    def _solve(self, density: Density, search: bool) -> Estimate:
        assert self._frozen
        # Only the last solve of a run is the user's concern, and its result says how it ended.
        with without_convergence_warnings():
            self._frozen.solve(density, self.tolerance, search)
        return self._frozen.estimate

    def _keep(self, matrix: np.ndarray) -> Evaluation:
        assert self._frozen
        result = self._frozen.result
        potential = result.potential_matrix(self._molecule)
        self._latest = Evaluation(matrix.copy(), result, potential, self._frozen.estimate)
        return self._latest


def _fingerprint(molecule: gto.Mole, accuracy: str | float, seed: int | None) -> tuple[object, ...]:
    """What a `Functional` depends on, as values that can be compared."""
    shells = [molecule.bas_exp(shell).tolist() for shell in range(molecule.nbas)]
    atoms = molecule.atom_coords().tolist(), molecule.atom_charges().tolist()
    return accuracy, seed, molecule.nao, molecule.omega, shells, atoms
