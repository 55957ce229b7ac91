"""The Hartree energy of two electrons on grids of every kind, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from model_densities import gauss, midpoints, normalised, product, radial, spheres
from scipy.spatial.transform import Rotation
from scipy.special import elliprf, erf

from torch_mcot.chem import Density

BALL = radial(lambda r: 1.0 * (r < 1))
SIDE = gauss(16, -1, 1)


def ellipsoid(*deviations):
    """A Gaussian, and its U."""
    energy = 2 * elliprf(*np.square(deviations)) / np.pi**0.5
    return (lambda points: np.exp(-np.square(points / deviations).sum(1) / 2)), energy


def two_lumps(points):
    return sum(np.exp(-np.square(points - [0, 0, z]).sum(1)) for z in (-1.5, 1.5))


def random_grid(count):
    points = np.random.default_rng(0).normal(size=(count, 3))
    return points, (2 * np.pi) ** 1.5 * np.exp(np.square(points).sum(1) / 2) / count


CASES = {
    "singular centre": (spheres(gauss(100, 0, 1)), radial(lambda r: r**-2), 4, 2e-4),
    "edge at the end": (spheres(gauss(60, 0, 1)), BALL, 2.4, 1e-5),
    "midpoint rule": (spheres(midpoints(30, 0, 1)), BALL, 2.4, 2e-3),
    "edge between spheres": (spheres(midpoints(50, 0, 1.5)), BALL, 2.4, 0.05),
    "edge between voxels": (product(*[midpoints(26, -1.287, 1.313)] * 3), BALL, 2.4, 0.015),
    "flat, on spheres": (spheres(gauss(40, 0, 6), 29), *ellipsoid(1, 1, 0.3), 1e-3),
    "two lumps on spheres": (
        spheres(gauss(40, 0, 7), 23),
        two_lumps,
        (2 / np.pi) ** 0.5 + erf(3 / 2**0.5) / 3,
        1e-3,
    ),
    "very flat": (
        product(gauss(24, -5, 5), gauss(24, -5, 5), gauss(20, -0.25, 0.25)),
        *ellipsoid(1, 1, 0.05),
        0.25,
    ),
    "cube": (product(SIDE, SIDE, SIDE), lambda points: np.ones(len(points)), 1.8823126, 0.02),
    "random points": (random_grid(4000), *ellipsoid(0.8, 0.7, 0.6), 0.06),
}


@pytest.mark.parametrize("name", CASES)
def test_the_estimate_covers_the_error(name):
    grid, function, exact, most = CASES[name]
    density = normalised(grid, function)
    assert abs(density.hartree - exact) < density.hartree_error < most * exact


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-2, 3), st.integers(12, 80), st.sampled_from([gauss, midpoints]))
def test_powers_of_the_radius_about_any_centre(power, count, rule):
    points, weights = spheres(rule(count, 0, 1))
    values = np.linalg.norm(points, axis=1) ** power
    density = Density.from_points(
        np.add(points, [3, -1, 2]), weights, 2 * values / (weights @ values)
    )
    assert abs(density.hartree - 4 * (power + 3) / (2 * power + 5)) < density.hartree_error


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("sizes", "place"), [((1, 1, 0), "in a plane"), ((1, 0, 0), "on a line")])
def test_a_flat_density_is_refused_in_any_orientation(sizes, place, dtype):
    points, weights = product(*(gauss(30, -4, 4) if size else ([0.0], [1.0]) for size in sizes))
    values = np.exp(-np.square(points).sum(1))
    moved = (Rotation.from_rotvec([0.3, -1, 0.5]).apply(points) + 5).astype(dtype)
    with pytest.raises(ValueError, match=f"lie {place}.*three dimensions"):
        Density.from_points(moved, weights, 2 * values / (weights @ values))


def test_a_density_on_one_sphere_is_refused():
    with pytest.raises(ValueError, match="lie on one sphere"):
        normalised(spheres((np.ones(1), np.ones(1)), 23), lambda points: 2 + points[:, 0])


@pytest.mark.parametrize("height", [0.01, 0.1, 12])
def test_flat_and_long_voxels(height):
    side = midpoints(25, -6, 6)
    function, exact = ellipsoid(1, 1, height)
    density = normalised(product(side, side, midpoints(25, -6 * height, 6 * height)), function)
    assert abs(density.hartree - exact) < density.hartree_error < 1e-3 * exact
