"""Densities far from the size of a light atom, against the exact solution for two electrons."""

import dataclasses
import warnings

import numpy as np
import pytest
from pyscf import dft, gto
from scipy.integrate import cumulative_simpson

import torch_mcot as mcot
from torch_mcot._support import memory
from torch_mcot.chem import Density, calculation, sce
from torch_mcot.chem.accuracy import Accuracy
from torch_mcot.chem.density.electrons import Atoms
from torch_mcot.chem.density.grids import UniformGrid
from torch_mcot.chem.estimate import Estimate
from torch_mcot.chem.shells.centres import require_room
from torch_mcot.chem.sources.cube import parse_cube
from torch_mcot.chem.sources.load import load_density
from torch_mcot.chem.symmetry.detection import trivial_group

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(valence-only|net charge|renormalised|atoms were|cusps)"
)

RADII = np.geomspace(1e-5, 100, 20001)
GAUSSIAN_VEE = 0.44415165


def charge_inside(values):
    return cumulative_simpson(4 * np.pi * RADII**2 * values, x=RADII, initial=0)


def exact_vee(values):
    """Of a spherical pair: the partner is opposite, with the complementary charge inside."""
    inside = charge_inside(values)
    radii = np.interp((np.arange(400_000) + 0.5) / 400_000 * inside[-1], inside, RADII)
    return np.mean(1 / (radii + radii[::-1]))


def gaussian(r):
    return np.exp(-(r**2))


def hollow(r):
    return np.exp(-8 * (r - 2) ** 2)


def trap(profile, scale, spacing=None, **options):
    """Two electrons, on PySCF's default grid for helium or on a uniform one, all times `scale`."""
    if spacing:
        points = UniformGrid.around([0.03, 0.05, 0.07], spacing=spacing, margin=4.5).points()
        weights = spacing**3
    else:
        grid = dft.Grids(gto.M(atom="He", verbose=0)).build()
        points, weights = grid.coords, grid.weights
    values = 2 * profile(np.linalg.norm(points, axis=1)) / charge_inside(profile(RADII))[-1]
    return Density.from_points(scale * points, scale**3 * weights, values / scale**3, **options)


def molecule(atoms, basis, **options):
    return gto.M(atom=atoms, basis=basis, unit="bohr", verbose=0, **options)


@pytest.fixture(scope="module")
def traps():
    return {scale: sce(trap(gaussian, scale), accuracy="fast") for scale in (0.01, 100)}


def test_a_scaled_density_gives_scaled_results(traps):
    narrow, wide = traps.values()
    assert abs(100 * wide.vee - GAUSSIAN_VEE) < min(2e-5, 100 * wide.error_estimate)
    assert narrow.vee == pytest.approx(1e4 * wide.vee, rel=2e-6)
    assert narrow.hartree == pytest.approx(1e4 * wide.hartree, rel=1e-9)
    points = np.outer([0, 0.5, 1, 2, 3, 10], [0.6, 0, 0.8])
    np.testing.assert_allclose(
        narrow.potential(points / 100), 1e4 * wide.potential(100 * points), rtol=5e-3
    )


def test_the_default_cube_fits_the_density(traps, tmp_path):
    for scale, result in traps.items():
        result.write_cube(tmp_path / "v.cube")
        written = parse_cube((tmp_path / "v.cube").read_text())
        assert 2.5 < np.abs(written.grid.points()).max() / scale < 4
        assert 40 < min(written.grid.shape) < 70


@pytest.mark.parametrize(
    ("profile", "scale", "spacing", "options"),
    [
        (hollow, 50, None, {}),
        (hollow, 0.02, 0.25, {}),
        (gaussian, 100, 0.4, {"nuclei": [[0, 0, 0]], "atomic_numbers": [2]}),
    ],
)
def test_traps_from_points(profile, scale, spacing, options):
    result = sce(trap(profile, scale, spacing, **options), accuracy="fast")
    error = abs(result.vee - exact_vee(profile(RADII)) / scale)
    assert result.converged and error < min(result.error_estimate, 1e-4 * result.vee)


def test_the_grids_part_of_the_estimate_covers_what_voxels_do_to_vee():
    result = sce(trap(gaussian, 1, 0.5), accuracy="fast")
    group = trivial_group(result.density.nuclei)
    estimate = Estimate.of(result.density, result.ladder, Accuracy.of("fast"), group)
    assert 5e-5 < abs(result.vee - GAUSSIAN_VEE) < estimate.grid


def test_a_hollow_density_has_one_centre_and_its_hartree_energy():
    density, values = trap(hollow, 50), hollow(RADII)
    inside = charge_inside(values)
    exact = np.trapezoid(16 * np.pi * RADII * values * inside, RADII) / inside[-1] ** 2 / 50
    np.testing.assert_allclose(density.nuclei, [[0, 0, 0]], atol=1e-6)
    assert abs(density.hartree - exact) < density.hartree_error < 3e-4 * exact


@pytest.mark.parametrize("scale", [0.01, 100])
def test_a_basis_of_any_width(scale):
    result = sce(molecule("He", [[0, [0.5 / scale**2, 1]]]), [[2.0]], accuracy="fast")
    assert abs(result.vee - GAUSSIAN_VEE / scale) < min(result.error_estimate, 2e-5 / scale)


@pytest.mark.parametrize(
    ("atom", "basis", "options"),
    [
        ("Mg", "lanl2dz", {"ecp": "lanl2dz"}),
        ("H", [[0, [0.004 * 3**n, 1]] for n in range(8)], {"charge": -1}),
    ],
)
def test_a_large_core_and_a_diffuse_anion(atom, basis, options):
    field = molecule(atom, basis, **options).RKS(xc="lda,vwn").run()
    orbitals = field.mol.eval_gto("GTOval", np.outer(RADII, [0, 0, 1]))
    exact = exact_vee(dft.numint.eval_rho(field.mol, orbitals, field.make_rdm1()))
    result = sce(field)
    assert result.converged and abs(result.vee - exact) < min(result.error_estimate, 2e-6)


def test_a_heavy_atom_with_a_hollow_core():
    field = molecule("Ba", "def2-svp", ecp="def2-svp").RHF().run()
    result = sce(field, accuracy="fast")
    assert result.converged and result.error_estimate < 0.02
    assert result.vee < field.energy_elec()[1] and 1.2 < result.lieb_oxford_ratio < 1.45


def test_a_molecule_of_large_cores_is_the_molecule_of_its_density():
    field = molecule("Na 0 0 0; Na 0 0 5.8", "lanl2dz", ecp="lanl2dz").RHF().run()
    density = load_density(field, grid_level=3)
    shrunk = dataclasses.replace(
        density,
        points=density.points / 4,
        nuclei=density.nuclei / 4,
        hartree=4 * density.hartree,
        atomic_numbers=np.ones(2, dtype=int),
        core_electrons=np.zeros(2, dtype=int),
    )
    large, small = (sce(each, accuracy="fast") for each in (density, shrunk))
    assert large.converged and large.vee == pytest.approx(small.vee / 4, rel=1e-4)


def test_a_hydride_is_converged_at_fast_accuracy():
    field = molecule("Be 0 0 0; H 0 0 2.5; H 0 0 -2.5", "cc-pvdz").RHF().run()
    result = sce(field, accuracy="fast")
    assert result.converged and abs(result.vee - 6.1656) < result.error_estimate < 3e-3


def test_a_coarse_grid_is_not_converged():
    density = trap(lambda r: np.exp(-4 * r), 100, 0.55, num_electrons=2)
    with pytest.warns(mcot.ConvergenceWarning, match="density's grid. Give .* finer"):
        result = sce(density, accuracy="fast")
    assert not result.converged and all(each.converged for each in result.ladder)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ((3, 1, 1, 0), "part, 3, is the rise.*tight or a number"),
        ((1, 1, 0, 3), "part, 3, is from a symmetry"),
        ((1, 3, 1, 0), r"part, 3, is the duality gap of the last solve\. Try another seed"),
    ],
)
def test_the_warning_names_the_largest_part(parts, message):
    with pytest.warns(mcot.ConvergenceWarning, match=message):
        Estimate(*parts, target=4.9, tolerated=4.9).warn_unless_acceptable()
    with warnings.catch_warnings(action="error"):
        Estimate(*parts, target=5.1, tolerated=5.1).warn_unless_acceptable()


def carbons(count):
    return Atoms(3.0 * np.outer(range(count), [0, 0, 1]), np.full(count, 6), np.zeros(count, int))


def test_a_molecule_too_large_is_refused_before_its_ladder_is_built(monkeypatch):
    atoms = carbons(20_000)
    density = dataclasses.replace(
        trap(gaussian, 1),
        nuclei=atoms.positions,
        atomic_numbers=atoms.numbers,
        core_electrons=atoms.cores,
        num_electrons=120_000,
    )
    monkeypatch.setattr(calculation, "Ladder", None)
    with pytest.raises(ValueError, match=r"20,000 atoms .* GB"):
        sce(density)
    with pytest.raises(ValueError, match=r"GB\. Use a smaller molecule"):
        sce(density, accuracy="fast")


def test_the_size_is_foreseen_from_the_atoms(monkeypatch):
    asked = []
    monkeypatch.setattr(memory, "require", lambda numbers, *_: asked.append(numbers))
    # Benzene without its symmetry has about 1,000 test functions on its second rung.
    require_room(Atoms(np.zeros((12, 3)), np.repeat([6, 1], 6), np.zeros(12, int)), 42)
    assert 8 * 1000**2 < asked[0] < 12 * 1000**2
