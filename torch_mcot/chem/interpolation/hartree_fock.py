"""What the interpolations take from a Hartree-Fock calculation. It needs PySCF."""

from typing import Any

import numpy as np
from pyscf import mp, scf
from pyscf.x2c import x2c

from torch_mcot.chem.density.becke import becke_grid
from torch_mcot.chem.sources.gaussians import require_coulomb
from torch_mcot.chem.sources.wavefunctions import elements_of, molecule_of, sum_spins

# The point-charge-plus-continuum model of Seidl, Perdew and Kurth (2000). The last coefficient is
# the later one, fitted to helium's exact W'_inf.
_A, _B, _C, _D = -1.451, 5.317e-3, 1.535, -2.8957e-2
_GRID_LEVEL = 5  # Fine, since the gradient terms weigh the far tail.
_EMPTY = 1e-20  # Of the highest density. Below it, a ratio of gradient and density is all rounding.
_VALUES_PER_BLOCK = 500_000  # It bounds the memory.
_WHOLE = 1e-5  # How far an occupation may be from a whole number.


def require_hartree_fock(name: str, field: Any) -> None:
    """Raise unless `field` is a molecule's Hartree-Fock determinant, in real orbitals."""
    # Every kind of Kohn-Sham object has a to_hf.
    if not isinstance(field, scf.hf.SCF) or hasattr(field, "to_hf"):
        raise TypeError(
            f"{name} must be a PySCF Hartree-Fock object, such as mol.HF().run(), not a "
            f"{type(field).__name__}."
        )
    require_coulomb(molecule_of(field, ""))
    if field.mo_coeff is None or field.mo_occ is None:
        raise ValueError(f"{name} has not been run. Call its run() first.")
    if isinstance(field, scf.dhf.DHF | x2c.SCF) or np.iscomplexobj(field.mo_coeff[0]):
        raise ValueError(
            f"{name} has complex orbitals or spinors, and MP2 needs real ones. For scalar "
            "relativity, use mol.HF().x2c()."
        )
    occupations = np.hstack(field.mo_occ)
    is_restricted = isinstance(field, scf.hf.RHF) and not isinstance(field, scf.rohf.ROHF)
    full = 2 if is_restricted else 1
    if np.abs(occupations - full * np.rint(occupations / full)).max() > _WHOLE:
        raise ValueError(
            f"{name} has partly filled orbitals, and MP2 needs one determinant. Run it without "
            "smearing or fractional occupations, and with UHF or ROHF for an open shell."
        )


def exchange_energy(field: Any) -> float:
    """With the calculation's own integrals, density-fitted or not."""
    matrix = np.asarray(field.make_rdm1())
    energy = -np.vdot(matrix, field.get_k(field.mol, matrix)).real / 2
    return float(energy / 2 if matrix.shape == (field.mol.nao,) * 2 else energy)


def second_order_energy(field: Any) -> float:
    """The MP2 correlation energy of all electrons, with the single excitations that ROHF has.

    It depends on the determinant alone. PySCF's MP2 trusts the stored orbitals and their energies,
    which may be localised, out of order or still hold a level shift.
    """
    if np.hstack(field.mo_occ).sum() < 1.5:
        return 0.0
    twin = field.to_uhf() if isinstance(field, scf.rohf.ROHF) else field.copy()
    stored = twin.get_fock(dm=twin.make_rdm1()), twin.mo_coeff, twin.mo_occ
    is_unrestricted = isinstance(twin, scf.uhf.UHF)
    spins = zip(*stored, strict=True) if is_unrestricted else [stored]
    *canonical, singles = zip(*(_semicanonical(*each) for each in spins), strict=True)
    twin.mo_energy, twin.mo_coeff, twin.mo_occ = (
        np.array(each) if is_unrestricted else each[0] for each in canonical
    )
    if twin.mo_occ.all():
        return 0.0
    # Seminumerical exchange has no fitted integrals to lend to MP2.
    twin = twin.undo_sgx() if hasattr(twin, "undo_sgx") else twin
    return float(mp.MP2(twin.set(converged=True)).kernel(with_t2=False)[0] + sum(singles))


def _semicanonical(
    fock: np.ndarray, orbitals: np.ndarray, occupations: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Diagonalise `fock` among the occupied `orbitals (n, m)`, and among the empty ones.

    Returns:
        Their energies, orbitals and occupations, the occupied first; and the singles' energy.
    """
    whole = np.rint(occupations)
    blocks = orbitals[:, whole > 0], orbitals[:, whole == 0]
    (low, first), (high, second) = (np.linalg.eigh(each.T @ fock @ each) for each in blocks)
    filled, empty = blocks[0] @ first, blocks[1] @ second
    singles = whole.max() * np.sum((filled.T @ fock @ empty) ** 2 / (low[:, None] - high))
    return np.r_[low, high], np.c_[filled, empty], np.sort(whole)[::-1], float(singles)


def atoms_of(molecule: Any) -> list[tuple[int, list[tuple[int, float]]]]:
    """Each nucleus's charge, with the angular momenta and exponents of its basis functions."""
    return [
        (
            charge,
            sorted(
                (int(molecule.bas_angular(shell)), float(f"{exponent:.4g}"))
                for shell in molecule.atom_shell_ids(atom)
                for exponent in molecule.bas_exp(shell)
            ),
        )
        for atom, charge in enumerate(molecule.atom_charges().tolist())
        if charge
    ]


def point_charge_limit(field: Any) -> tuple[float, float]:
    """`W_inf` and `W'_inf` by the PC model, a gradient expansion."""
    molecule = field.mol
    matrix = sum_spins(np.asarray(field.make_rdm1()), molecule.nao)
    points, weights = becke_grid(molecule, matrix, elements_of(molecule), _GRID_LEVEL)
    parts = []
    for part in np.array_split(points, 1 + len(points) * len(matrix) // _VALUES_PER_BLOCK):
        orbitals = molecule.eval_gto(f"GTOval_{'cart' if molecule.cart else 'sph'}_deriv1", part)
        parts.append(np.einsum("api,pi->ap", orbitals, orbitals[0] @ matrix))
    table = np.concatenate(parts, axis=1)
    kept = table[0] > _EMPTY * table[0].max()
    density = table[0, kept]
    slopes = 4 * np.square(table[1:, kept]).sum(0)
    limit = _A * density ** (4 / 3) + _B * slopes / density ** (4 / 3)
    zero_point = _C * density**1.5 + _D * slopes / density ** (7 / 6)
    return float(weights[kept] @ limit), float(weights[kept] @ zero_point)
