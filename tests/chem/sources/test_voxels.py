"""Cut, periodic and rescaled cubes of Gaussian charges, whose Hartree energy is known."""

from itertools import product

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from scipy.special import erf

from torch_mcot.chem.density.grids import UniformGrid
from torch_mcot.chem.sources.cube import write_cube
from torch_mcot.chem.sources.load import load_density

CUBIC = 11 * np.eye(3)
SKEWED = np.array([[12, 0, 0], [6, 10.5, 0], [-3, 4, 10.5]])
BENT = np.array([[0, 0, 0], [1.6, 0.3, 0], [-0.7, -1.4, 0.5]])
PER_CUBIC_ANGSTROM = 0.529177211**-3


def pairs(points, centres, width=1.0):
    """Two electrons around each centre."""
    return (2 * np.exp(-cdist(points, centres, "sqeuclidean") / width**2)).sum(1) / (
        np.pi**1.5 * width**3
    )


def hartree(centres):
    distances = cdist(centres, centres) + 1e-12
    return 2 * (erf(distances / np.sqrt(2)) / distances).sum()


@pytest.fixture
def load(tmp_path):
    def write_and_load(grid, values, nuclei, element=2, **options):
        write_cube(tmp_path / "a.cube", grid, values, nuclei, np.full(len(nuclei), element))
        return load_density(tmp_path / "a.cube", **options)

    return write_and_load


def periodic(cell, centres, points=28, closed=False):
    grid = UniformGrid(np.zeros(3), cell / points, (points + closed,) * 3)
    images = (np.array(list(product(range(-2, 3), repeat=3))) @ cell)[:, None] + centres
    return grid, pairs(grid.points(), images.reshape(-1, 3))


CELLS = {
    "atom at the corner": (CUBIC, BENT[:1]),
    "bond through a face": (CUBIC, np.array([[5, 5, 1.1], [5, 5, -1.5]])),
    "long bond through a face": (1.2 * CUBIC, np.array([[5, 5, 1.7], [5, 5, -2.2]])),
    "tail through a face": (CUBIC, BENT[:1] + np.array([5, 5, 1.9])),
    "skewed": (SKEWED, BENT),
    "no empty plane": (CUBIC, np.outer(np.arange(-3, 4), [1.3, 0.9, 0.0])),
    "atoms listed in another cell": (CUBIC, BENT[:1] - 5.5),
}


@pytest.mark.parametrize("form", CELLS)
def test_a_wrapped_molecule_is_made_whole(load, form):
    cell, centres = CELLS[form]
    listed = centres if "listed" in form else centres @ np.linalg.inv(cell) % 1 @ cell
    density = load(*periodic(cell, centres), listed)
    assert density.hartree == pytest.approx(hartree(centres), rel=1e-4)
    np.testing.assert_allclose(pdist(density.nuclei), pdist(centres), atol=1e-4)
    middle = density.masses @ density.points / density.num_electrons
    np.testing.assert_allclose(middle, density.nuclei.mean(axis=0), atol=1e-3)
    assert "periodic" in density.notes[0]


def test_a_cell_without_atoms_or_with_its_faces_twice(load):
    assert load(*periodic(SKEWED, BENT), BENT[:0]).hartree == pytest.approx(hartree(BENT), rel=1e-4)
    for centres in (BENT, BENT[:1]):
        density = load(*periodic(CUBIC, centres, closed=True), centres)
        assert density.hartree == pytest.approx(hartree(centres), rel=1e-4)


@pytest.mark.parametrize(
    ("lengths", "centre"), [((4, 4, 4), 0.0), ((3, 10, 10), 0.0), ((3, 3, 10), 1.5)]
)
def test_crystals_chains_and_sheets_are_refused(load, lengths, centre):
    centres = np.full((1, 3), centre)
    with pytest.raises(ValueError, match=r"periodic cell.*Extended systems"):
        load(*periodic(np.diag(lengths), centres, points=20), centres)


def test_distant_fragments_in_a_tight_box_are_not_taken_for_a_cell(load):
    centres = np.array([[0, 0, 0], [0, 0, 12.0]])
    grid = UniformGrid.around(centres, spacing=0.3, margin=2.1)
    density = load(grid, pairs(grid.points(), centres), centres)
    assert pdist(density.nuclei) == pytest.approx(12)
    assert "box cuts the density" in density.notes[0]


def test_a_box_that_cuts_off_an_electron_does_not_make_a_cation(load):
    grid = UniformGrid.around(BENT[:1], spacing=0.3, margin=3)
    values = 5 * pairs(grid.points(), BENT[:1], width=2.1)
    assert values.sum() * grid.voxel_volume == pytest.approx(9, abs=0.1)
    with pytest.raises(ValueError, match=r"box cuts the density.*wider margin"):
        load(grid, values, BENT[:1], element=20)


@pytest.mark.parametrize(
    ("atoms", "listed", "element"), [(1, 1, 2), (2, 2, 2), (3, 3, 2), (1, 1, 20), (2, 0, 2)]
)
def test_values_per_cubic_angstrom(load, atoms, listed, element):
    centres = BENT[:atoms]
    grid = UniformGrid.around(centres, spacing=0.4, margin=4)
    values = PER_CUBIC_ANGSTROM * pairs(grid.points(), centres)
    density = load(grid, values, centres[:listed], element)
    assert density.hartree == pytest.approx(hartree(centres), rel=1e-5)
    assert "per cubic angstrom" in density.notes[0]


def test_lengths_that_look_like_angstrom_are_noted(load):
    grid = UniformGrid.around(BENT, spacing=0.4, margin=4)
    for scale in (1, 0.529):
        density = load(grid, pairs(grid.points(), scale * BENT), scale * BENT)
        assert any("If they are in angstrom" in note for note in density.notes) == (scale < 1)
