"""What a general problem accepts and refuses, and its first plans."""

import math

import numpy as np
import pytest
import torch
from common import general_problem, polynomials, randn, slot_error

import torch_mcot as mcot
from torch_mcot.constraints import Expectation, Martingale
from torch_mcot.marginals import Gaussian, GaussianMixture, Samples, UniformBox

LAWS = Gaussian(0.0), Gaussian(0.0, 4.0)
COST = mcot.costs.Barycenter()


def product(x):
    return x.prod(1)[:, 0]


def first(x):
    return x[:, 0, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([LAWS[0], Gaussian([0, 0])], polynomials(2), COST), "Slot 1 is 2D but slot 0 is 1D"),
        ((LAWS[:1], polynomials(2), COST), "at least 2 marginals"),
        ((LAWS[0], polynomials(2), COST), "a law for each slot"),
        (([LAWS[0], [1.0, math.nan]], polynomials(1), COST), "Slot 1: points holds NaN"),
        ((LAWS, [mcot.bases.Legendre(2)], COST), "2 marginals but 1 bases"),
        ((LAWS, [mcot.bases.Legendre(2), abs], COST), "Slot 1: basis must be"),
        ((LAWS, mcot.bases.MeanCovariance(2), COST), "Slot 0: The basis is 2D"),
        ((LAWS, 4, COST), "a function from a law to its basis"),
        ((LAWS, polynomials(2), mcot.costs.Barycenter), "cost must be a Cost"),
        ((LAWS, polynomials(2), COST, [product]), r"constraints\[0\] must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mcot.GeneralProblem(*arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Expectation(product), "either equals"),
        (lambda: Expectation(product, 1, 2), "either equals"),
        (lambda: Expectation(product, math.nan), "equals cannot be nan"),
        (lambda: Expectation(product, at_most=-math.inf), "at_most cannot be -inf"),
        (lambda: Expectation(product, [1, 2]), "gives 1 value.*target has 2"),
        (lambda: Expectation(product, at_most=0, at_least=1), "at least 1 and at most 0"),
        (lambda: Expectation(lambda x: x[:, 5, 0], 0), r"constraints\[0\].*fails on"),
        (lambda: Expectation(lambda x: x.sum(), 0), "must return shape"),
        (lambda: Expectation(lambda x: first(x).log(), 0, name="mine"), r"\(mine\) is NaN"),
        (lambda: Expectation(lambda x: (product(x) > 0).double(), 0.5), "no gradient"),
        (lambda: Martingale(-1), "at least 0"),
        (lambda: Martingale(6000), "lower degree"),
    ],
)
def test_bad_constraints_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        general_problem(LAWS, 2, constraints=[make()])


@pytest.mark.parametrize(
    ("laws", "message"),
    [
        ((*LAWS, Gaussian(0.0, 2.0)), "from slot 1 to slot 2.*variance falls from 4 to 2"),
        ((LAWS[0], Gaussian(0.1, 4.0)), "from slot 0 to slot 1.*means differ: .* and 0.1"),
        ((Gaussian(0.0), UniformBox(-1.8, 1.8)), "convex order"),
        ((Gaussian([0, 0]), Gaussian([0, 0], [[2, 1.5], [1.5, 2]])), r"along \(-?0.71, -?0.71\)"),
        ((Samples([-4, -1, 1, 4], [1, 9, 9, 1]), Samples([-2.1, -2, 2, 2.1])), "convex order"),
    ],
)
def test_laws_that_no_martingale_joins(laws, message):
    with pytest.raises(mcot.InfeasibleError, match=rf"constraints\[0\] \(Martingale\).*{message}"):
        general_problem(laws, 2, constraints=[Martingale(2)])


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ([Expectation(first, 1)], r"\[0\].*the marginals: .* be 1, .* fixed at 0\."),
        ([Expectation(lambda x: x[:, 1] ** 2, at_most=3)], "at most 3, .* fixed at 4"),
        ([Expectation(lambda x: x[:, 1] ** 2, at_least=5)], "at least 5, .* fixed at 4"),
        (
            [Expectation(product, 0.5), Expectation(lambda x: x.sum(1) ** 2, 5)],
            r"\[1\].*contradicts.*\[0\].*fixed at 6",
        ),
        ([Martingale(1), Expectation(product, 0.5)], r"\[1\].*\[0\] \(Martingale\).*fixed at 1"),
        (
            [Expectation(lambda x: first(x).tanh(), at_most=1), Expectation(product, 2.1)],
            r"^constraints\[1\] \(Expectation\) cannot",
        ),
        (
            [Expectation(product, at_most=-1), Expectation(product, at_least=1)],
            r"\[0\].* and .*\[1\].* cannot",
        ),
    ],
)
def test_contradictions_are_named(constraints, message):
    with pytest.raises(mcot.InfeasibleError, match=message):
        mcot.solve(general_problem(LAWS, 2, constraints=constraints), 20)


def test_redundant_rows_change_nothing():
    def cost(x):
        return x.diff(dim=1).flatten() ** 4

    redundant = [
        Martingale(2),
        Martingale(1),
        Expectation(lambda x: torch.stack([first(x), product(x), first(x) * 0], 1), [0, 1, 0]),
        Expectation(lambda x: x.diff(dim=1).flatten() ** 2, at_most=3),
        Expectation(product, at_most=math.inf),
    ]
    plain, padded = (
        mcot.solve(general_problem(LAWS, 4, cost, each), 60) for each in (redundant[:1], redundant)
    )
    assert padded.cost == pytest.approx(plain.cost, rel=1e-9) and padded.residual < 1e-12
    assert [len(each) for each in padded.constraint_multipliers] == [3, 2, 3, 1, 1]
    assert not torch.cat(padded.constraint_multipliers[1:]).any()


def test_a_row_that_only_seemed_redundant_is_checked_in_the_end():
    far = Expectation(lambda x: (product(x) - 5000).relu(), 0)
    problem = general_problem(LAWS, 2, constraints=[far])
    plan = mcot.measures.Measure(torch.full((1, 2, 1), 80.0).double(), torch.ones(1).double())
    assert problem.implied_error(plan) == 1400


@pytest.mark.parametrize(
    ("laws", "degree", "constraints", "weights"),
    [
        ([UniformBox(0, 1)] * 6, 16, [], "fixed"),
        ([Gaussian(0.0), GaussianMixture([[-1.0], [2.0]], [[0.3]])], 30, [], "squared"),
        ([Samples(randn(300, seed=seed).exp()) for seed in range(3)], 10, [], "exponential"),
        ([Gaussian(0.0), Gaussian(0.0, 2.0)], 14, [Martingale(8)], "squared"),
        # These have one coupling only.
        ([UniformBox(-1, 1)] * 3, 8, [Martingale(3)], "squared"),
        ([Gaussian(0.0)] * 2, 4, [Expectation(product, 1)], "fixed"),
        # No independent draw feels this one.
        (
            [UniformBox(0, 1)] * 4,
            4,
            [Expectation(lambda x: (x.sum(1) - 3.8).relu(), 2e-3)],
            "fixed",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*outliers")
def test_hard_but_feasible_problems_get_a_start(laws, degree, constraints, weights):
    problem = general_problem(laws, degree, constraints=constraints)
    plan = mcot.ParticlePlan(problem, 150, weights=weights)
    assert plan.residual < 1e-10 and slot_error(problem, plan) < 1e-10


def test_equal_weights_that_cannot_reach_the_tails_are_blamed():
    # The outer weight of the 7-point Gauss-Hermite rule is 1 / 1,824.
    problem = general_problem([UniformBox(0, 1), Gaussian(3.0, 2.0)], 13)
    with pytest.raises(mcot.InfeasibleError, match=r'slot 1 .* at least 1,824 .*"squared"'):
        mcot.ParticlePlan(problem, 100)
    with pytest.raises(ValueError, match="in slot 0, too few for its 13"):
        mcot.ParticlePlan(problem, 10)


def test_arrays_stand_for_samples_and_slots_may_differ_in_their_bases():
    clouds = [np.random.default_rng(size).normal(size=(size, 2)) for size in (30, 50, 70)]
    bases = [
        mcot.bases.MeanCovariance(2),
        mcot.bases.HyperbolicCross(Samples(clouds[1]), 3),
        mcot.bases.Custom(lambda x: torch.cat([x, x**2, x.sin()], dim=1), 2),
    ]
    result = mcot.solve(mcot.GeneralProblem(clouds, bases, COST), 40, weights="squared")
    for slot, (cloud, basis) in enumerate(zip(clouds, bases, strict=True)):
        found = result.weights @ basis(result.positions[:, slot])
        torch.testing.assert_close(found, basis(torch.tensor(cloud)).mean(0))


def test_problem_points_here_when_its_cost_tells_slots_apart():
    problem = mcot.Problem(LAWS[0], 3, mcot.bases.Legendre(2), mcot.costs.Graph([(0, 1)]))
    with pytest.raises(ValueError, match="GeneralProblem"):
        mcot.solve(problem, 10)
