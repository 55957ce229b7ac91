"""Densities from PySCF: mean-field objects, molecules with a density matrix, and checkpoints."""

import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike
from pyscf import gto, scf
from pyscf.x2c import x2c

from torch_mcot.chem.sources.gaussians import GaussianDensity, Shell, build_basis

_PERIODIC = "Periodic systems are not supported. Give an isolated atom or molecule."


def from_pyscf(source: Any, density_matrix: ArrayLike | None) -> GaussianDensity:
    """Take the density of a mean-field object, or `density_matrix` in the basis of `source`."""
    molecule = getattr(source, "mol", source)
    if hasattr(molecule, "lattice_vectors"):
        raise ValueError(_PERIODIC)
    if not isinstance(molecule, gto.Mole):
        raise TypeError(
            f"PySCF's {type(source).__name__} holds no molecule. Give a mean-field object, "
            "or a Mole and then its density matrix."
        )
    if not molecule.nbas:
        raise ValueError("The molecule has no basis functions. Call its build() first.")

    notes = []
    if density_matrix is None:
        if not isinstance(source, scf.hf.SCF):
            raise ValueError(
                f"A {type(source).__name__} object needs a density_matrix in the atomic-orbital "
                "basis. Pass one, or pass a mean-field object that has been run."
            )
        if source.mo_coeff is None or source.mo_occ is None:
            raise ValueError("The mean-field calculation has not been run. Call its run() first.")
        if not source.converged:
            notes.append("The mean-field calculation did not converge; its last density was used.")
        if isinstance(source, scf.dhf.DHF | x2c.SCF):
            raise ValueError(
                "Densities in a spinor basis are not supported. Use a scalar-relativistic or a "
                "generalised (GHF) calculation."
            )
        density_matrix = source.make_rdm1()

    charges = molecule.atom_charges()
    elements = np.array([_element(molecule.atom_symbol(i)) for i in range(molecule.natm)])
    matrix = _sum_spins(np.asarray(density_matrix), molecule.nao)
    return GaussianDensity(molecule, matrix, elements, charges, molecule.nelectron, tuple(notes))


def read_checkpoint(path: Path) -> GaussianDensity:
    """Read the orbitals of a PySCF checkpoint: CASSCF's natural orbitals if any, else the SCF's.

    PySCF's own loader passes strings from the file to `eval`. This one reads only numbers and
    element symbols.
    """
    try:
        with h5py.File(path, "r") as file:
            record = json.loads(file["mol"][()])
            group = "mcscf" if "mcscf/mo_occ" in file else "scf"
            orbitals = _stored_arrays(file[group], "mo_coeff", ndim=2)
            occupations = _stored_arrays(file[group], "mo_occ", ndim=1)
        atoms, data = np.array(record["_atm"], dtype=int), np.array(record["_env"], dtype=float)
        centres = data[atoms[:, gto.PTR_COORD, None] + np.arange(3)]
        shells = [
            Shell(atom, momentum, data[first : first + n], data[at : at + c * n].reshape(c, n))
            for atom, momentum, n, c, _, first, at, _ in record["_bas"]
        ]
        basis = build_basis(centres, shells, cartesian=bool(record.get("cart")))
        elements = np.array([_element(symbol) for symbol, _ in record["_atom"]]).reshape(len(atoms))
        matrix = sum((c * n) @ c.conj().T for c, n in zip(orbitals, occupations, strict=True))
        charges = atoms[:, gto.CHARGE_OF]
        count = int(record.get("_nelectron") or charges.sum() - record.get("charge", 0))
    except (OSError, LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise ValueError(
            f"This HDF5 file is truncated, or is no PySCF checkpoint with orbitals ({error}). Set "
            "chkfile on a mean-field object and run it."
        ) from error
    if "a" in record:
        raise ValueError(_PERIODIC)
    notes = ("The checkpoint's CASSCF density was used.",) if group == "mcscf" else ()
    matrix = _sum_spins(np.asarray(matrix), basis.nao)
    return GaussianDensity(basis, matrix, elements, charges, count, notes)


def _element(symbol: str) -> int:
    """The atomic number, also for a ghost such as `GHOST-O` or `X-O`, whose basis needs a grid."""
    return int(gto.charge(symbol.rpartition("-")[2]) or gto.charge(symbol))


def _stored_arrays(group: h5py.Group, name: str, ndim: int) -> list[np.ndarray]:
    """One array for each spin. PySCF stores a pair either stacked or as a group."""
    if name not in group:
        return [np.asarray(part) for part in group[f"{name}__from_list__"].values()]
    array = np.asarray(group[name])
    return [array] if array.ndim == ndim else list(array)


def _sum_spins(matrix: np.ndarray, size: int) -> np.ndarray:
    """Reduce a restricted, unrestricted or generalised density matrix to a real `(n, n)` one."""
    if matrix.shape == (2, size, size):
        matrix = matrix[0] + matrix[1]
    elif matrix.shape == (2 * size, 2 * size):
        matrix = matrix[:size, :size] + matrix[size:, size:]
    elif matrix.shape != (size, size):
        raise ValueError(
            f"For {size} basis functions the density matrix must have shape ({size}, {size}), "
            f"(2, {size}, {size}) or ({2 * size}, {2 * size}), not {matrix.shape}."
        )
    return np.ascontiguousarray((matrix + matrix.T).real / 2, dtype=float)
