"""Densities from PySCF's objects: calculations, and molecules with a density matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyscf import gto, scf
from pyscf.x2c import x2c
from scipy.spatial import KDTree

from torch_mcot.chem.density.becke import becke_grid, orbitals_on
from torch_mcot.chem.density.electrons import Admit, Atoms
from torch_mcot.chem.sources.calculations import calculated_density
from torch_mcot.chem.sources.gaussians import PERIODIC, GaussianDensity

_MATRIX_GRID_LEVEL = 4  # PySCF's level. A coarser grid would be faster, and add noise to an SCF.
_SAME_PLACE = 0.05  # Bohr. It allows for rounded coordinates, and for peaks taken as nuclei.
_TO_ATOMIC_ORBITALS = (
    "Give the calculation's object alone, or a matrix in atomic orbitals: "
    "make_rdm1(ao_repr=True), or C @ matrix @ C.T with the orbitals C."
)


def from_pyscf(
    source: Any, density_matrix: ArrayLike | None, num_electrons: int | None, admit: Admit
) -> GaussianDensity:
    """Take the density of a calculation, or `density_matrix` in the basis of `source`."""
    molecule = molecule_of(
        source, "Give a calculation on one, or a Mole and then its density matrix."
    )
    charges = molecule.atom_charges()
    elements = elements_of(molecule)
    count = num_electrons or molecule.nelectron
    admit(Atoms.from_charges(molecule.atom_coords(), elements, charges), count)

    if density_matrix is not None:
        matrix = sum_spins(np.asarray(density_matrix), molecule.nao)
        notes = _check_atomic_orbitals(matrix, molecule.intor("int1e_ovlp"), count)
    elif isinstance(getattr(source, "_scf", source), scf.dhf.DHF | x2c.SCF):
        raise ValueError(
            "Densities in a spinor basis are not supported. Use a scalar-relativistic or a "
            "generalised (GHF) calculation."
        )
    else:
        spins, count, notes = calculated_density(source)
        matrix = sum_spins(np.asarray(spins), molecule.nao)
    return GaussianDensity(molecule, matrix, elements, charges, count, tuple(notes))


def molecule_of(source: Any, advice: str) -> gto.Mole:
    """`source` if it is a molecule that has been built, or that of a calculation."""
    molecule = getattr(source, "mol", source)
    if hasattr(molecule, "lattice_vectors"):
        raise ValueError(PERIODIC)
    if not isinstance(molecule, gto.Mole):
        raise TypeError(f"A {type(source).__name__} holds no molecule of PySCF's. {advice}")
    if not molecule.nbas:
        raise ValueError("The molecule has no basis functions. Call its build() first.")
    return molecule


def orbital_matrix(
    source: Any, function: Callable[[np.ndarray], np.ndarray], nuclei: np.ndarray
) -> np.ndarray:
    """The matrix `(n, n)` of a `function` of points `(P, 3)`, which belongs to `nuclei (A, 3)`."""
    molecule = molecule_of(source, "Give the Mole in whose atomic orbitals the matrix is wanted.")
    distances = KDTree(molecule.atom_coords()).query(nuclei)[0]
    if distances.max() > _SAME_PLACE:
        raise ValueError(
            f"The density has a nucleus at {nuclei[distances.argmax()].round(3).tolist()} bohr, "
            "where this molecule has no atom. Give it the density's geometry, orientation and unit."
        )
    # The grid must hold every orbital, not only the occupied ones.
    each = np.diag(1 / molecule.intor("int1e_ovlp").diagonal())
    points, weights = becke_grid(molecule, each, elements_of(molecule), _MATRIX_GRID_LEVEL)
    weights = weights * function(points)
    matrix = np.zeros_like(each)
    for rows, orbitals in orbitals_on(molecule, points):
        matrix += (orbitals.T * weights[rows]) @ orbitals
    return (matrix + matrix.T) / 2


def elements_of(molecule: gto.Mole) -> np.ndarray:
    """The atomic number `(C,)` of each centre."""
    return np.array([element_of(molecule.atom_symbol(i)) for i in range(molecule.natm)])


def element_of(symbol: str) -> int:
    """The atomic number, also for a ghost such as `GHOST-O` or `X-O`, whose basis needs a grid."""
    return int(gto.charge(symbol.rpartition("-")[2]) or gto.charge(symbol))


def sum_spins(matrix: np.ndarray, size: int) -> np.ndarray:
    """Reduce a restricted, unrestricted or generalised density matrix to a real `(n, n)` one."""
    if matrix.shape == (2, size, size):
        matrix = matrix[0] + matrix[1]
    elif matrix.shape == (2 * size, 2 * size):
        matrix = matrix[:size, :size] + matrix[size:, size:]
    elif matrix.shape != (size, size):
        raise ValueError(
            f"For {size} basis functions the density matrix must have shape ({size}, {size}), "
            f"(2, {size}, {size}) or ({2 * size}, {2 * size}), not {matrix.shape}. "
            f"{_TO_ATOMIC_ORBITALS}"
        )
    return np.ascontiguousarray((matrix + matrix.T).real / 2, dtype=float)


def _check_atomic_orbitals(matrix: np.ndarray, overlap: np.ndarray, count: int) -> list[str]:
    """Refuse a matrix in molecular orbitals, and return a note if that cannot be ruled out.

    Its plain trace is the electron count. So is its trace with the overlap if it is diagonal,
    which is why that alone proves nothing.
    """
    plain = abs(matrix.trace() - count)
    weighted = abs(np.vdot(matrix, overlap) - count)
    if not (plain < 1e-8 or (plain < 1e-3 and weighted > 100 * plain)):
        return []
    if np.abs(overlap @ matrix - matrix).max() > 1e-2:
        raise ValueError(
            f"The density matrix is in molecular orbitals, or other orthonormal ones: its diagonal "
            f"sums to the {count} electrons. {_TO_ATOMIC_ORBITALS}"
        )
    if np.allclose(matrix, matrix[0, 0] * np.eye(len(matrix))):
        return []
    return [
        "The basis functions are orthonormal, so a matrix in molecular orbitals (without "
        "ao_repr=True) would look the same. This one was taken to be in atomic orbitals."
    ]
