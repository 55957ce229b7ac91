"""What the interpolations take from a Hartree-Fock calculation. It needs PySCF."""

from typing import Any

import numpy as np
from pyscf import mp, scf

from torch_mcot.chem.density.becke import becke_grid
from torch_mcot.chem.sources.wavefunctions import elements_of, molecule_of, sum_spins

# The point-charge-plus-continuum model of Seidl, Perdew and Kurth (2000). The last coefficient is
# the later one, fitted to helium's exact W'_inf.
_A, _B, _C, _D = -1.451, 5.317e-3, 1.535, -2.8957e-2
_GRID_LEVEL = 5
_EMPTY = 1e-20  # Of the highest density. Below it, a ratio of gradient and density is all rounding.
_VALUES_PER_BLOCK = 500_000


def require_hartree_fock(name: str, field: Any) -> None:
    """Raise unless `field` is a Hartree-Fock calculation on a molecule, and has been run."""
    is_field = isinstance(field, scf.hf.SCF) and not isinstance(field, scf.dhf.DHF)
    if not is_field or hasattr(field, "to_hf"):  # Every kind of Kohn-Sham object has that.
        raise TypeError(
            f"{name} must be a PySCF Hartree-Fock object, such as mol.HF().run(), not a "
            f"{type(field).__name__}."
        )
    molecule_of(field, "")
    if field.mo_coeff is None:
        raise ValueError(f"{name} has not been run. Call its run() first.")


def exchange_energy(field: Any) -> float:
    """With the calculation's own integrals, density-fitted or not."""
    matrix = np.asarray(field.make_rdm1())
    energy = -np.vdot(matrix, field.get_k(field.mol, matrix)).real / 2
    return float(energy / 2 if matrix.shape == (field.mol.nao,) * 2 else energy)


def second_order_energy(field: Any) -> float:
    """The MP2 correlation energy of all electrons."""
    occupied = np.hstack(field.mo_occ)
    if occupied.sum() < 2 or (occupied.min() > 0 and not isinstance(field, scf.rohf.ROHF)):
        return 0.0
    return float(mp.MP2(field).kernel(with_t2=False)[0])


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
    density, slopes = table[0, kept], 4 * np.square(table[1:, kept]).sum(0)
    limit = _A * density ** (4 / 3) + _B * slopes / density ** (4 / 3)
    zero_point = _C * density**1.5 + _D * slopes / density ** (7 / 6)
    return float(weights[kept] @ limit), float(weights[kept] @ zero_point)
