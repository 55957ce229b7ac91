import math

import pytest
import torch
from common import descend, moment_error, preset_problem, randn
from scipy.spatial.distance import pdist

import torch_mcot as mcot
from torch_mcot.bases import Custom, HyperbolicCross, MeanCovariance
from torch_mcot.marginals import PRESETS, Gaussian, Samples


@pytest.mark.parametrize("name", PRESETS)
def test_plans_start_on_the_manifold_at_the_papers_highest_degrees(name):
    problem = preset_problem(name, 10, 40 if "1d" in name else 11)
    plan = mcot.ParticlePlan(problem, 1000)
    assert moment_error(problem, plan) < 1e-12
    assert list(plan.parameters()) == [plan.positions]


@pytest.mark.parametrize("start", ["gauss-newton", "runge-kutta", "tchakaloff"])
@pytest.mark.parametrize("weights", ["squared", "exponential", torch.nn.functional.softplus])
def test_every_start_with_every_weight_function(start, weights):
    problem = preset_problem("cosine-1d", 5, 6)
    plan = mcot.ParticlePlan(problem, 40, weights=weights, start=mcot.Start(start, False))
    assert moment_error(problem, plan) < 1e-12 and plan.residual < 1e-12
    assert plan.weights.min() >= 0 and plan.weights.sum().item() == pytest.approx(1, abs=1e-13)
    assert [p.shape for p in plan.parameters()] == [(40, 5, 1), (40,)]
    clusters = len(plan.positions.detach().mean((1, 2)).round(decimals=2).unique())
    assert clusters <= 14 if start == "tchakaloff" else clusters > 14


def test_calling_a_plan_gives_the_mean_cost():
    plan = mcot.ParticlePlan(preset_problem("ball-3d", 4, 3), 20, weights="squared")
    costs = [(1 / (1e-3 + pdist(each))).sum() for each in plan.positions.detach()]
    assert plan().item() == pytest.approx(plan.weights.detach().numpy() @ costs, rel=1e-13)


def test_seeds_repeat_and_global_state_is_left_alone():
    problem, state = preset_problem("gaussian-3d", 3, 3), torch.get_rng_state()
    first, again, other = (mcot.ParticlePlan(problem, 20, seed=s).positions for s in (1, 1, 2))
    mcot.solve(problem, 20)
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.get_default_dtype() is torch.float32 and torch.is_grad_enabled()


def test_float32_keeps_its_own_tolerance_and_leaves_the_problem_in_float64():
    problem = preset_problem("gaussian-3d", 5, 4)
    for plan in (
        mcot.ParticlePlan(problem, 100).float(),
        mcot.ParticlePlan(problem, 100, dtype=torch.float32),
    ):
        before = plan().item()
        descend(plan, mcot.optim.ConstrainedLangevin(plan.parameters(), plan.constraint), 40)
        assert plan().item() < before and moment_error(problem, plan) < 1e-5
    assert problem.basis.recurrence.dtype is torch.float64


def _problem(basis=None, cost=None, law=None, **options):
    law = law or Gaussian([0, 0])
    cost = cost or mcot.costs.Coulomb(0.1)
    return mcot.Problem(law, 3, basis or MeanCovariance(law), cost, **options)


def _circle():
    angles = randn(200)
    return Samples(torch.stack([angles.cos(), angles.sin()], dim=1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: _problem(MeanCovariance(3)), "basis is 3D but the marginal is 2D"),
        (lambda: _problem(Custom(lambda x: torch.cat([x, x @ x.new_ones(2, 1)], 1), 2)), "depend"),
        (lambda: _problem(Custom(lambda x: x**0, 2)), "no gradient"),
        (lambda: _problem(Custom(torch.log, 2)), "NaN or infinite on the marginal"),
        (lambda: _problem(mcot.bases.TotalDegree(_circle(), 4), law=_circle()), "on a curve"),
        (lambda: _problem(target=[0, 0]), r"target must have shape \(5,\)"),
        (lambda: _problem(target=[0, 0, -1, 0, 1]), "moments cannot be met"),
        (lambda: _problem(confinement=mcot.Confinement(bound=0.01)), "larger confinement bound"),
        (lambda: _problem(HyperbolicCross(Gaussian([0, 0]), 20)), "60 coordinates, too few for"),
        (lambda: _problem(cost=mcot.costs.Custom(lambda x: x.sum((1, 2)).log())), "cost is NaN"),
        (lambda: _problem(cost=mcot.costs.Custom(lambda x: x[:, 0, 0])), "must be symmetric"),
        (lambda: _problem(cost=mcot.costs.Custom(lambda x: x.detach().sum((1, 2)))), "no gradient"),
        (
            lambda: _problem(cost=mcot.costs.Custom(lambda x: (0 * x).sqrt().sum((1, 2)))),
            "gradient is NaN",
        ),
    ],
)
def test_bad_problems_are_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        mcot.ParticlePlan(build(), 10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "tchakaloff"}, "needs adaptive weights"),
        ({"start": "tchakaloff", "weights": "squared", "num_particles": 4}, "at least N \\+ 1"),
        ({"weights": "cubed"}, "must be one of"),
        ({"weights": torch.sin}, "must not be negative"),
        ({"weights": lambda a: 2 + a**2}, "cross the value 1"),
        ({"start": mcot.Start(positions=randn(9, 3, 2))}, "must have shape"),
        ({"start": mcot.Start(positions=randn(10, 3, 2) * math.nan)}, "NaN"),
        ({"num_particles": 10**12}, "GB of memory"),
        ({"device": "cuda:99"}, "cannot be used"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        mcot.ParticlePlan(_problem(), **{"num_particles": 10} | options)
