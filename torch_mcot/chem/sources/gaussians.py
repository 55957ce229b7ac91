"""Densities given by a density matrix over Gaussian basis functions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pyscf import gto, scf

from torch_mcot.chem.density.becke import becke_grid, density_on
from torch_mcot.chem.density.cloud import Density, Quadrature
from torch_mcot.chem.density.electrons import Atoms

HIGHEST_MOMENTUM = 7
PERIODIC = "Periodic systems are not supported. Give an isolated atom or molecule."


@dataclass(frozen=True, eq=False)
class GaussianShell:
    """Contracted Gaussians of one angular momentum on one centre.

    Attributes:
        centre: The index of its atom.
        momentum: The angular momentum l.
        exponents: `(n,)`.
        coefficients: `(c, n)` for c contractions, with the primitives' radial norms included.
    """

    centre: int
    momentum: int
    exponents: np.ndarray
    coefficients: np.ndarray


@dataclass(frozen=True, eq=False)
class GaussianDensity:
    """The density `sum_ij D_ij chi_i chi_j`.

    Attributes:
        basis: A molecule that serves for its n basis functions and their C centres.
        matrix: The total density matrix D, `(n, n)`.
        elements: The atomic number of each centre, `(C,)`.
        charges: The nuclear charge that the electrons see there, `(C,)`; 0 for a ghost.
        num_electrons: The count that the source states, if it does.
        notes: What the reader of the source has to say.
    """

    basis: gto.Mole
    matrix: np.ndarray
    elements: np.ndarray
    charges: np.ndarray
    num_electrons: int | None
    notes: tuple[str, ...] = ()

    def integrate(self, grid_level: int, num_electrons: int | None) -> Density:
        """Put the density on an atom-centred grid, with its analytic Hartree energy."""
        require_coulomb(self.basis)
        atoms = Atoms.from_charges(self.basis.atom_coords(), self.elements, self.charges)
        trace = float(np.vdot(self.matrix, self.basis.intor("int1e_ovlp")))
        stated = num_electrons or self.num_electrons
        _check_trace(trace, stated)

        points, weights = becke_grid(self.basis, self.matrix, self.elements, grid_level)
        values = density_on(self.basis, self.matrix, points)

        screening = scf.hf.SCF(self.basis).init_direct_scf()
        coulomb, _ = scf.hf.get_jk(self.basis, self.matrix, vhfopt=screening, with_k=False)
        hartree = float(np.vdot(self.matrix, coulomb)) / (2 * trace**2)
        sampled = Quadrature(points, weights, values, exact_hartree=hartree, notes=self.notes)
        return sampled.to_density(atoms, stated)


def require_coulomb(molecule: gto.Mole) -> None:
    """Refuse a molecule whose two-electron integrals are not those of `1 / r`."""
    if molecule.omega:
        raise ValueError(
            f"The molecule's interaction is range-separated (omega = {molecule.omega:g}), and only "
            "Coulomb's is supported. For the Coulomb energies of its density, give sce a copy of "
            "the molecule with omega = 0, and the density matrix."
        )


def build_basis(
    centres: np.ndarray, shells: Sequence[GaussianShell], *, cartesian: bool
) -> gto.Mole:
    """Lay out `shells` on `centres` `(C, 3)` for PySCF's integrals, in the order given.

    `Mole.build` would sort and renormalise them. The integral library trusts these tables, so
    whatever comes from a file is checked here.
    """
    if not (shells and np.isfinite(centres).all()):
        raise ValueError("The basis set or the geometry is missing. Write the file again.")
    data = [0.0] * gto.PTR_ENV_START + centres.ravel().tolist()
    atoms = np.zeros((len(centres), gto.ATM_SLOTS), dtype=np.int32)
    atoms[:, gto.PTR_COORD] = gto.PTR_ENV_START + 3 * np.arange(len(centres))
    table: list[list[int]] = []
    for shell in shells:
        contractions, primitives = shell.coefficients.shape
        if not (
            0 <= shell.centre < len(centres)
            and 0 <= shell.momentum <= HIGHEST_MOMENTUM
            and 0 < primitives == len(shell.exponents) <= 64
            and 0 < contractions <= 64
            and (shell.exponents > 0).all()
            and np.isfinite(shell.exponents * shell.coefficients).all()
        ):
            raise ValueError(f"Shell {len(table) + 1} is damaged. Write the file again.")
        pointers = [len(data), len(data) + primitives]
        table.append([shell.centre, shell.momentum, primitives, contractions, 0, *pointers, 0])
        data += [*shell.exponents, *shell.coefficients.ravel()]
    basis = gto.Mole()
    basis._atm = atoms
    basis._bas = np.array(table, dtype=np.int32)
    basis._env = np.array(data)
    basis.cart = cartesian
    basis.verbose = 0
    basis._built = True
    return basis


def _check_trace(trace: float, stated: int | None) -> None:
    if not np.isfinite(trace):
        raise ValueError("The density matrix is not finite. Run the calculation again.")
    if stated == 0:
        raise ValueError("The molecule has no electrons, and so no density. Check its charge.")
    expected = stated or max(1, round(trace))
    if abs(trace - expected) > 0.05:
        raise ValueError(
            f"The density matrix holds {trace:.6g} electrons, not {expected}. It must be the total "
            "density of both spins in the atomic-orbital basis, with every occupied orbital. "
            "For another whole count, set num_electrons (--num-electrons)."
        )
