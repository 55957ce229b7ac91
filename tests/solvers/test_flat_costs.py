"""Payoffs that are zero nearly everywhere, and the hedge that a martingale's result gives."""

import math

import pytest
import torch
from common import general_problem, polynomials

import torch_mcot as mcot
from torch_mcot.marginals import Gaussian, UniformBox

NORMAL = Gaussian(0.0)
SIGNS = torch.tensor([1, -1, -1, 1, 1, 1, -1, 1.0], dtype=torch.float64)


def stop_loss(strike, signs=SIGNS):
    return lambda x: -(x[..., 0] @ signs - strike).relu()


def scarf(deviation, strike):
    """Scarf's largest `E (S - strike)+` for a mean of 0 and this standard deviation."""
    return (math.hypot(deviation, strike) - strike) / 2


@pytest.mark.parametrize(("strike", "weights"), [(14, "fixed"), (14, "squared"), (25, "squared")])
def test_the_worst_stop_loss_of_a_long_and_short_book(strike, weights):
    result = mcot.solve(general_problem([NORMAL] * 8, 2, stop_loss(strike)), 60, weights=weights)
    assert -result.cost == pytest.approx(scarf(8, strike), rel=1e-2)


def test_a_far_put_on_one_law():
    problem = mcot.Problem(NORMAL, 8, polynomials(2)(NORMAL), stop_loss(14, -SIGNS.abs()))
    assert -mcot.solve(problem, 40, weights="squared").cost == pytest.approx(scarf(8, 14), rel=1e-4)


@pytest.mark.parametrize(
    ("cost", "message"),
    [(stop_loss(400), "lower far out"), (lambda x: 0 * x.sum((1, 2)), "at every configuration")],
)
def test_a_plan_that_is_only_flat_gets_a_warning(cost, message):
    problem = mcot.Problem(NORMAL, 8, polynomials(2)(NORMAL), lambda x: cost(x * SIGNS[:, None]))
    with pytest.warns(mcot.ConvergenceWarning, match=message):
        assert mcot.solve(problem, 10).gap == math.inf


def test_a_flat_minimum_needs_no_warning():
    problem = general_problem([NORMAL] * 2, 2, lambda x: (x.sum((1, 2)) - 6).relu())
    result = mcot.solve(problem, 10, tolerance=1e-2, search_rounds=0)
    assert result.converged and result.cost == 0


def test_a_hedge_pays_the_payoff_on_the_plan_and_stays_below_it_in_the_plans_range():
    def payoff(x):
        return x.diff(dim=1).flatten().exp()

    laws = [UniformBox(-1, 1), UniformBox(-2, 2)]
    problem = general_problem(laws, 4, payoff, [mcot.constraints.Martingale(4)])
    result = mcot.solve(problem, 60, weights="squared")

    def hedge(x):
        options = sum(result.potential(x[:, slot], slot) for slot in (0, 1))
        return options + problem.constraint_functions(x)[0] @ result.constraint_multipliers[0]

    cash = result.cost - result.weights @ hedge(result.positions)
    on_plan = cash + hedge(result.positions) - payoff(result.positions)
    assert result.weights @ on_plan.abs() < 1e-2 * result.cost
    axes = [torch.linspace(-r, r, 30, dtype=torch.float64) for r in (0.8, 1.6)]
    paths = torch.cartesian_prod(*axes)[..., None]
    assert (cash + hedge(paths) - payoff(paths)).max() < 1e-2


@pytest.mark.parametrize("sign", [1, -1])
def test_a_far_payoff_is_found_beside_a_term_that_varies(sign):
    def cost(x):
        total = x[:, 0, 0] + sign * x[:, 1, 0]
        return 0.1 * total**2 - 10 * (total - 4.5).relu()

    problem = mcot.GeneralProblem([NORMAL] * 2, mcot.bases.MeanCovariance, cost)
    scarf = (math.hypot(2, 4.5) - 4.5) / 2  # At the largest variance of the total, which is 4.
    result = mcot.solve(problem, 40, weights="squared")
    assert result.cost == pytest.approx(0.4 - 10 * scarf, abs=1e-3)
    assert mcot.solve(problem, 40).cost == pytest.approx(result.cost, rel=0.02)


def test_a_payoff_against_the_plan_of_another_is_found():
    def cost(x):
        return -x.sum((1, 2)).relu() - 10 * (x[:, 0, 0] - x[:, 1, 0] - 4).relu()

    problem = mcot.GeneralProblem([NORMAL] * 2, mcot.bases.MeanCovariance, cost)
    spread_alone = -10 * (math.hypot(2, 4) - 4) / 2
    assert spread_alone - 1 < mcot.solve(problem, 40, weights="squared").cost < spread_alone


def test_an_exponential_beyond_the_laws_does_not_enter_the_gap():
    problem = general_problem([UniformBox(0, 1)] * 3, 6, lambda x: -x.sum((1, 2)).exp())
    result = mcot.solve(problem, 60, weights="squared")
    assert result.cost == pytest.approx(-math.expm1(3) / 3, rel=1e-3) and result.gap < 1e-4
