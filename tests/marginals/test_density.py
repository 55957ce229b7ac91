"""`Density` in one to three dimensions, against closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import torch_mcot as mcot
from torch_mcot.marginals import Density
from torch_mcot.marginals.integration import cells

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def less_work(monkeypatch):
    monkeypatch.setattr(cells, "_MOST_VALUES", {2: 2**20, 3: 2**22})


def radius(x):
    return (x - 0.1).norm(dim=1)


# The function, the dimension, the box's half-width, the law of `radius`, and the accuracy.
RADIAL = {
    "kink": (lambda x: (1 - radius(x)).relu(), 1, 2, stats.beta(1, 2), 1e-12),
    "disc": (lambda x: radius(x) < 1, 2, 1.3, stats.beta(2, 1), 1e-5),
    "cone": (lambda x: (1 - radius(x)).relu(), 2, 1.2, stats.beta(2, 2), 1e-7),
    "pole": (lambda x: (-radius(x)).exp() / radius(x), 2, 40, stats.expon(), 1e-9),
    "peak": (lambda x: (-radius(x).square() / 2).exp(), 2, 400, stats.chi(2), 1e-9),
    "cusp": (lambda x: (-radius(x)).exp(), 3, 40, stats.gamma(3), 1e-8),
}


@pytest.mark.parametrize("name", RADIAL)
def test_moments_and_draws(name):
    function, dim, half, distances, accuracy = RADIAL[name]
    law = Density(function, [-half] * dim, [half] * dim)
    points, weights = law.quadrature(4, range(dim))
    assert weights.min() >= 0
    for order in (2, 4):
        assert weights @ radius(points) ** order == pytest.approx(distances.moment(order), accuracy)
    np.testing.assert_allclose(law.mean_and_std()[0], 0.1, atol=accuracy * distances.std())
    draws = law.sample(20_000, torch.Generator().manual_seed(0))
    assert (function(draws) > 0).all() and stats.kstest(radius(draws), distances.cdf).pvalue > 1e-3


def test_errors_along_a_diagonal_do_not_add_up():
    mean, covariance = Density(lambda x: x.sum(1) < 1, [0, 0], [1, 1]).mean_and_covariance()
    np.testing.assert_allclose(mean, 1 / 3, rtol=1e-5)
    np.testing.assert_allclose(covariance, np.array([[2, -1], [-1, 2]]) / 36, rtol=1e-5)


def test_poles_at_the_ends_of_an_interval():
    law = Density(lambda x: (x * (1 - x)).rsqrt()[:, 0], 0, 1)
    assert law.mean_and_std()[1] == pytest.approx(8**-0.5, rel=1e-9)
    assert law.quantile(torch.tensor(0.25)) == pytest.approx(math.sin(math.pi / 8) ** 2, rel=1e-9)


def test_it_says_when_there_are_too_many_edges():
    with pytest.warns(mcot.ConvergenceWarning, match="accurate to only about"):
        Density(lambda x: (60 * radius(x) ** 2).sin() > 0, [0, 0], [1, 1])


def test_it_tells_of_gradients():
    rate = torch.tensor(1.0, requires_grad=True)
    assert Density(lambda x: (-rate * x[:, 0]).exp(), 0, 1).requires_grad


@pytest.mark.parametrize(
    ("function", "dim", "message"),
    [
        (lambda x: x[:, 0] - 0.5, 2, "not negative"),
        (lambda x: x, 2, "one value for each point"),
        (lambda x: 0 * x[:, 0], 2, "zero wherever"),
        (lambda x: radius(x) ** -3, 2, "integral is infinite"),
        (lambda x: 1 / x[:, 0], 1, "infinite"),
        (radius, 4, "1 to 3 dimensions"),
    ],
)
def test_bad_densities_are_refused(function, dim, message):
    with pytest.raises(ValueError, match=message):
        Density(function, [0] * dim, [1] * dim)
