"""`KohnSham`: PySCF's self-consistent field, with `V_ee` in place of Hartree and exchange."""

import functools
import warnings
from typing import Any, cast

import numpy as np
from pyscf import gto, lib
from pyscf.lib import logger
from pyscf.scf import hf, hf_symm, uhf, uhf_symm

from torch_mcot._support.errors import warn_unconverged
from torch_mcot.chem.energy import SCE
from torch_mcot.chem.kohn_sham.cycle import SelfConsistentRun
from torch_mcot.chem.kohn_sham.functional import Evaluation, Functional, require_whole_count
from torch_mcot.chem.kohn_sham.guess import core_guess, local_guess
from torch_mcot.chem.kohn_sham.inherited import NotHartreeFock
from torch_mcot.chem.kohn_sham.mixing import BlendedDIIS
from torch_mcot.chem.sources.wavefunctions import molecule_of, sum_spins

# Hartree. An empty orbital may lie this far below an occupied one without a warning. With less, the
# noise of the potential would give one.
_INVERTED = 2e-3
_OWN_GUESSES = {"local": local_guess, "1e": core_guess, "hcore": core_guess}


class KohnSham(NotHartreeFock):
    """Kohn-Sham theory with the strictly correlated functional, as a PySCF SCF object.

    The energy is `tr(D h) + V_ee[density] + E_nuc`: a lower bound on the ground state's, tight for
    stretched bonds between hydrogen atoms and far too low near equilibrium. Unlike atoms may part
    with fractional charges. Both spins feel one potential.

    Args:
        mol: A PySCF molecule. With `mol.symmetry`, the orbitals are symmetry adapted.
        accuracy: Of `V_ee`, as for `sce`. It is also an attribute, like `seed`.
        unrestricted: Whether each spin has its own orbitals; by default, if `mol.spin` is not 0.

    Attributes:
        sce: The `SCE` of the final density, or None before a run.
        converged: Whether both the cycle and that `SCE` converged. If not, a run also warns.
        init_guess: One of PySCF's, or "local": a few cycles with a local model of the functional.
    """

    _keys = frozenset({"accuracy", "seed", "sce"})
    e_tot: float
    max_cycle: int
    mo_coeff: Any
    DIIS = BlendedDIIS
    diis_start_cycle = 0
    conv_tol = 1e-6
    conv_check = False  # The review of the last density takes the place of PySCF's extra cycle.
    level_shift = 0.1  # Stretched bonds and open shells would hop between equal orbitals.
    init_guess = "local"

    def __new__(cls, mol: Any = None, *_: Any, unrestricted: bool | None = None, **__: Any) -> Any:
        if issubclass(cls, hf.RHF | uhf.UHF):
            return super().__new__(cls)
        molecule = _checked(mol)
        if unrestricted is not None and not unrestricted and molecule.spin:
            raise ValueError("A molecule with unpaired electrons needs unrestricted orbitals.")
        is_adapted = bool(molecule.symmetry) and molecule.groupname != "C1"
        kind = _KINDS[bool(unrestricted or molecule.spin), is_adapted]
        return super().__new__(kind if cls is KohnSham else _combined(cast(Any, cls), kind))

    def __init__(
        self,
        mol: gto.Mole,
        accuracy: str | float = "normal",
        *,
        unrestricted: bool | None = None,
        seed: int | None = 0,
    ) -> None:
        super().__init__(mol)
        self.accuracy = accuracy
        self.seed = seed
        self.sce: SCE | None = None
        self._functional: Functional | None = Functional(mol, accuracy, seed)

    @property
    def error_estimate(self) -> float:
        """The numerical error of `V_ee` at the final density, and so of `e_tot`, in hartree."""
        if self.sce is None:
            raise ValueError("The calculation has not been run. Call its run() first.")
        return self.sce.error_estimate

    def _functional_of(self, mol: gto.Mole) -> Functional:
        if not (self._functional and self._functional.belongs_to(mol, self.accuracy, self.seed)):
            self._functional = Functional(_checked(mol), self.accuracy, self.seed)
        return self._functional

    def get_veff(self, mol: Any = None, dm: Any = None, *_: Any, **__: Any) -> np.ndarray:
        """The matrix of the SCE potential, for each spin of `dm`, tagged with `exc = V_ee`."""
        mol = self.mol if mol is None else mol
        dm = np.asarray(self.make_rdm1() if dm is None else dm)
        found = self._functional_of(mol)(sum_spins(dm, mol.nao))
        spins = (2,) if isinstance(self, uhf.UHF) else ()
        potential = np.tile(found.potential, (*spins, 1, 1))
        return lib.tag_array(potential, ecoul=0.0, exc=found.sce.vee, vj=None, vk=None)

    def energy_elec(self, dm: Any = None, h1e: Any = None, vhf: Any = None) -> tuple[float, float]:
        """The electronic energy, and `V_ee`."""
        dm = self.make_rdm1() if dm is None else dm
        h1e = self.get_hcore() if h1e is None else h1e
        if getattr(vhf, "exc", None) is None:
            vhf = self.get_veff(self.mol, dm)
        one_body = float(np.sum(np.asarray(dm) * np.swapaxes(h1e, -1, -2)).real)
        repulsion = float(vhf.ecoul + vhf.exc)
        self.scf_summary: dict[str, float] = self.scf_summary | {"e1": one_body, "e2": repulsion}
        return one_body + repulsion, repulsion

    def get_init_guess(self, mol: Any = None, key: Any = "local", **kwargs: Any) -> np.ndarray:
        if isinstance(key, str) and key.lower() in _OWN_GUESSES:
            return _OWN_GUESSES[key.lower()](self)
        return super().get_init_guess(mol, key, **kwargs)

    def scf(self, dm0: Any = None, **kwargs: Any) -> float:
        """Run the cycle from `dm0`, from the present orbitals or from `init_guess`.

        Warns:
            ConvergenceWarning: The cycle, or the `SCE` of its last density, did not converge.
        """
        if isinstance(self, hf.RHF) and self.mol.spin:
            raise ValueError("This object is restricted. Make a new KohnSham for an open shell.")
        functional = self._functional_of(_checked(self.mol))
        overlap = self.mol.intor("int1e_ovlp")
        if np.shape(self.get_ovlp()) != overlap.shape or not np.allclose(self.get_ovlp(), overlap):
            raise ValueError(
                "get_ovlp() is not the overlap of the molecule's basis functions. V_ee needs the "
                "density in space, so a model may replace get_hcore(), but not the overlap."
            )
        self.dump_flags()
        self.build(self.mol)
        self.converged = False
        self.sce = None
        start = self._first_matrix(dm0)
        run = SelfConsistentRun(self, functional, kwargs)
        is_consistent = run.converge(start)
        self.sce = functional.latest.sce
        self.converged = bool(is_consistent and self.sce.converged)
        self._finalize()
        logger.note(self, "SCE error estimate = %.2g", self.sce.error_estimate)
        if self.max_cycle > 0:
            self._warn(is_consistent, run, functional.latest)
        return self.e_tot

    def _warn(self, is_consistent: bool, run: SelfConsistentRun, last: Evaluation) -> None:
        """Tell the caller of `kernel` what is wrong with a run, if anything."""
        if run.breaks_occupation_rule:
            warn_unconverged(
                "The occupations are not those that get_occ gives to the orbital energies. A rule "
                "with a threshold, like frac_occ, may have no consistent ones. Use smearing().",
                stacklevel=3,
            )
        elif not is_consistent:
            warn_unconverged(
                f"The Kohn-Sham cycle did not converge in {self.cycles} cycles. Raise max_cycle, "
                "or call run() again to go on from here.",
                stacklevel=3,
            )
        elif not last.estimate.acceptable:
            last.estimate.warn_unless_acceptable()
        elif not last.sce.converged:
            warn_unconverged(
                "The solve for the last density did not converge. Loosen conv_tol or change seed.",
                stacklevel=3,
            )
        elif (excess := _inversion(self.mo_energy, self.mo_occ)) > _INVERTED:
            warnings.warn(
                f"An empty orbital lies {excess:.2g} hartree below an occupied one, as in a partly "
                "filled shell. Fractional occupations, from smearing(), give a lower energy.",
                stacklevel=3,
            )

    def kernel(self, dm0: Any = None, **kwargs: Any) -> float:
        """The same as `scf`."""
        return self.scf(dm0, **kwargs)

    def _first_matrix(self, given: Any) -> np.ndarray:
        """The start, scaled to the number of electrons: PySCF's guesses need not hold them."""
        if given is None and self.mo_coeff is not None and self.mo_occ is not None:
            given = self.make_rdm1()
        matrix = np.asarray(
            self.get_init_guess(self.mol, self.init_guess) if given is None else given
        )
        total = sum_spins(matrix, self.mol.nao)
        if not (count := np.vdot(total, self.get_ovlp())) > 0 or not np.isfinite(count):
            raise ValueError(f"The first density matrix holds {count:.3g} electrons.")
        if not isinstance(self, uhf.UHF):
            return total * (self.mol.nelectron / count)
        spins = matrix.real if matrix.ndim == 3 else np.array([total, total]) / 2
        return spins * (sum(self.nelec) / count)

    def dump_flags(self, verbose: Any = None) -> "KohnSham":
        super().dump_flags(verbose)
        logger.new_logger(self, verbose).info("SCE accuracy = %s", self.accuracy)
        return self

    def reset(self, mol: Any = None) -> "KohnSham":
        self._functional = None
        self.sce = None
        return super().reset(mol)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_functional": None}


class Restricted(KohnSham, hf.RHF):
    """What `KohnSham` makes for a closed shell."""


class Unrestricted(KohnSham, uhf.UHF):
    """What `KohnSham` makes for an open shell, or if asked for orbitals of each spin."""


class AdaptedRestricted(KohnSham, hf_symm.RHF):
    """`Restricted`, with orbitals that follow the molecule's point group."""


class AdaptedUnrestricted(KohnSham, uhf_symm.UHF):
    """`Unrestricted`, with orbitals that follow the molecule's point group."""


_KINDS = {
    (False, False): Restricted,
    (True, False): Unrestricted,
    (False, True): AdaptedRestricted,
    (True, True): AdaptedUnrestricted,
}


@functools.cache
def _combined(subclass: type, kind: type) -> type:
    """A user's subclass of `KohnSham`, with the orbitals of `kind`."""
    return type(subclass.__name__, (subclass, kind), {})


def _inversion(energies: Any, occupations: Any) -> float:
    """How far the highest occupied orbital lies above the lowest empty one of its spin."""
    energies, occupations = np.atleast_2d(energies), np.atleast_2d(occupations)
    highest = np.where(occupations > 0.5, energies, -np.inf).max(axis=1)
    return float((highest - np.where(occupations == 0, energies, np.inf).min(axis=1)).max())


def _checked(mol: Any) -> gto.Mole:
    """`mol`, if it is a molecule whose electrons the functional describes."""
    molecule = molecule_of(mol, "Give KohnSham a Mole, as from pyscf.gto.M.")
    if molecule is not mol:
        raise TypeError(f"KohnSham takes a molecule, not a {type(mol).__name__}. Pass its mol.")
    if molecule.nelectron < 1:
        raise ValueError("The molecule has no electrons. Its energy is mol.energy_nuc().")
    require_whole_count(molecule.nelectron)
    if molecule.omega:
        raise ValueError(
            f"The molecule is range-separated, with omega = {molecule.omega}, but V_ee is for the "
            "whole Coulomb repulsion. Set mol.omega = 0."
        )
    return molecule
