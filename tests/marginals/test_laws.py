import math

import numpy as np
import pytest
import torch
from common import randn
from scipy import integrate, stats

import torch_mcot as mcot
from torch_mcot.marginals import (
    PRESETS,
    Density1D,
    Gaussian,
    GaussianMixture,
    Samples,
    UniformBall,
    UniformBox,
    preset,
)

LAWS = {name: preset(name) for name in PRESETS} | {
    "box-2d": UniformBox([0, -3], [1, 5]),
    "ball-5d": UniformBall(torch.arange(5), 2),
    "ball-1d": UniformBall(3, 2),
    "mixture-1d": GaussianMixture([[-2], [3]], [[[1]], [[0.25]]], [3, 1]),
    "samples": Samples(randn(50, 2), torch.arange(50)),
}


@pytest.mark.parametrize("name", LAWS)
def test_samples_agree_with_the_quadrature(name):
    law = LAWS[name]
    center, scale = law.mean_and_std()

    def features(x):
        u = (x - center) / scale
        return torch.cat([u, u**2, u**3, u * u.roll(1, 1), (u * u.roll(1, 1)) ** 2], dim=1)

    points, weights = law.quadrature(4, range(law.dim))
    generator = torch.Generator().manual_seed(0)
    for draws in law.sample(40_000, generator), law.sample_configurations(8000, 5, generator):
        values = features(draws.reshape(-1, law.dim))
        assert ((values.mean(0) - weights @ features(points)).abs() < 5 * values.std(0) / 200).all()


def test_gaussian_moments_follow_isserlis():
    covariance = torch.tensor([[1, 0.5, 0.75], [0.5, 2, 1.5], [0.75, 1.5, 3]])
    points, weights = Gaussian([0, 0, 0], covariance).quadrature(4, [2, 1])
    assert weights @ points.prod(1) ** 2 == pytest.approx(3 * 2 + 2 * 1.5**2, rel=1e-13)


@pytest.mark.parametrize("dim", [2, 3, 10])
def test_ball_moments_have_their_closed_form(dim):
    points, weights = UniformBall(torch.zeros(dim)).quadrature(6, [0, 1])
    expected = 3 / ((dim + 2) * (dim + 4) * (dim + 6))
    assert weights @ (points[:, 0] ** 4 * points[:, 1] ** 2) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    "density",
    [
        lambda x: (x - 0.3).abs(),
        lambda x: torch.where(x < 0.12345, 1.0, 3.0).double(),
        lambda x: (x.abs() > 0.500001) * x**2,
        lambda x: (1 - x**2).sqrt(),
    ],
)
def test_a_density_with_kinks_and_jumps_has_exact_moments(density):
    def moment(power):
        function = lambda x: float(density(torch.tensor(x, dtype=torch.float64))) * x**power  # noqa: E731
        breaks = [-0.500001, 0.12345, 0.3, 0.500001]
        return integrate.quad(function, -1, 1, points=breaks, epsabs=1e-13, epsrel=1e-13)[0]

    points, weights = Density1D(density, -1, 1).quadrature(8, [0])
    assert weights @ points[:, 0] ** 8 == pytest.approx(moment(8) / moment(0), rel=1e-11)


def test_quantiles_invert_the_distribution_function():
    levels = torch.linspace(0.001, 0.999, 50, dtype=torch.float64)
    beta = Density1D(lambda x: x * (1 - x) ** 4, 0, 1)
    np.testing.assert_allclose(beta.quantile(levels), stats.beta(2, 5).ppf(levels), rtol=1e-11)
    x = LAWS["mixture-1d"].quantile(levels)
    reached = 0.75 * stats.norm(-2, 1).cdf(x) + 0.25 * stats.norm(3, 0.5).cdf(x)
    np.testing.assert_allclose(reached, levels, rtol=1e-11)


def test_integrals_of_other_functions_converge_or_warn():
    law = Gaussian([0, 0])
    integral = law.integrate(lambda points, weights: weights @ points.sum(1).cos())
    assert integral == pytest.approx(math.exp(-1), rel=1e-12)
    with pytest.warns(mcot.ConvergenceWarning, match="accurate to only"):
        rough = Gaussian(torch.zeros(30)).integrate(lambda x, weights: weights @ x[:, 0].cos())
    assert rough == pytest.approx(math.exp(-0.5), rel=1e-2)


def test_float32_weights_are_renormalised():
    law = Samples(randn(7), torch.full((7,), 1 / 7, dtype=torch.float32))
    assert law.weights.sum() == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Gaussian([0, 0], [[1, 2], [2, 1]]), "not positive definite"),
        (lambda: Gaussian([0, 0], [[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: Gaussian([0, 0], torch.eye(3)), "must have shape"),
        (lambda: Gaussian([0, math.nan]), r"NaN or infinity at index \[1\]"),
        (lambda: GaussianMixture([[0], [1]], weights=[1, -1]), "must not be negative"),
        (lambda: UniformBox([0, 1], [1, 1]), "low must be below high"),
        (lambda: UniformBall([0], -1), "radius"),
        (lambda: Samples(randn(4, 2), [0, 0, 0, 0]), "all zero"),
        (lambda: Samples(randn(4, 2, 2)), r"shape \(P, d\)"),
        (lambda: Density1D(lambda x: x, -1, 1), "not negative"),
        (lambda: Density1D(lambda x: 0 * x, -1, 1), "zero everywhere"),
        (lambda: Density1D(lambda x: x.sum(0, keepdim=True), 0, 1), "one value for each point"),
        (lambda: Density1D(torch.rand_like, 0, 1), "too rough"),
        (lambda: preset("gauss"), "gaussian-3d"),
    ],
)
def test_bad_laws_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
