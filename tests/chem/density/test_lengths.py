"""Grids and centres that follow the size of a density, against closed forms."""

import numpy as np
import pytest
from pyscf import dft, gto

from torch_mcot.chem.density.cloud import Density
from torch_mcot.chem.density.grids import UniformGrid
from torch_mcot.chem.density.peaks import find_peaks
from torch_mcot.chem.sources.load import load_density


@pytest.mark.parametrize("exponents", [(5e3, 5e3), (5e-5, 5e-5), (2.0, 1e-3)])
def test_the_grid_holds_gaussians_of_any_width(exponents):
    basis = {f"H{i}": [[0, [exponent, 1]]] for i, exponent in enumerate(exponents, 1)}
    molecule = gto.M(atom="H1 0 0 -1; H2 0 0 1", basis=basis, unit="bohr", verbose=0)
    overlap = molecule.intor("int1e_ovlp")
    density = load_density(molecule, np.full((2, 2), 2 / overlap.sum()), grid_level=3)
    assert density.integrated_electrons == pytest.approx(2, abs=1e-5)
    exact = (overlap / np.add.outer(exponents, exponents)).sum() / overlap.sum()
    spread = density.masses @ np.square(density.points[:, 0])
    assert spread == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("scale", [0.01, 100])
def test_waters_nuclei_are_found_at_any_scale(scale):
    atoms = "O 0 0 0; H 0 1.43 1.107; H 0 -1.43 1.107"
    field = gto.M(atom=atoms, basis="cc-pvdz", unit="bohr", verbose=0).RHF().run()
    grid = dft.Grids(field.mol).build()
    values = dft.numint.NumInt().get_rho(field.mol, field.make_rdm1(), grid)
    peaks = find_peaks(scale * grid.coords, scale**3 * grid.weights, values / scale**3) / scale
    np.testing.assert_allclose(
        peaks[peaks[:, 1].argsort()], field.mol.atom_coords()[[2, 0, 1]], atol=0.12
    )


def test_a_ring_has_one_centre():
    points = UniformGrid.around([0.03, 0.05, 0.07], spacing=0.25, margin=4.5).points()
    values = np.exp(-4 * (np.hypot(*points.T[:2]) - 2.5) ** 2 - 4 * points[:, 2] ** 2)
    density = Density.from_points(points, 0.25**3, 6 * values / values.sum() / 0.25**3)
    np.testing.assert_allclose(density.nuclei, [[0, 0, 0]], atol=1e-3)


def test_the_error_of_a_cut_tail_scales_with_the_density():
    points = UniformGrid.around([0, 0, 0], spacing=0.25, margin=2.5).points()
    values = 2 * np.pi**-1.5 * np.exp(-np.square(points).sum(axis=1))
    narrow, wide = (
        Density.from_points(s * points, (s / 4) ** 3, values / s**3) for s in (0.01, 100)
    )
    assert abs(100 * wide.hartree - np.sqrt(8 / np.pi)) < 100 * wide.hartree_error
    assert narrow.hartree_error == pytest.approx(1e4 * wide.hartree_error, rel=1e-6)


def test_negative_weights_leave_the_radial_distribution_alone():
    grid = dft.Grids(gto.M(atom="He", verbose=0)).build()
    assert grid.weights.min() < 0
    values = 2 * np.pi**-1.5 * np.exp(-np.square(grid.coords).sum(axis=1))
    density = Density.from_points(grid.coords, grid.weights, values)
    assert density.masses @ np.square(density.points).sum(axis=1) ** 3 == pytest.approx(26.25, 1e-6)
