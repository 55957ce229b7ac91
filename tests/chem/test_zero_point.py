"""The values are those of Gori-Giorgi, Vignale and Seidl (2009), and of the tables of SCE1."""

import numpy as np
import pytest
from pyscf import dft, gto

from torch_mcot.chem import Density, sce, zero_point

pytestmark = pytest.mark.filterwarnings("ignore:.*(atoms were|cusps)")


@pytest.mark.parametrize(
    ("atom", "spin", "expected"),
    [("He", 0, 0.6208), ("Li", 1, 1.38), ("Be", 0, 2.59), ("Ne", 0, 22)],
)
def test_atoms(atom, spin, expected):
    result = sce(
        gto.M(atom=atom, basis="cc-pvtz", spin=spin, verbose=0).HF().run(), accuracy="fast"
    )
    assert result.w_prime_inf == pytest.approx(expected, rel=0.01)
    assert 0 < result.w_prime_error_estimate < 0.02 * expected


@pytest.mark.parametrize(
    ("omega", "polynomial", "w_inf", "w_prime_inf"),
    [(0.5, [1 / 2, 1], -0.743153, 0.208057), (0.1, [1 / 20, 1 / 2, 1], -0.304219, 0.054142)],
)
def test_hookes_atoms(omega, polynomial, w_inf, w_prime_inf):
    """Taut's (1993) wavefunctions: Gaussians, times a polynomial in the electrons' distance u."""
    grid = dft.Grids(gto.M(atom="He", verbose=0)).set(atom_grid=(150, 50), prune=None).build()
    points, weights = grid.coords / omega**0.5, grid.weights / omega**1.5
    r, u = np.linalg.norm(points, axis=1)[:, None], np.linspace(0, 12, 300) / omega**0.5
    shells = np.exp(-omega * (r - u) ** 2) * -np.expm1(-4 * omega * r * u) / r
    values = np.exp(-omega * r[:, 0] ** 2) * (shells @ (u * np.polyval(polynomial, u) ** 2))
    result = sce(Density.from_points(points, weights, 2 * values / (weights @ values)))
    assert result.w_inf == pytest.approx(w_inf, abs=2e-5)
    assert result.w_prime_inf == pytest.approx(w_prime_inf, rel=2e-3)


@pytest.mark.parametrize(("top", "expected"), [(13.53, 13.53), (13.94, 13.54)])
def test_a_rung_that_leaps_away_counts_only_in_the_estimate(top, expected, monkeypatch):
    monkeypatch.setattr(zero_point, "frequencies", lambda value: (value, 0.0))
    found = zero_point.ZeroPoint.of([13.56, 13.54, top], 2e-5)
    assert found.value == expected and found.error > abs(top - 13.54)
