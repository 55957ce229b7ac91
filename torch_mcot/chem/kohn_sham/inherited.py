"""What an SCF object inherits from Hartree-Fock, and would answer with its equations."""

from collections.abc import Callable
from typing import Any, NoReturn

from pyscf.scf import hf, hf_symm, uhf, uhf_symm

_PLAIN = hf.RHF, uhf.UHF, hf_symm.RHF, uhf_symm.UHF


def _missing(what: str, advice: str) -> Callable[..., NoReturn]:
    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError(f"Kohn-Sham SCE has no {what}. {advice}")

    return refuse


class NotHartreeFock(hf.SCF):
    """Refuses those methods, and converts to the objects that do have them."""

    Gradients = nuc_grad_method = Hessian = _missing(
        "nuclear derivatives", "Take differences of energies, with as_scanner()."
    )
    gen_response = stability = newton = TDA = TDHF = TDDFT = _missing(
        "response kernel", "Excitations, stability analysis and the second-order solver need one."
    )
    MP2 = DFMP2 = CCSD = CCSDT = CCSDTQ = CISD = QCISD = _missing(
        "perturbation or coupled-cluster theory", "Start those from to_hf().run()."
    )
    # PySCF's functions for all of those begin with this call.
    remove_soscf = _missing("excitations or correlation methods", "Start those from to_hf().run().")
    COSX = to_gpu = _missing("other back end", "Use the object as it is.")

    def density_fit(self, *_: Any, **__: Any) -> "NotHartreeFock":
        """The object itself, since the cycle has no two-electron integrals to fit."""
        return self

    def to_hf(self) -> hf.SCF:
        """A Hartree-Fock object that has these orbitals, but has not been run.

        Like that of PySCF's Kohn-Sham objects, it keeps X2C, but no solvent or point charges.
        """
        plain = next(kind for kind in type(self).__mro__ if kind in _PLAIN)(self.mol)
        if relativity := getattr(self, "with_x2c", None):
            plain = plain.x2c().set(with_x2c=relativity.copy())
        if isinstance(self, uhf.UHF) and tuple(self.nelec) != self.mol.nelec:
            plain.nelec = self.nelec
        return plain.set(mo_coeff=self.mo_coeff, mo_occ=self.mo_occ, mo_energy=self.mo_energy)

    def to_rhf(self) -> hf.SCF:
        return self.to_hf().to_rhf()

    def to_uhf(self) -> hf.SCF:
        return self.to_hf().to_uhf()

    def to_ghf(self) -> hf.SCF:
        return self.to_hf().to_ghf()

    def to_ks(self, xc: str = "HF") -> hf.SCF:
        return self.to_hf().to_ks(xc)
