"""Problems with a law for each slot, against closed forms and published values."""

import math

import pytest
import torch
from common import gaussians, general_problem, slot_error
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_mcot as mcot
from torch_mcot.constraints import Expectation, Martingale
from torch_mcot.marginals import Gaussian, GaussianMixture, UniformBox
from torch_mcot.marginals.base import even_levels


def solved(problem, count=250, **options):
    result = mcot.solve(problem, count, **{"weights": "squared"} | options)
    assert result.converged and slot_error(problem, result) < 1e-10
    assert result.weights @ problem.cost(result.positions) == pytest.approx(result.cost, rel=1e-12)
    return result


@pytest.mark.parametrize(
    ("count", "dim", "degree", "weights"),
    [(3, 2, 4, "fixed"), (3, 2, 4, "squared"), (100, 3, 2, "fixed"), (30, 3, 2, "squared")],
)
def test_the_barycenter_of_gaussians(count, dim, degree, weights):
    laws, cost, covariance = gaussians(count, dim)
    result = solved(general_problem(laws, degree), 150, weights=weights)
    assert result.cost == pytest.approx(cost, rel=1e-7) and result.gap < 1e-6
    middle = mcot.measures.barycenter(result)
    found = middle.points.T.cov(correction=0, aweights=middle.weights)
    torch.testing.assert_close(found, covariance, atol=1e-3, rtol=0)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.floats(-1e3, 1e3), st.floats(-2, 2)), min_size=2, max_size=5))
def test_slots_may_lie_anywhere_and_have_any_width(slots):
    means, widths = torch.tensor(slots, dtype=torch.float64).T
    widths = 10**widths
    result = solved(general_problem(list(map(Gaussian, means, widths**2)), 2), 20, weights="fixed")
    excess = result.cost - means.var(correction=0) - widths.var(correction=0)
    assert abs(excess) < 1e-6 * widths.max() ** 2


def test_the_barycenter_on_the_line_takes_one_quantile_of_each_law():
    laws = [UniformBox(0, 1), GaussianMixture([[-0.6], [0.6]], [[0.5]]), Gaussian(1.0, 0.25)]
    shares = torch.tensor([0.2, 0.3, 0.5], dtype=torch.float64)
    points = torch.stack([law.quantile(even_levels(50_000)) for law in laws], dim=1)
    cost = ((points - points @ shares[:, None]).square() @ shares).mean().item()
    result = solved(general_problem(laws, 16, mcot.costs.Barycenter(shares)))
    assert result.cost == pytest.approx(cost, abs=1e-4)


@pytest.mark.parametrize(("size", "degree"), [(6, 8), (16, 16)])
def test_an_euler_flow(size, degree):
    def action(x):
        return x.diff(dim=1).square().sum((1, 2)) + (x[:, -1, 0] - 1 + x[:, 0, 0]) ** 2

    result = solved(general_problem([UniformBox(0, 1)] * size, degree, action), weights="fixed")
    assert result.cost == pytest.approx(size * math.sin(math.pi / 2 / size) ** 2 / 3, rel=1e-5)


@pytest.mark.parametrize(("size", "degree", "least"), [(3, 48, 0.054802), (5, 64, 0.0068604)])
def test_the_least_mean_product_of_uniforms(size, degree, least):
    # The values are Wang and Wang's (2011). Independent factors give 2^-size.
    problem = general_problem([UniformBox(0, 1)] * size, degree, lambda x: x.prod(1)[:, 0])
    assert solved(problem, 300, tolerance=1e-3).cost == pytest.approx(least, abs=1e-4 / 2**size)


@pytest.mark.parametrize("widths", [(1, 1, 1), (3, 1, 1), (0.5, 2, 0.2, 0.3)])
def test_the_least_variance_of_a_sum(widths):
    laws = [Gaussian(0.0, width**2) for width in widths]
    result = solved(general_problem(laws, 4, lambda x: x.sum((1, 2)) ** 2), 60)
    assert result.cost == pytest.approx(max(2 * max(widths) - sum(widths), 0) ** 2, abs=1e-6)


@pytest.mark.parametrize(
    ("sign", "power", "degree", "bound", "error"),
    [(1, 2.3, 8, 1, 1e-6), (-1, 1, 8, 1, 1e-6), (1, 1, 16, 0.5931, 3e-3)],
)
def test_martingale_bounds(sign, power, degree, bound, error):
    # By Jensen's inequality, and from Hobson and Klimmek (2015).
    laws = UniformBox(-1, 1), UniformBox(-2, 2)
    cost = lambda x: sign * x.diff(dim=1).abs().flatten() ** power  # noqa: E731
    result = solved(general_problem(laws, degree, cost, [Martingale(degree)]))
    assert sign * result.cost == pytest.approx(bound, rel=error) and result.gap < 1e-3


def test_a_martingale_is_fair_against_its_whole_past():
    laws = [Gaussian([1.0, 0.0], torch.eye(2) * time) for time in (1, 2, 4)]
    cost = lambda x: (x[:, 0, 0] * x[:, 2, 1] * x[:, 1, 1]).tanh()  # noqa: E731
    plan = mcot.ParticlePlan(general_problem(laws, 3, cost, [Martingale(2)]), 100)
    first, second, third = plan.positions.detach().unbind(1)
    for stake in torch.ones(100), first[:, 0] * second[:, 1], second[:, 0] ** 2, first[:, 1]:
        assert (stake.double() @ (third - second) / 100).abs().max() < 1e-12
    assert (first[:, 0] ** 3 @ (third - second) / 100).abs().max() > 1e-3


def covariance(x):
    return x.prod(1)[:, 0]


@pytest.mark.parametrize("weights", ["fixed", "squared"])
@pytest.mark.parametrize(
    ("sign", "limits", "reached", "binds"),
    [
        (1, {"equals": 0.3}, 0.3, True),
        (1, {"at_most": 0.5}, 0.5, True),
        (1, {"at_most": 3}, 2, False),
        (1, {"at_least": -0.5, "at_most": 0.5}, 0.5, True),
        (-1, {"at_least": -0.5, "at_most": 0.5}, -0.5, True),
        (-1, {"at_least": -0.5, "at_most": math.inf}, -0.5, True),
    ],
)
def test_a_bound_on_the_covariance(weights, sign, limits, reached, binds):
    laws, cost = [Gaussian(0.0), Gaussian(0.0, 4.0)], lambda x: sign * x.diff(dim=1).flatten() ** 2
    problem = general_problem(laws, 4, cost, [Expectation(covariance, **limits)])
    result = solved(problem, 40, weights=weights)
    assert result.cost == pytest.approx(sign * (5 - 2 * reached), abs=1e-6)
    assert result.constraint_multipliers[0].item() == pytest.approx(-2 * sign * binds, abs=1e-4)


@pytest.mark.parametrize("weights", ["fixed", "squared"])
def test_a_constraint_may_have_a_kink(weights):
    # The mean of (y - x)+ is half the mean move, which is cheapest if all moves are equal.
    laws, cost = [Gaussian(0.0), Gaussian(0.0)], lambda x: x.diff(dim=1).flatten() ** 2
    call = Expectation(lambda x: x.diff(dim=1).relu().flatten(), at_least=0.2)
    result = solved(general_problem(laws, 4, cost, [call]), 40, weights=weights)
    assert result.cost == pytest.approx(0.4**2, rel=1e-5)
    assert result.constraint_multipliers[0].item() == pytest.approx(8 * 0.2, rel=1e-3)


def test_multipliers_and_potentials_are_derivatives_of_the_cost():
    def at(targets=(0.1, 0.2), width=1.0):
        laws = [UniformBox(-1, 1), UniformBox(-width, width), Gaussian(0.5)]
        function = lambda x: torch.stack([x[:, 0, 0] * x[:, 2, 0], x[:, 1, 0] * x[:, 2, 0]], 1)  # noqa: E731
        cost = lambda x: (x[:, 0, 0] + x[:, 1, 0]) ** 2  # noqa: E731
        problem = general_problem(laws, 2, cost, Expectation(function, targets))
        return solved(problem, 30, weights="fixed", tolerance=1e-8)

    result, h = at(), 1e-4
    slopes = [
        (at((0.1 + h, 0.2)).cost - at((0.1 - h, 0.2)).cost) / (2 * h),
        (at((0.1, 0.2 + h)).cost - at((0.1, 0.2 - h)).cost) / (2 * h),
    ]
    assert result.constraint_multipliers[0].tolist() == pytest.approx(slopes, rel=1e-5)
    points, masses = UniformBox(-1, 1).rule(4)
    change = result.potential(points * (1 + h), slot=1) - result.potential(points * (1 - h), 1)
    assert masses @ change == pytest.approx(at(width=1 + h).cost - at(width=1 - h).cost, rel=1e-5)


def test_the_multipliers_of_a_martingale_hedge_the_cost():
    laws, cost = [UniformBox(-1, 1), UniformBox(-2, 2)], lambda x: x.diff(dim=1).flatten() ** 4
    problem = general_problem(laws, 4, cost, [Martingale(3)])
    result = solved(problem, 60, tolerance=1e-7)
    grid = torch.cartesian_prod(*(torch.linspace(-t, t, 41).double() for t in (1, 2)))[..., None]

    def slack(x):
        hedge = problem.constraint_functions(x)[0] @ result.constraint_multipliers[0]
        return cost(x) - hedge - sum(result.potential(x[:, m], slot=m) for m in range(2))

    assert result.cost == pytest.approx(1, abs=1e-8)
    assert slack(grid).min() > result.weights @ slack(result.positions) - 1e-5


def test_a_symmetric_problem_has_the_same_optimum_slot_by_slot():
    law, cost = UniformBox(-1, 1), mcot.costs.Coulomb(0.1)
    shared = mcot.solve(mcot.Problem(law, 3, mcot.bases.Legendre(6), cost), 90, weights="squared")
    apart = mcot.GeneralProblem([law] * 3, mcot.bases.Legendre(6), cost)
    assert solved(apart, 120).cost == pytest.approx(shared.cost, rel=1e-5)
    points = torch.linspace(-1, 1, 5)[:, None]
    torch.testing.assert_close(3 * shared.potential(points, slot=1), shared.potential(points))
