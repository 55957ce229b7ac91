"""`Radial`: where its functions go, their means against independent truth, and its solves."""

import copy
import io
import math

import numpy as np
import pytest
import torch
from common import randn
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, interpolate, special, stats
from torch import distributions

import torch_mcot as mcot
from torch_mcot.bases import Radial
from torch_mcot.bases.radial import integrals
from torch_mcot.bases.radial.splines import Splines
from torch_mcot.marginals import (
    Density,
    Gaussian,
    GaussianMixture,
    Samples,
    UniformBall,
    UniformBox,
    preset,
)
from torch_mcot.marginals.inputs import as_law

COULOMB = mcot.costs.Coulomb(0.1)
PLANE = Gaussian([0.3, -0.2], [[1.0, 0.3], [0.3, 0.6]])


def float64(values):
    return torch.tensor(values, dtype=torch.float64)


@given(size=st.integers(2, 12), seed=st.integers(0, 99))
def test_the_splines_and_a_constant_span_the_natural_splines(size, seed):
    knots = randn(size, seed=seed).exp().cumsum(0)
    heights = randn(size, seed=seed + 1)
    splines = Splines.on_knots(knots)

    def table(x):
        return torch.cat([splines(x[:, None]), torch.ones_like(x)[:, None]], dim=1)

    x = torch.linspace(knots[0], knots[-1], 50, dtype=torch.float64)
    expected = interpolate.CubicSpline(knots, heights, bc_type="natural")(x)
    actual = table(x) @ torch.linalg.solve(table(knots), heights)
    np.testing.assert_allclose(actual, expected, atol=1e-9)


def test_the_splines_level_off_smoothly():
    basis = Radial(Gaussian(0.0), 7)
    coefficients = randn(7)
    for knot in basis.functions.knots[[0, -1]]:
        sides = knot + float64([[-1e-9], [1e-9]])
        for pair in *basis.potential(sides, coefficients), basis.hessians(sides, coefficients):
            assert (pair[0] - pair[1]).abs() < 1e-7
    torch.testing.assert_close(basis(float64([[-1e9], [1e9]])), basis(float64([[-1e99], [1e99]])))


@pytest.mark.parametrize("dim", [1, 2, 9])
@pytest.mark.parametrize(("shift", "scale"), [(1e6, 1.0), (0.0, 2.0**-100), (0.0, 2.0**100)])
def test_the_functions_move_with_the_law(dim, shift, scale):
    points = randn(300, dim)
    moved = shift + scale * points
    torch.testing.assert_close(
        Radial(moved, 20)(moved), Radial(points, 20)(points), rtol=0, atol=1e-7
    )


def test_the_functions_depend_on_no_seed_and_no_order_of_rows():
    points = randn(5000, 2)
    state = torch.get_rng_state()
    for one, other in (PLANE, PLANE), (points, points.flip(0)):
        assert torch.equal(Radial(one, 9)(points), Radial(other, 9)(points))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("dim", [1, 3])
def test_a_narrow_peak_gets_its_share_of_the_functions(dim):
    law = GaussianMixture(
        [[0.0] * dim, [9.0] * dim], torch.eye(dim) * float64([[[1e-6]], [[1.0]]]), [1, 1]
    )
    peak = 1e-3 * randn(500, dim)
    assert 12 <= (Radial(law, 40)(peak).std(0) > 0.02).sum() <= 28


@given(dim=st.integers(1, 3), size=st.integers(2, 12), seed=st.integers(0, 99))
def test_samples_carry_one_function_fewer_than_their_distinct_points(dim, size, seed):
    points = randn(size, dim, seed=seed)
    law = Samples(points.repeat(3, 1), (5 * randn(3 * size, seed=seed + 1)).exp())
    basis = Radial(law, size - 1)
    assert torch.linalg.matrix_rank(basis(points)) == basis.num_functions == size - 1
    means, errors = basis.means_with_errors(law)
    torch.testing.assert_close(means, law.weights @ basis(law.points))
    assert not errors.any()
    with pytest.raises(ValueError, match=f"only {size} distinct .* at most {size - 1}"):
        Radial(law, size)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Radial(PLANE, 0), ValueError, "at least 1"),
        (lambda: Radial(PLANE, 2.5), TypeError, "num_functions"),
        (lambda: Radial(PLANE, 10**7), ValueError, "GB of memory"),
        (lambda: Radial([[1.0, 2.0]] * 5, 1), ValueError, "only 1 distinct"),
        (lambda: Radial(PLANE, 3).means(Gaussian(0.0)), ValueError, "is 2D but"),
    ],
)
def test_bad_arguments_are_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()


def by_quantiles(basis, distribution):
    """The means on the line, by adaptive quadrature between the levels of the knots."""
    levels = distribution.cdf(basis.functions.knots.numpy())

    def values(level):
        return basis(float64([distribution.ppf(level)])).numpy()

    return integrate.quad_vec(values, 0, 1, epsabs=1e-11, points=levels)[0]


def over_ball(basis):
    """The means of round functions over the unit ball in 3D: each is an integral over shells."""
    functions = basis.functions
    unit = float(functions.transform[0, 0])
    torch.testing.assert_close(functions.transform, unit * torch.eye(3).double())
    widths = functions.widths / unit
    distances = (functions.centers / unit + functions.origin).norm(dim=1)
    radii, shares = (float64(each)[:, None] for each in special.roots_sh_legendre(60))
    far, near = (((distances + sign * radii) ** 2 + widths**2).sqrt() for sign in (1, -1))
    return (3 * shares * radii * widths * (far - near) / (2 * distances)).sum(0)


def by_gauss_rule(basis, law):
    points, weights = law.quadrature(200, range(law.dim))
    return weights @ basis(points)


def over_gaussian(basis):
    return basis.means(Gaussian(torch.zeros(basis.dim)))


class OnlyDraws(mcot.marginals.Marginal):
    """A standard Gaussian that hides what it is, and whose rule never gets finer."""

    def __init__(self, dim):
        self.dim = dim

    def sample(self, num_samples, generator=None):
        return torch.randn(num_samples, self.dim, generator=generator, dtype=torch.float64)

    def quadrature(self, degree, axes):
        return Gaussian(torch.zeros(self.dim)).quadrature(3, axes)


def student(basis):
    """Student's t with 3 degrees of freedom in the plane, in polar coordinates."""
    levels, shares = map(float64, special.roots_sh_legendre(400))
    radii = (3 * (levels**-2 - 1)).sqrt()  # The mass beyond each is `levels ** 3`.
    angles = torch.arange(200, dtype=torch.float64) * math.pi / 100
    points = radii[:, None, None] * torch.stack([angles.cos(), angles.sin()], dim=1)
    return 3 * levels**2 * shares @ basis(points).mean(1)


def two_boxes():
    lows = float64([[0, 0], [2, 0.5]])
    boxes = distributions.Independent(distributions.Uniform(lows, lows + 1), 1)
    return distributions.MixtureSameFamily(distributions.Categorical(float64([1, 3])), boxes)


MIXTURE = GaussianMixture([[0, 0], [3, 1]], [[[1, 0.6], [0.6, 1]], [[0.5, 0], [0, 0.3]]], [1, 2])
# For each law: how it is made, its true means, and the largest allowance that it may need.
MEANS = {
    "normal": (lambda: Gaussian(2.0, 9.0), lambda b: by_quantiles(b, stats.norm(2, 3)), 0),
    "uniform": (lambda: UniformBox(0, 1), lambda b: by_quantiles(b, stats.uniform()), 1e-7),
    "cauchy": (stats.cauchy, lambda b: by_quantiles(b, stats.cauchy()), 1e-8),
    "mixture": (lambda: MIXTURE, lambda b: by_gauss_rule(b, MIXTURE), 0),
    "ball": (lambda: UniformBall([0, 0, 0]), over_ball, 1e-9),
    "student": (lambda: stats.multivariate_t([0, 0], df=3), student, 1e-7),
    "boxes": (
        two_boxes,
        lambda b: (
            by_gauss_rule(b, UniformBox([0, 0], [1, 1])) / 4
            + by_gauss_rule(b, UniformBox([2, 0.5], [3, 1.5])) * 3 / 4
        ),
        1e-9,
    ),
    "density": (
        lambda: Density(lambda x: (-x.square().sum(1) / 2).exp(), [-9, -9], [9, 9]),
        over_gaussian,
        1e-9,
    ),
    "draws": (lambda: OnlyDraws(2), over_gaussian, 5e-3),
    "draws-25d": (lambda: OnlyDraws(25), over_gaussian, 5e-3),
}


@pytest.mark.parametrize(("build", "truth", "most"), MEANS.values(), ids=MEANS)
def test_the_means_are_within_their_allowance_and_nothing_warns(build, truth, most):
    law = as_law(build())
    basis = Radial(law, 20)
    means, errors = basis.means_with_errors(law)
    combinations = randn(20, 50)
    misses = ((means - torch.as_tensor(truth(basis))) @ combinations).abs()
    assert (misses <= (errors @ combinations).abs().amax(0) + 1e-9).all()
    assert errors.abs().max() <= most
    problem = mcot.Problem(law, 2, basis, COULOMB)
    assert torch.equal(problem.target, means)
    draws = basis(law.sample(20_000, torch.Generator().manual_seed(3)))
    assert 0.9 < (problem.norms / draws.square().mean(0).sqrt()).median() < 1.1


@pytest.mark.parametrize(
    "law",
    [
        MIXTURE,
        UniformBox([0] * 9, range(1, 10)),
        UniformBall([1] * 9, 2),
        distributions.Independent(distributions.Poisson(float64([5.0] * 9)), 1),
    ],
    ids=["mixture", "box", "ball", "product"],
)
def test_spread_draws_are_nearer_the_law_than_independent_ones(law):
    law = as_law(law)
    draws = law.spread_sample(4096, torch.Generator().manual_seed(0))
    mean, deviation = law.mean_and_std()
    assert ((draws.mean(0) - mean).abs() < 0.3 * deviation / 64).all()
    torch.testing.assert_close(draws.std(0), deviation, rtol=0.01, atol=0)


def test_the_means_are_integrated_once_until_the_functions_change(monkeypatch):
    calls = []
    statistics = integrals.statistics
    monkeypatch.setattr(integrals, "statistics", lambda *each: calls.append(1) or statistics(*each))
    basis, other = Radial(PLANE, 8), Radial(MIXTURE, 8)
    basis.means_with_errors(PLANE)[0].zero_()
    assert mcot.Problem(PLANE, 2, basis, COULOMB).target.all() and len(calls) == 1
    basis.load_state_dict(other.state_dict())
    assert torch.equal(basis.means(PLANE), other.means(PLANE))


@pytest.mark.parametrize("name", ["uniform-1d", "cosine-1d", "ripple-1d"])
def test_sixty_splines_come_within_three_in_ten_thousand(name):
    law = preset(name)
    result = mcot.solve(mcot.Problem(law, 5, Radial(law, 60), COULOMB))
    assert result.converged and 0 < 1 - result.cost / mcot.exact.cost(law, 5, COULOMB) < 3e-4


def test_two_points_in_the_plane_come_near_the_radial_map():
    def cost(level):  # Opposite points, at the radii of the levels `level` and `1 - level`.
        return 1 / (math.sqrt(-2 * math.log(level)) + math.sqrt(-2 * math.log1p(-level)))

    law = Gaussian([0, 0])
    problem = mcot.Problem(law, 2, Radial(law, 60), mcot.costs.Coulomb())
    result = mcot.solve(problem, 180, weights="squared", search_rounds=0)
    assert 0 < 1 - result.cost / integrate.quad(cost, 0, 1)[0] < 2e-3


@pytest.mark.parametrize(
    "law",
    [
        stats.cauchy(),
        stats.lomax(0.8),
        randn(2000).clamp_min(0),
        stats.multivariate_t([0, 0], df=1),
        torch.cat([randn(999, 2), float64([[1e6, 0]])]),
        torch.cat([randn(500, 2), torch.ones(500, 1)], dim=1),
        stats.dirichlet([1, 2, 3]),
    ],
    ids=["cauchy", "no mean", "atom", "cauchy-2d", "outlier", "constant axis", "simplex"],
)
def test_awkward_laws_are_solved(law):
    problem = mcot.Problem(law, 3, Radial(law, 16), COULOMB)
    assert mcot.solve(problem, 100, weights="squared", search_rounds=0, tolerance=1e-3).converged


@pytest.mark.parametrize("weights", ["fixed", "squared"])
def test_the_default_confinement_holds_the_variance(weights):
    def spread(x):
        return -x.var(1, correction=0).sum(1)

    basis = Radial(PLANE, 12)
    for problem in (
        mcot.Problem(PLANE, 2, basis, spread),
        mcot.GeneralProblem([PLANE] * 2, basis, spread),
    ):
        result = mcot.solve(problem, 100, weights=weights, search_rounds=0)
        assert result.cost == pytest.approx(-1.6, rel=2e-3) and result.confinement_active


def test_the_target_of_a_wider_law_is_not_held_to_the_variance():
    basis = Radial(Gaussian(0.0), 8)
    problem = mcot.Problem(Gaussian(0.0), 2, basis, COULOMB)
    result = mcot.solve(problem.with_target(basis.means(Gaussian(0.0, 1.5))), 200)
    assert result.converged and result.positions.var() > 1.3


@pytest.mark.parametrize("law", [Gaussian(0.0), PLANE], ids=["line", "plane"])
def test_every_way_to_solve_finds_the_same_cost(law):
    problem = mcot.Problem(law, 3, Radial(law, 10), COULOMB)
    cost = pytest.approx(mcot.solve(problem, 100).cost, rel=5e-3)
    assert mcot.solve(problem, 100, dtype=torch.float32).cost == cost
    assert mcot.solve(problem, 100, method="langevin", tolerance=2e-2).cost == cost
    study = mcot.convergence_study(law, 3, COULOMB, [4, 10], 100, basis=Radial)
    assert study.costs[0] < study.costs[1] == cost
    plan = mcot.ParticlePlan(problem, 100)
    optimizer = mcot.optim.ConstrainedLangevin(plan.parameters(), plan.constraint, lr=1e-3)
    for _ in range(150):
        optimizer.zero_grad()
        plan().backward()
        optimizer.step()
    assert plan().item() == cost


@pytest.mark.parametrize("law", [Gaussian(0.0), PLANE], ids=["line", "plane"])
def test_results_checkpoints_and_whole_problems_are_stored(law, tmp_path):
    def build():
        return mcot.Problem(law, 3, Radial(law, 8), COULOMB)

    with pytest.warns(mcot.ConvergenceWarning):
        mcot.solve(build(), 60, steps=5, checkpoint=tmp_path / "state.npz")
    result = mcot.solve(build(), 60, checkpoint=tmp_path / "state.npz")
    assert result.converged
    result.save(tmp_path / "result.npz")
    points = randn(7, law.dim)
    loaded = mcot.Result.load(tmp_path / "result.npz")
    assert torch.equal(loaded.potential(points), result.potential(points))
    stream = io.BytesIO()
    torch.save(build(), stream)
    stream.seek(0)
    for twin in torch.load(stream, weights_only=False), copy.deepcopy(build()).float():
        assert mcot.solve(twin, 60).cost == mcot.solve(build(), 60).cost
