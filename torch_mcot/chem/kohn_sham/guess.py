"""A first density that is nearly as compact as the self-consistent one."""

import numpy as np
from pyscf import dft, scf
from scipy.optimize import brentq
from scipy.special import expit

# Like the PC model of W_inf: nearly twice Dirac's exchange, less a gradient term. Becke's form of
# that term stays bounded in the tails.
_MODEL = "2.5*lda - 0.63*b88,"
_CYCLES, _TOLERANCE, _GRID_LEVEL = 20, 3e-3, 1
_TEMPERATURE = 0.02  # Hartree. Without it, the electrons of a stretched bond rush to one end.
_BONDING = 1e-3  # Hartree. By so much, of equal orbitals, the one without nodes is preferred.


def local_guess(mean_field: scf.hf.SCF) -> np.ndarray:
    """The density matrix after a few cycles with a local model of `W_inf`.

    Test functions and symmetry are chosen for the first density. A sum of spherical atoms is too
    diffuse for that, ignores the charge, and may have more symmetry than any determinant.
    """
    molecule, core, overlap = mean_field.mol, mean_field.get_hcore(), mean_field.get_ovlp()
    grids = dft.Grids(molecule).set(level=_GRID_LEVEL, verbose=0).build()
    integrator, mixer = dft.numint.NumInt(), scf.diis.CDIIS()
    frame, matrix = scf.addons.canonical_orth_(overlap), scf.hf.init_guess_by_minao(molecule)
    mixer.verbose, matrix = 0, matrix * (molecule.nelectron / np.vdot(matrix, overlap))
    for cycle in range(_CYCLES):
        local = integrator.nr_rks(molecule, grids, _MODEL, matrix)[2]
        fock = core + mean_field.get_j(molecule, matrix) + local
        fock = mixer.update(overlap, matrix, fock) if cycle else fock
        energies, orbitals = np.linalg.eigh(frame.T @ fock @ frame)
        orbitals, last = frame @ orbitals, matrix
        matrix = orbitals * sum(_fermi(energies, count) for count in molecule.nelec) @ orbitals.T
        if np.linalg.norm((matrix - last) @ overlap) < _TOLERANCE:
            break
    even = matrix @ (grids.weights @ molecule.eval_gto("GTOval", grids.coords))
    bonding = np.outer(overlap @ even, overlap @ even) / (even @ overlap @ even)
    spins = (2,) if isinstance(mean_field, scf.uhf.UHF) else ()
    energies, orbitals = mean_field.eig(np.tile(fock - _BONDING * bonding, (*spins, 1, 1)), overlap)
    return mean_field.make_rdm1(orbitals, mean_field.get_occ(energies, orbitals))


def _fermi(energies: np.ndarray, count: int) -> np.ndarray:
    """The occupations of `count` electrons of one spin."""
    if count in (0, len(energies)):
        return np.full_like(energies, bool(count))

    def occupations(level: float) -> np.ndarray:
        return expit((level - energies) / _TEMPERATURE)

    return occupations(brentq(lambda x: occupations(x).sum() - count, *energies[[0, -1]] + (-1, 1)))
