"""Densities that end abruptly, against the exact solution for two electrons."""

import pickle

import numpy as np
import pytest
import torch
from model_densities import exact_pair, gauss, midpoints, normalised, product, radial, spheres

from torch_mcot.bases import Basis
from torch_mcot.chem import sce

pytestmark = pytest.mark.filterwarnings("ignore:.*(atoms were|cusps)")


def droplet(num_spheres, count=2):
    return normalised(spheres(gauss(num_spheres, 0, 1)), radial(np.ones_like), count)


@pytest.fixture(scope="module")
def pair():
    return sce(droplet(100), accuracy="tight")


def assert_covered(result, profile, inner=0.0):
    vee, w_prime_inf = exact_pair(profile, inner)
    assert result.converged and abs(result.vee - vee) < result.error_estimate
    assert abs(result.w_prime_inf - w_prime_inf) < result.w_prime_error_estimate < 0.2 * w_prime_inf


def test_a_droplet_converges_tightly(pair):
    assert_covered(pair, np.ones_like)
    assert pair.error_estimate < pair.accuracy and pair.w_prime_error_estimate < 0.03


def test_a_droplets_potential_has_the_force_of_the_partner(pair):
    points = torch.tensor(np.outer([0.4, 0.6, 0.8, 0.9], [0.6, 0, 0.8]), requires_grad=True)
    (gradient,) = torch.autograd.grad(
        pickle.loads(pickle.dumps(pair)).potential(points).sum(), points
    )
    radii = points.detach().norm(dim=1)
    exact = (radii + (1 - radii**3) ** (1 / 3)) ** -2
    torch.testing.assert_close(gradient.norm(dim=1), exact, rtol=0.01, atol=0)


def test_the_splines_derivatives_are_those_of_their_values(pair):
    basis, generator = pair.ladder[0].basis, torch.Generator().manual_seed(0)
    points, factors = torch.rand(2, 30, 3, generator=generator, dtype=torch.float64)
    coefficients = torch.linspace(-1, 2, basis.num_functions, dtype=torch.float64)
    torch.testing.assert_close(
        basis.jacobian(points, factors), Basis.jacobian(basis, points, factors)
    )
    for squared in False, True:
        arguments = points, coefficients, squared
        torch.testing.assert_close(basis.potential(*arguments), Basis.potential(basis, *arguments))


@pytest.mark.parametrize(
    ("profile", "inner", "num_spheres"),
    [(np.ones_like, 0.5, 60), (np.reciprocal, 0, 60), (np.ones_like, 0, 25)],
    ids=["hollow", "singular", "too coarse for splines"],
)
def test_other_spheres(profile, inner, num_spheres):
    density = normalised(spheres(gauss(num_spheres, inner, 1)), radial(profile))
    assert_covered(sce(density), profile, inner)


def test_a_droplet_on_voxels():
    grid = product(*[midpoints(30, -1.2, 1.2)] * 3)
    assert_covered(
        sce(normalised(grid, radial(lambda r: 1.0 * (r < 1))), accuracy="fast"), np.ones_like
    )


def test_a_droplet_of_five_converges():
    result = sce(droplet(100, 5))
    assert result.converged and result.error_estimate < result.accuracy
