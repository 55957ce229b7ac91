"""Feasible problems get a start wherever their laws lie, and contradictions never converge."""

import pickle

import numpy as np
import pytest
import torch
from common import general_problem, randn, slot_error
from hypothesis import given
from hypothesis import strategies as st

import torch_mcot as mcot
from torch_mcot.constraints import Expectation, Martingale
from torch_mcot.marginals import Density1D, Gaussian, Samples, UniformBox

DISTANCE = mcot.costs.Graph([(0, 1)])


def pair(mean, unit, constraint):
    laws = [Gaussian(mean, unit**2), Gaussian(mean, 4 * unit**2)]
    return mcot.GeneralProblem(laws, mcot.bases.MeanCovariance, DISTANCE, [constraint])


def lognormal(deviation):
    def density(x):
        return (-((x.log() + deviation**2 / 2) ** 2) / (2 * deviation**2)).exp() / x

    return Density1D(density, np.exp(-6 * deviation), np.exp(6 * deviation))


@given(offset=st.floats(0, 8), unit=st.floats(-6, 6))
def test_a_mean_is_compared_in_standard_deviations(offset, unit):
    mean, unit = 10 ** (offset + unit), 10**unit
    pair(mean, unit, Expectation(lambda x: x[:, 0, 0], mean))
    with pytest.raises(mcot.InfeasibleError, match="contradicts the marginals"):
        pair(mean, unit, Expectation(lambda x: x[:, 0, 0], at_least=mean + 0.01 * unit))


def test_a_product_far_from_zero_is_bounded_or_must_be_centered():
    def capped(mean):
        return pair(mean, 1, Expectation(lambda x: x.prod(1), at_most=mean**2 + 0.5))

    assert mcot.solve(capped(1e3), 40).cost == pytest.approx(4, abs=1e-6)
    with pytest.raises(ValueError, match="Center it") as refusal:
        capped(5e6)
    assert not isinstance(refusal.value, mcot.InfeasibleError)
    with pytest.raises(mcot.InfeasibleError, match="contradicts"):
        pair(1e4, 1, Expectation(lambda x: x[:, 0] ** 2, at_most=1e8 + 0.9))
    centered = Expectation(lambda x: (x - 1.7e9).prod(1), at_most=0.5)
    assert mcot.solve(pair(1.7e9, 1, centered), 40).cost == pytest.approx(4, abs=1e-5)


def test_a_constraint_on_near_points_is_met():
    def closeness(x):
        return (-(x[:, 0] - x[:, 1]).square().sum(1) / 0.04).exp()

    laws = [Gaussian(torch.zeros(3))] * 2
    plan = mcot.ParticlePlan(general_problem(laws, 2, None, [Expectation(closeness, 0.5)]), 60)
    assert closeness(plan.positions).mean().item() == pytest.approx(0.5)


def test_a_constraint_on_a_far_payoff_of_mixed_signs_is_met():
    signs = torch.tensor([1, -1, -1, 1, 1, 1, -1, 1.0], dtype=torch.float64)

    def loss(x):
        return (x[..., 0] @ signs - 14).relu()

    problem = general_problem([Gaussian(0.0)] * 8, 2, None, [Expectation(loss, at_least=0.1)])
    assert loss(mcot.ParticlePlan(problem, 60).positions).mean() > 0.1 - 1e-9


@pytest.mark.parametrize(("deviations", "degree"), [((0.14, 0.2), 32), ((0.1, 0.15, 0.2), 14)])
def test_a_martingale_of_high_degree_between_lognormals_gets_a_start(
    deviations, degree, monkeypatch
):
    # The starts that fail give up sooner.
    monkeypatch.setattr("torch_mcot.manifold.feasibility._PATIENCE", 2)
    problem = general_problem(list(map(lognormal, deviations)), degree, None, [Martingale(degree)])
    plan = mcot.ParticlePlan(problem, 200, weights="squared")
    past, step = plan.positions[:, -2], plan.positions.diff(dim=1)[:, -1]
    assert (plan.weights @ (problem.bases[-2](past) * step)).abs().max() < 1e-9
    assert slot_error(problem, plan) < 1e-9


def test_a_failed_search_does_not_claim_a_contradiction():
    with pytest.raises(mcot.InfeasibleError, match="search for a start failed") as failure:
        mcot.ParticlePlan(general_problem([UniformBox(0, 1), Gaussian(0.0)], 13), 30)
    assert "contradicts" not in str(failure.value)


@pytest.mark.parametrize("options", [{}, {"weights": "squared"}], ids=["fixed", "adaptive"])
@pytest.mark.parametrize("unit", [1.0, 1e-8])
def test_a_martingale_starts_from_a_known_price(options, unit):
    def basis(law):
        assert not isinstance(law, Samples)
        return mcot.bases.TotalDegree(law, 4)

    laws = [
        Samples([100 * unit]),
        *(UniformBox(unit * (100 - r), unit * (100 + r)) for r in (9, 18)),
    ]
    first_step = Expectation(lambda x: (x[:, 1] - x[:, 0]) ** 2, 27 * unit**2)
    chain = mcot.costs.Graph([(0, 1), (1, 2)])
    problem = mcot.GeneralProblem(laws, basis, chain, [Martingale(3), first_step])
    result = mcot.solve(problem, 40, **options)
    # The squared steps of a martingale add up to the last variance.
    assert result.cost == pytest.approx(108 * unit**2, rel=1e-8)
    assert (result.positions[:, 0] == 100 * unit).all()


def test_a_known_slot_cannot_be_moved_to_lower_the_cost():
    laws = [Samples([[1.0, 2.0]]), Gaussian([0, 0])]
    problem = mcot.GeneralProblem(laws, [None, mcot.bases.MeanCovariance(2)], DISTANCE)
    assert mcot.solve(pickle.loads(pickle.dumps(problem)), 20).cost == pytest.approx(7)
    with pytest.raises(ValueError, match="nothing to couple"):
        mcot.GeneralProblem(laws[:1] * 2, mcot.bases.MeanCovariance, DISTANCE)


def test_building_a_long_martingale_compares_few_rows(monkeypatch):
    counts, compare = [], mcot.problems.conditions.independent_rows

    def counted(moments, blocks, *rest):
        counts.append(sum(map(len, blocks)))
        return compare(moments, blocks, *rest)

    monkeypatch.setattr("torch_mcot.problems.conditions.independent_rows", counted)
    laws = [UniformBox(-1 - m / 4, 1 + m / 4) for m in range(10)]
    problem = general_problem(laws, 4, None, [Martingale(4)])
    assert counts == [9] and len(problem.stack(adaptive=False)) == 40 + 2001 - 9


def test_a_problem_and_a_study_take_an_array_and_a_plain_function():
    def spread(x):
        return -x.var(1, correction=0).sum(1)

    cloud = randn(30, 2).numpy()
    least = -cloud.var(0).sum()  # Each particle's points can have the law's mean.
    basis = mcot.bases.MeanCovariance(2)
    assert mcot.solve(mcot.Problem(cloud, 3, basis, spread), 20).cost == pytest.approx(least)
    options = {"cost": spread, "degrees": [2], "num_particles": 20, "basis": mcot.bases.TotalDegree}
    for law in cloud, cloud.tolist():
        assert mcot.convergence_study(law, 3, **options).costs == pytest.approx([least])
    assert mcot.convergence_study(cloud[:, 0], 3, **options).results[0].symmetric
    for laws in [cloud, cloud], np.stack([cloud, cloud]), cloud.T:
        assert mcot.convergence_study(laws, **options).results[0].positions.shape[1] == 2
