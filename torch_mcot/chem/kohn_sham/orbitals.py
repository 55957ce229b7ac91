"""Orbitals and occupations, alike for restricted, unrestricted and symmetry-adapted objects."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pyscf import lib, scf
from scipy.optimize import brentq
from scipy.special import erfc, expit

# Energies from the Fermi level, in smearing widths. Beyond them an orbital is full or empty. A
# finer table is slower, and this one gives occupations to 1e-6.
_WIDTHS = np.linspace(-40, 40, 40001)


class Orbitals(NamedTuple):
    """PySCF's `mo_energy`, `mo_coeff` and `mo_occ`, in that order."""

    energies: Any
    coefficients: Any
    occupations: Any


class OrbitalSpace:
    """The eigenproblems of one SCF object, solved with its own `eig` and `get_occ`.

    Attributes:
        capacity: The electrons that an orbital holds: 2 if restricted, else 1.
        smearing: The width of the occupations' smearing in hartree, or 0.
    """

    def __init__(self, mean_field: scf.hf.SCF) -> None:
        self._mean_field = mean_field.copy().set(verbose=0)
        self.overlap = mean_field.get_ovlp()
        self.capacity = 1 if isinstance(mean_field, scf.uhf.UHF) else 2
        is_smeared = getattr(mean_field, "smearing_method", None) and mean_field.sigma
        self.smearing = float(mean_field.sigma) if is_smeared else 0.0
        self._eig: Callable[..., Any] = self._mean_field.eig
        if hasattr(mean_field, "check_linear_dependency"):  # Older PySCF keeps every function.
            independent = self._mean_field.check_linear_dependency(self.overlap)
            self._eig = functools.partial(self._eig, x=independent)

    def for_each_spin(self, operator: np.ndarray) -> np.ndarray:
        """An `operator`, `(n, n)` or `(2, n, n)`, in the shape of this object's Fock matrix."""
        return operator if self.capacity == 2 or operator.ndim == 3 else np.array([operator] * 2)

    def matrix(self, orbitals: Orbitals) -> np.ndarray:
        """The density matrix of `orbitals`."""
        return np.asarray(self._mean_field.make_rdm1(orbitals.coefficients, orbitals.occupations))

    def occupy(self, fock: np.ndarray, near: Any = None, shift: float = 0.0) -> Orbitals:
        """The orbitals of least free energy in `fock`, held `near` a density matrix by a `shift`.

        They minimise `tr(F D) - smearing * entropy + shift * distance(D, near)**2 / 2`. For a
        determinant that is the usual level shift. Under smearing it also damps the occupations,
        and unlike the usual shift it leaves self-consistent ones as they are.
        """
        if shift:
            fock = fock - shift / self.capacity * self.overlap @ near @ self.overlap
        energies, coefficients = self._eig(fock, self.overlap)
        if shift and self.smearing:
            energies = self._without_shift(np.asarray(energies), shift)
        return Orbitals(energies, coefficients, self._mean_field.get_occ(energies, coefficients))

    @property
    def entropy_term(self) -> float:
        """What smearing adds to the energy, for the last orbitals that `occupy` gave."""
        return -self.smearing * self._mean_field.entropy if self.smearing else 0.0

    @functools.cached_property
    def _fillings(self) -> np.ndarray:
        """The share of an orbital that smearing fills, at each of `_WIDTHS`."""
        is_fermi = self._mean_field.smearing_method.lower() == "fermi"
        return expit(-_WIDTHS) if is_fermi else erfc(_WIDTHS) / 2

    def _without_shift(self, shifted: np.ndarray, shift: float) -> np.ndarray:
        """Solve `energy = shifted + shift * filling(energy)` for each orbital."""
        table = self.smearing * _WIDTHS - shift * self._fillings

        def solve(levels: np.ndarray, count: float) -> np.ndarray:
            def fillings(fermi_level: float) -> np.ndarray:
                return np.interp(levels - fermi_level, table, self._fillings)

            lowest, highest = levels.min() - table[-1] - 1, levels.max() - table[0] + 1
            count = np.clip(count, fillings(lowest).sum(), fillings(highest).sum())
            fermi_level = brentq(lambda x: fillings(x).sum() - count, lowest, highest, xtol=1e-15)
            return levels + shift * fillings(fermi_level)

        if self.capacity == 1 and self._mean_field.fix_spin:
            return np.array(list(map(solve, shifted, self._mean_field.nelec)))
        return solve(shifted, self._mean_field.mol.nelectron / self.capacity)

    def distance(self, first: np.ndarray, second: np.ndarray) -> float:
        """The Frobenius distance of two density matrices in orthonormal orbitals, per spin."""
        change = (first - second) @ self.overlap
        return float(np.sqrt(abs(np.sum(change * change.swapaxes(-1, -2))) / self.capacity))

    def is_determinant(self, matrix: np.ndarray) -> bool:
        """Whether each orbital of a density matrix is full or empty."""
        projector = matrix / self.capacity
        return np.allclose(projector @ self.overlap @ projector, projector, atol=1e-6)

    @functools.cached_property
    def atom_projectors(self) -> np.ndarray:
        """The operators `(A, n, n)` that count each atom's electrons, as Loewdin did."""
        values, vectors = np.linalg.eigh(self.overlap)
        root = vectors * np.sqrt(values.clip(0)) @ vectors.T
        slices = self._mean_field.mol.aoslice_by_atom()[:, 2:]
        return np.array([root[start:end].T @ root[start:end] for start, end in slices])

    def populations(self, matrix: np.ndarray) -> np.ndarray:
        """The electrons `(A,)` on each atom."""
        total = matrix if matrix.ndim == 2 else matrix.sum(0)
        return np.tensordot(self.atom_projectors, total.real)

    def canonical(self, orbitals: Orbitals, fock: np.ndarray) -> Orbitals:
        """The same density matrix, with `fock` diagonal among orbitals of equal occupation.

        PySCF's `canonicalize` would mix or drop those that are partly filled.
        """
        if self.capacity == 2:
            return _canonical(orbitals.coefficients, orbitals.occupations, fock)
        spins = map(_canonical, orbitals.coefficients, orbitals.occupations, fock)
        energies, coefficients, occupations = zip(*spins, strict=True)
        is_adapted = hasattr(coefficients[0], "orbsym")
        both = coefficients if is_adapted else np.array(coefficients)  # Stacking drops the irreps.
        return Orbitals(np.array(energies), both, np.array(occupations))

    def occupations_at(self, orbitals: Orbitals) -> np.ndarray:
        """The occupations that the object's rule gives to the energies of `orbitals`."""
        return np.asarray(self._mean_field.get_occ(orbitals.energies, orbitals.coefficients))


def spin_mean(operator: np.ndarray) -> np.ndarray:
    """The real part `(n, n)` of an operator, averaged over the spins if it has one for each."""
    return (operator if operator.ndim == 2 else operator.mean(0)).real


def _canonical(coefficients: Any, occupations: np.ndarray, fock: np.ndarray) -> Orbitals:
    """`OrbitalSpace.canonical` for one spin."""
    irreps = getattr(coefficients, "orbsym", None)
    labels = np.stack([np.round(occupations, 10), 0 * occupations if irreps is None else irreps])
    rotated = np.array(coefficients)
    energies = np.empty(len(occupations))
    for label in np.unique(labels, axis=1).T:
        alike = (labels == label[:, None]).all(0)
        block = rotated[:, alike]
        energies[alike], rotation = np.linalg.eigh(block.conj().T @ fock @ block)
        rotated[:, alike] = block @ rotation
    # PySCF's convention: an orbital's largest coefficient is positive.
    rotated *= np.copysign(1, rotated[abs(rotated).argmax(0), np.arange(len(energies))].real)
    tagged = rotated if irreps is None else lib.tag_array(rotated, orbsym=irreps)
    return Orbitals(energies, tagged, occupations)
