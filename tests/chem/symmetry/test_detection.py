"""Densities of Gaussian lumps, whose point groups are in every textbook."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import gto
from scipy.spatial.transform import Rotation

from torch_mcot.chem.law import ElectronLaw
from torch_mcot.chem.shells.centres import atom_widths
from torch_mcot.chem.sources.gaussians import GaussianDensity
from torch_mcot.chem.symmetry.detection import find_group
from torch_mcot.chem.symmetry.invariants import Invariants, MultipoleShell
from torch_mcot.constraints.layout import Measure

pytestmark = pytest.mark.filterwarnings("ignore:.*net charge")


def ring(count, radius, height=0.0, turn=0.0):
    angles = 2 * np.pi * (np.arange(count) + turn) / count
    return [(radius * np.cos(a), radius * np.sin(a), height) for a in angles]


SHAPES = {
    "Kh": [(0, 0, 0)],
    "Dooh": [(0, 0, 0), (0, 0, 2)],
    "Coov": [(0, 0, 0), (0, 0, 2), (0, 0, 5)],
    "C2v": [(0, 0, 0), *ring(2, 1.4, 1.1)],
    "C3v": [(0, 0, 0), *ring(3, 1.8, 0.7)],
    "Td": ring(2, 2**0.5, 1) + ring(2, 2**0.5, -1, 0.5),
    "D2d": ring(2, 1.4, 1.5) + ring(2, 1.4, -1.5, 0.5),
    "D2": ring(2, 1.4, 1.5) + ring(2, 1.4, -1.5, 0.3),
    "D5h": ring(5, 2),
    "C2h": ring(2, 1.2) + ring(2, 2.8, 0, 0.2),
    "Cs": [(0, 0, 0), (2, 0, 0), (-1, 2.5, 0)],
    "C1": [(0, 0, 0), (2, 0, 0), (-1, 2.5, 0), (0.3, 0.2, 1.7)],
}


def lumps(places, occupations=None, order=0):
    """A pair of electrons at each place, in one shell of that `order`."""
    atoms = [("He", tuple(place)) for place in places]
    molecule = gto.M(atom=atoms, basis=[[order, [0.9, 1]]], unit="bohr", verbose=0)
    matrix = np.diag(np.ones(molecule.nao) if occupations is None else occupations)
    count, charges = molecule.nelectron, molecule.atom_charges()
    gaussians = GaussianDensity(molecule, matrix * count / matrix.trace(), charges, charges, count)
    return gaussians.integrate(3, None)


def group_of(density):
    return find_group(ElectronLaw(density), atom_widths(density))


def moved(places, seed):
    return Rotation.random(rng=seed).apply(places) + np.random.default_rng(seed).normal(0, 20, 3)


@pytest.mark.parametrize("name", SHAPES)
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6))
def test_the_group_is_found_in_any_frame(name, seed):
    assert group_of(lumps(moved(SHAPES[name], seed))).name == name


def test_coordinates_may_be_rounded():
    assert group_of(lumps(moved(SHAPES["C3v"], 1).round(3))).name == "C3v"


@pytest.mark.parametrize(
    ("shape", "occupations", "order", "name"),
    [
        ("Dooh", [1, 1.001], 0, "Coov"),
        ("C2v", [1, 1, 1.001], 0, "Cs"),
        ("Td", [1, 1, 1, 1.001], 0, "C3v"),
        ("Kh", [1, 1, 1.01], 1, "Dooh"),
        ("Kh", [0.5, 1, 1.5], 1, "D2h"),
        ("Coov", [1.01, 1, 1] * 3, 1, "C2v"),
    ],
)
def test_a_density_that_breaks_the_symmetry_of_its_nuclei(shape, occupations, order, name):
    assert group_of(lumps(SHAPES[shape], occupations, order)).name == name


def test_a_ring_of_eight_lumps_about_one_centre_is_not_axial():
    occupations = np.eye(9)[8]  # The square of the harmonic with l = m = 4.
    assert group_of(lumps(SHAPES["Kh"], occupations, 4)).order < np.inf


@pytest.mark.parametrize("name", ["Dooh", "C3v", "Td", "C2h"])
def test_symmetric_functions_stand_for_all(name):
    group = group_of(lumps(moved(SHAPES[name], 0)))
    shells = [
        MultipoleShell(orbit, 1.1, order, 1)
        for orbit in range(len(group.orbits))
        for order in range(4)
        if len(group.invariants(orbit, order))
    ]
    basis, generator = Invariants(group, shells), torch.Generator().manual_seed(0)
    positions = torch.randn(5, 2, 3, generator=generator, dtype=torch.float64)
    positions += torch.from_numpy(group.centre)
    plan = Measure(positions, positions.new_full((5,), 0.2))
    whole = group.unfold(plan, 3, seed=0)

    def moments(functions, measure):
        return measure.weights @ functions(measure.positions).mean(1)

    def repulsion(measure):
        return measure.weights @ measure.positions.diff(dim=1).norm(dim=2)[:, 0].reciprocal()

    assert basis.num_functions < basis.whole.num_functions
    torch.testing.assert_close(moments(basis.whole, whole), basis.expand(moments(basis, plan)))
    torch.testing.assert_close(repulsion(whole), repulsion(plan))

    points = positions.flatten(0, 1)
    slopes = torch.func.vmap(torch.func.jacrev(basis))(points)
    coefficients = torch.randn(basis.num_functions, generator=generator, dtype=torch.float64)
    torch.testing.assert_close(basis.values(points), basis(points))
    torch.testing.assert_close(basis.jacobian(points, points * 0 + 1), slopes.permute(1, 2, 0))
    torch.testing.assert_close(basis.potential(points, coefficients)[1], coefficients @ slopes)
    squares = basis.potential(points, coefficients, squared=True)
    torch.testing.assert_close(squares[0], basis(points).square() @ coefficients)
