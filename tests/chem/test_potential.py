"""The potential is the derivative of the energy, and vanishes at infinity."""

import numpy as np
import pytest
from pyscf import dft, gto
from scipy.integrate import cumulative_simpson

from torch_mcot.chem import sce

RADII = np.geomspace(1e-5, 1e3, 20001)


def molecule(atoms, basis, **options):
    return gto.M(atom=atoms, basis=basis, unit="bohr", verbose=0, **options)


def exact_pair(mol, matrix):
    """`V_ee`, and the potential at `RADII`, of two electrons in a spherical density."""
    values = dft.numint.eval_rho(mol, mol.eval_gto("GTOval", np.outer(RADII, [0, 0, 1])), matrix)
    inside = cumulative_simpson(4 * np.pi * RADII**2 * values, x=RADII, initial=0)
    apart = RADII + np.interp(inside[-1] - inside, inside, RADII)
    work = cumulative_simpson(apart**-2.0, x=RADII, initial=0)
    vee = np.trapezoid(2 * np.pi * RADII**2 * values / apart, RADII)
    return vee, work[-1] - work + 1 / RADII[-1]


@pytest.fixture(scope="module")
def helium():
    field = molecule("He", "aug-cc-pvtz").RHF().run()
    return field, sce(field)


def test_heliums_matrix_is_the_derivative_of_the_exact_energy(helium):
    field, result = helium
    matrix = result.potential_matrix(field.mol)
    occupied, *empty = field.mo_coeff.T
    spherical = [each for each in empty if np.abs(each[:4]).max() > 1e-6]
    assert len(spherical) == 3
    for orbital in spherical:
        turned = (np.cos(a) * occupied + np.sin(a) * orbital for a in (1e-3, -1e-3))
        up, down = (2 * np.outer(each, each) for each in turned)
        slope = (exact_pair(field.mol, up)[0] - exact_pair(field.mol, down)[0]) / 8e-3
        assert occupied @ matrix @ orbital == pytest.approx(slope, abs=2e-5)


def test_the_matrix_in_another_basis_and_at_another_place(helium):
    result, exponent = helium[1], 0.7
    shell = 4 * np.pi * RADII**2 * (2 * exponent / np.pi) ** 1.5 * np.exp(-2 * exponent * RADII**2)
    expected = np.trapezoid(shell * exact_pair(helium[0].mol, helium[0].make_rdm1())[1], RADII)
    matrix = result.potential_matrix(molecule("He", [[0, [exponent, 1]]]))
    np.testing.assert_allclose(matrix, [[expected]], atol=1e-4)
    with pytest.raises(ValueError, match="where this molecule has no atom"):
        result.potential_matrix(molecule("He 0 0 1", "sto-3g"))
    with pytest.raises(TypeError, match="holds no molecule"):
        result.potential_matrix("He")


def test_a_hollow_density_has_the_right_constant():
    mol, matrix = molecule("He", [[2, [0.5, 1]]]), 0.4 * np.eye(5)
    radii = np.array([0.1, 1, 1.5, 2, 3, 5, 50])
    expected = np.interp(radii, RADII, exact_pair(mol, matrix)[1])
    values = sce(mol, matrix).potential(np.outer(radii, [0.6, 0, 0.8]))
    np.testing.assert_allclose(values, expected, rtol=3e-3)


@pytest.mark.filterwarnings("ignore:The density is valence-only")
def test_the_constant_of_a_polar_molecule_with_a_pseudopotential():
    """Far out, an electron sees the charge of the others, and little else."""
    mol = molecule("Cl 0 0 0; H 0 0 2.409", "lanl2dz", ecp={"Cl": "lanl2dz"})
    result = sce(mol.RHF().run(), accuracy="fast")
    radii = np.array([3.5, 4, 4.5, 5, 6])
    np.testing.assert_allclose(result.potential(np.outer(radii, [1, 0, 0])), 7 / radii, rtol=0.08)
