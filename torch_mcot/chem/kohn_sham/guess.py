"""A first density that is nearly as compact as the self-consistent one."""

import numpy as np
from pyscf import dft, scf
from scipy.optimize import brentq
from scipy.special import expit

from torch_mcot.chem.kohn_sham.orbitals import Orbitals, OrbitalSpace, spin_mean
from torch_mcot.running.log import logger

# Like the PC model of W_inf: nearly twice Dirac's exchange, less a gradient term. Becke's form of
# that term stays bounded in the tails.
_MODEL = "2.5*lda - 0.63*b88,"
# The model is rough, so more cycles, a smaller change of the matrix or a finer grid gain nothing.
_MODEL_CYCLES = 20
_MODEL_TOLERANCE = 3e-3
_MODEL_GRID_LEVEL = 1
# Where DIIS fails, steps of this share are taken. Longer ones make charge swing between ions, at
# this temperature. The cycles are enough to shrink the first error a thousandfold.
_DAMPED_STEP = 0.08
_DAMPED_CYCLES = 80
# Hartree. Colder, the electrons of a stretched bond rush to one end; warmer, the density swells.
_TEMPERATURE = 0.02
# Hartree. By so much an orbital without nodes is preferred: above rounding, below any real gap.
_BONDING = 1e-3
# Electrons on an atom. A determinant that misplaces more is corrected, to within the second figure.
_MISPLACED = 0.05
_MATCHED = 1e-4
# Hartree per electron. A stiffer penalty matches populations sooner, but relaxes orbitals later.
_PENALTY = 0.05
_MATCHING_STEPS = 500  # Each is one diagonalisation. Chains of ten atoms need about a hundred.


def core_guess(mean_field: scf.hf.SCF) -> np.ndarray:
    """The density matrix of electrons that do not repel. PySCF's fails in a dependent basis."""
    space = OrbitalSpace(mean_field)
    return space.matrix(space.occupy(space.for_each_spin(np.asarray(mean_field.get_hcore()))))


def local_guess(mean_field: scf.hf.SCF) -> np.ndarray:
    """The density matrix after a few cycles with a local model of `W_inf`.

    Test functions and symmetry are chosen for the first density. A sum of spherical atoms is too
    diffuse for that, ignores the charge, and may have more symmetry than any determinant.
    """
    molecule = mean_field.mol
    if molecule.nelectron == 1:
        return core_guess(mean_field)
    space = OrbitalSpace(mean_field)
    core = space.for_each_spin(np.asarray(mean_field.get_hcore()))
    grids = dft.Grids(molecule).set(level=_MODEL_GRID_LEVEL, verbose=0).build()
    potential, thermal = _solve_model(mean_field, spin_mean(core), grids)
    nodeless = thermal @ (grids.weights @ molecule.eval_gto("GTOval", grids.coords))
    dual = space.overlap @ nodeless
    bonding = -_BONDING * np.outer(dual, dual) / (nodeless @ dual)
    return space.matrix(_with_populations(space, core + potential + bonding, thermal))


def _solve_model(
    mean_field: scf.hf.SCF, core: np.ndarray, grids: dft.Grids
) -> tuple[np.ndarray, np.ndarray]:
    """The model's potential and total density matrix, with thermal occupations."""
    molecule = mean_field.mol
    overlap = mean_field.get_ovlp()
    independent = scf.addons.canonical_orth_(overlap)

    def thermal_matrix(fock: np.ndarray) -> np.ndarray:
        energies, orbitals = np.linalg.eigh(independent.T @ fock @ independent)
        orbitals = independent @ orbitals
        counts = getattr(mean_field, "nelec", molecule.nelec)
        return orbitals * sum(_fermi(energies, count) for count in counts) @ orbitals.T

    # A trap has no atoms to add up.
    has_nuclei = molecule.atom_charges().any()
    start = scf.hf.init_guess_by_minao(molecule) if has_nuclei else thermal_matrix(core)
    start = start * (molecule.nelectron / np.vdot(start, overlap))
    integrator = dft.numint.NumInt()

    def potential_of(matrix: np.ndarray) -> np.ndarray:
        local = integrator.nr_rks(molecule, grids, _MODEL, matrix)[2]
        return mean_field.get_j(molecule, matrix) + local

    def agree(first: np.ndarray, second: np.ndarray) -> bool:
        return bool(np.linalg.norm((first - second) @ overlap) < _MODEL_TOLERANCE)

    diis = scf.diis.CDIIS()
    diis.verbose = 0
    matrix = start
    for cycle in range(_MODEL_CYCLES):
        fock = core + potential_of(matrix)
        previous = matrix
        matrix = thermal_matrix(diis.update(overlap, matrix, fock) if cycle else fock)
        # DIIS is blind to charge that moves between distant atoms, so a plain step must agree too.
        if agree(matrix, previous) and agree(matrix, thermal_matrix(fock)):
            return fock - core, matrix

    matrix = start
    for _ in range(_DAMPED_CYCLES):
        potential = potential_of(matrix)
        following = thermal_matrix(core + potential)
        if agree(following, matrix):
            break
        matrix = matrix + _DAMPED_STEP * (following - matrix)
    return potential, matrix


def _with_populations(space: OrbitalSpace, fock: np.ndarray, wanted: np.ndarray) -> Orbitals:
    """Low orbitals of `fock` that put as many electrons on each atom as the matrix `wanted`.

    Where atoms are far apart, the lowest orbitals put two electrons on some and none on others.
    An augmented Lagrangian of the populations then rotates them, by level-shifted steps.
    """
    target = space.populations(wanted)
    orbitals = space.occupy(fock)
    matrix = space.matrix(orbitals)
    excess = space.populations(matrix) - target
    if abs(excess).max() < _MISPLACED:
        return orbitals
    logger.info("Kohn-Sham: the guess misplaces %.2g electrons, and is rotated.", abs(excess).max())
    multipliers = np.zeros_like(target)
    for _ in range(_MATCHING_STEPS):
        potential = np.tensordot(multipliers + _PENALTY * excess, space.atom_projectors, 1)
        # The shift exceeds the penalty's curvature, so that no step overshoots.
        orbitals = space.occupy(fock + potential, matrix, shift=4 * _PENALTY)
        matrix = space.matrix(orbitals)
        excess = space.populations(matrix) - target
        multipliers = (multipliers + _PENALTY * excess / 10).clip(-_PENALTY, _PENALTY)
        if abs(excess).max() < _MATCHED:
            break
    return orbitals


def _fermi(energies: np.ndarray, count: int) -> np.ndarray:
    """The occupations of `count` electrons of one spin."""
    if count in (0, len(energies)):
        return np.full_like(energies, bool(count))

    def occupations(level: float) -> np.ndarray:
        return expit((level - energies) / _TEMPERATURE)

    return occupations(brentq(lambda x: occupations(x).sum() - count, *energies[[0, -1]] + (-1, 1)))
