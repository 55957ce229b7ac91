"""PySCF's checkpoints, which keep the results of every calculation that has used them."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import comb
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from pyscf import fci, gto

from torch_mcot.chem.density.electrons import Admit, Atoms
from torch_mcot.chem.sources.convergence import is_unconverged
from torch_mcot.chem.sources.gaussians import PERIODIC, GaussianDensity, GaussianShell, build_basis
from torch_mcot.chem.sources.wavefunctions import element_of, sum_spins

_WITHOUT_DENSITY = {"mcscf": "CASCI or CASSCF", "ccsd": "CCSD", "cisd": "CISD", "tddft": "TDDFT"}


@dataclass(frozen=True, eq=False)
class _Result:
    """A stored calculation, with one entry for both spins or one for each.

    Attributes:
        orbitals: `(n, m)`.
        matrices: The density matrix in those orbitals, `(m, m)`.
        note: What the user should know if it is used.
    """

    orbitals: list[np.ndarray]
    matrices: list[np.ndarray]
    note: str = ""

    @property
    def count(self) -> int:
        return round(sum(matrix.trace().real for matrix in self.matrices))

    def density(self) -> np.ndarray:
        pairs = zip(self.orbitals, self.matrices, strict=True)
        return np.sum([c @ matrix @ c.conj().T for c, matrix in pairs], axis=0)

    def misfit(self, overlap: np.ndarray) -> float:
        """How far the occupied orbitals are from orthonormal; infinite in a basis of other size."""
        errors = []
        for orbitals, matrix in zip(self.orbitals, self.matrices, strict=True):
            if len(orbitals) not in (len(overlap), 2 * len(overlap)):
                return np.inf
            spins = orbitals[:, matrix.any(axis=0)].reshape(
                len(orbitals) // len(overlap), len(overlap), -1
            )
            gram = (spins.conj().mT @ overlap @ spins).sum(axis=0)
            errors.append(np.abs(gram - np.eye(len(gram))).max(initial=0))
        return max(errors)


def read_checkpoint(path: Path, admit: Admit) -> GaussianDensity:
    """Read the CASSCF density if it belongs to the stored molecule, else the SCF density.

    PySCF's own loader passes strings from the file to `eval`. This one reads only numbers and
    element symbols.
    """
    with _reading(), h5py.File(path, "r") as file:
        record = json.loads(file["mol"][()])
        basis, elements = _molecule(record)
        charges = basis.atom_charges()
        count = int(record.get("_nelectron") or charges.sum() - record.get("charge", 0))
    if "a" in record:
        raise ValueError(PERIODIC)
    admit(Atoms.from_charges(basis.atom_coords(), elements, charges), count)
    with _reading(), h5py.File(path, "r") as file:
        active = _active_space(file["mcscf"]) if "mcscf" in file else None
        field = _mean_field(file["scf"]) if "scf" in file else None
        energy = float(np.real(file["scf/e_tot"][()])) if "scf/e_tot" in file else np.nan
        others = [name for group, name in _WITHOUT_DENSITY.items() if group in file]
        if not (active or field or others):
            raise LookupError("it holds only the molecule")

    overlap = basis.intor("int1e_ovlp")
    notes = []
    if (
        active
        and field
        and (active.misfit(overlap) > 1e-6 or active.count not in (count, field.count))
    ):
        if field.misfit(overlap) < 1e-6:
            notes.append(
                "The checkpoint's CASSCF result belongs to another geometry, basis or charge than "
                "its molecule, so its SCF density was used."
            )
            active = None
    elif others and not active:
        lacking = f"The checkpoint holds a {others[0]} result without its density"
        cure = "In Python, give that calculation's object itself."
        if not field:
            raise ValueError(f"{lacking}, and no SCF result. {cure}")
        notes.append(f"{lacking}, so its SCF density was used. {cure}")
    result = active or field
    assert result

    if (misfit := result.misfit(overlap)) > 1e-6:
        stale = (
            "The checkpoint's orbitals do not fit its molecule: they belong to another geometry "
            "or basis, or are spinors. Run the calculation again with a new chkfile."
        )
        trace = (
            np.inf if misfit == np.inf else np.vdot(sum_spins(result.density(), basis.nao), overlap)
        )
        if abs(trace - result.count) > 0.05:
            raise ValueError(stale)
        notes.append(stale)
    elif result is field:
        occupations = [matrix.diagonal() for matrix in result.matrices]
        if is_unconverged(basis, result.orbitals, occupations, energy):
            notes.append("The checkpoint's SCF did not converge; its last density was used.")
    if result.note:
        notes.append(result.note)
    matrix = sum_spins(result.density(), basis.nao)
    return GaussianDensity(basis, matrix, elements, charges, result.count, tuple(notes))


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (OSError, LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise ValueError(
            f"This HDF5 file is truncated, or is no PySCF checkpoint with orbitals ({error}). Set "
            "chkfile on a mean-field object and run it."
        ) from error


def _molecule(record: dict[str, Any]) -> tuple[gto.Mole, np.ndarray]:
    """Return the basis with its nuclei and pseudopotentials, and the elements `(C,)`."""
    atoms = np.array(record["_atm"], dtype=int)
    data = np.array(record["_env"], dtype=float)
    centres = data[atoms[:, gto.PTR_COORD, None] + np.arange(3)]
    shells = [
        GaussianShell(atom, momentum, data[first : first + n], data[at : at + c * n].reshape(c, n))
        for atom, momentum, n, c, _, first, at, _ in record["_bas"]
    ]
    basis = build_basis(centres, shells, cartesian=bool(record.get("cart")))
    elements = np.array([element_of(symbol) for symbol, _ in record["_atom"]]).reshape(len(atoms))
    basis._atm[:, gto.CHARGE_OF] = atoms[:, gto.CHARGE_OF]
    basis._atom = [(symbol, at) for (symbol, _), at in zip(record["_atom"], centres, strict=True)]

    # The integral library trusts this table too.
    terms = np.array(record.get("_ecpbas", []), dtype=np.int32).reshape(-1, gto.BAS_SLOTS)
    for atom, momentum, n, power, _, *pointers, _ in terms.tolist():
        inside = all(0 <= pointer <= len(data) - n for pointer in pointers)
        if not (
            inside and 0 <= atom < len(atoms) and -1 <= momentum <= 5 and n > 0 and 0 <= power <= 6
        ):
            raise ValueError("a pseudopotential is out of range")
    terms[:, [gto.PTR_EXP, gto.PTR_COEFF]] += len(basis._env)
    basis._ecpbas = terms
    basis._env = np.concatenate([basis._env, data])
    return basis, elements


def _mean_field(group: h5py.Group) -> _Result:
    orbitals = _spins(group, "mo_coeff", 2)
    occupations = _spins(group, "mo_occ", 1)
    pairs = zip(orbitals, occupations, strict=True)
    return _Result(orbitals, [np.diag(n.reshape(c.shape[1])) for c, n in pairs])


def _active_space(group: h5py.Group) -> _Result | None:
    """The core and the active orbitals, or None if nothing says how they are occupied."""
    orbitals = _spins(group, "mo_coeff", 2)
    active = _spins(group, "casdm1", 2) or _from_ci(group, len(orbitals))
    if not active:
        if "mo_occ" not in group:
            return None
        note = (
            "The checkpoint's CASCI or CASSCF density was built from occupations alone, which is "
            "right only for natural orbitals (natorb=True)."
        )
        return _Result(orbitals, _mean_field(group).matrices, note)
    matrices = []
    cores = np.broadcast_to(group["ncore"][()], len(orbitals))
    for coefficients, block, core in zip(orbitals, active, cores, strict=True):
        matrix = np.diag((np.arange(coefficients.shape[1]) < core) * 2 / len(orbitals))
        matrix[core : core + len(block), core : core + len(block)] = block
        matrices.append(matrix)
    note = "The checkpoint's CASSCF density was used, averaged over states if the calculation was."
    return _Result(orbitals, matrices, note)


def _from_ci(group: h5py.Group, spins: int) -> list[np.ndarray]:
    """The active density matrices from a single stored CI vector, if there is one."""
    if not (isinstance(group.get("ci"), h5py.Dataset) and "nelecas" in group):
        return []
    size = int(group["ncas"][()])
    vector = np.asarray(group["ci"], dtype=float)
    electrons = tuple(int(n) for n in group["nelecas"][()])
    if not (size < 64 and vector.size and vector.shape == tuple(comb(size, n) for n in electrons)):
        return []
    alpha, beta = fci.direct_spin1.make_rdm1s(vector, size, electrons)
    return [alpha, beta] if spins == 2 else [alpha + beta]


def _spins(group: h5py.Group, name: str, ndim: int) -> list[np.ndarray]:
    """One array for each spin, or none. PySCF stores a pair either stacked or as a group."""
    if f"{name}__from_list__" in group:
        parts = [np.asarray(part) for part in group[f"{name}__from_list__"].values()]
    elif name in group:
        parts = [np.asarray(group[name])]
    elif name == "casdm1":
        return []
    else:
        raise LookupError(f"{group.name} has no {name}")
    if parts[0].ndim == ndim - 1:
        parts = [np.array(parts)]
    elif parts[0].ndim == ndim + 1:
        parts = list(parts[0])
    if not all(part.ndim == ndim and np.isfinite(part).all() for part in parts):
        raise ValueError(f"{group.name}/{name} is no finite array")
    return parts
