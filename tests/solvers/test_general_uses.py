"""All that works for a symmetric problem works for a general one."""

import io

import numpy as np
import pytest
import torch
import torch.distributed as dist
from common import descend, gaussians, general_problem, slot_error, solve_briefly

import torch_mcot as mcot
from torch_mcot.constraints import Expectation, Martingale
from torch_mcot.marginals import Gaussian, UniformBox

LAWS, LEAST, _ = gaussians(3, 2)
PROBLEM = general_problem(LAWS, 2)


def distance(x):
    return x.diff(dim=1).abs().sum((1, 2))


def skew(x):
    return x[:, 0, 0] * x[:, 1, 0] ** 2


def priced(degree=4, limit=0.1):
    constraints = [Martingale(degree - 1), Expectation(skew, at_least=limit)]
    return general_problem([UniformBox(-1, 1), UniformBox(-2, 2)], degree, distance, constraints)


@pytest.fixture(scope="module")
def result():
    return mcot.solve(priced(), 60, weights="squared")


@pytest.mark.parametrize("weights", ["fixed", "squared"])
def test_langevin_dynamics(weights):
    result = mcot.solve(PROBLEM, 20, method="langevin", weights=weights)
    assert result.cost == pytest.approx(LEAST, rel=1e-6) and result.gap < 1e-5


def test_a_training_loop_and_its_saved_plan():
    bound = Expectation(skew, at_least=6.6)
    plan = mcot.ParticlePlan(general_problem(LAWS, 2, constraints=bound), 30, weights="squared")
    optimizer = mcot.optim.ConstrainedLangevin(plan.parameters(), plan.constraint, noise=1e-3)
    before = plan().item()
    descend(plan, optimizer, 60)
    assert LEAST < plan().item() < LEAST + (before - LEAST) / 20
    assert slot_error(plan.problem, plan) < 1e-12
    assert plan.weights @ skew(plan.positions) > 6.6 - 1e-12
    torch.save((plan, optimizer), stream := io.BytesIO())
    twins = torch.load(io.BytesIO(stream.getvalue()), weights_only=False)
    descend(plan, optimizer, 2)
    descend(*twins, 2)
    assert twins[0].positions.equal(plan.positions)


@pytest.mark.parametrize("options", [{"dtype": torch.float32}, {"start": "tchakaloff"}])
def test_other_options(options):
    result = mcot.solve(PROBLEM, 40, weights="squared", **options)
    assert result.cost == pytest.approx(LEAST, rel=1e-4)


def test_the_plain_path_and_inference_mode_agree_with_the_kernels(result):
    with mcot.plain_pytorch(), torch.inference_mode():
        start = mcot.Start(positions=result.positions, weights=result.weights)
        options = {"weights": "squared", "tolerance": 1e-3, "search_rounds": 1}
        plain = mcot.solve(priced(), 60, start=start, **options)
    assert plain.cost == pytest.approx(result.cost, abs=plain.gap) and plain.gap < 5e-3


@pytest.mark.parametrize("method", ["auto", "langevin"])
def test_a_checkpoint_resumes_and_knows_its_problem(method, tmp_path):
    options = {"method": method, "weights": "squared"}
    whole = solve_briefly(priced(), 30, steps=40 if method == "langevin" else None, **options)
    options["checkpoint"] = tmp_path / "state.npz"
    for steps in whole.steps // 3, whole.steps - 5:
        solve_briefly(priced(), 30, steps=steps, **options)
    resumed = solve_briefly(priced(), 30, steps=whole.steps + (method == "auto"), **options)
    assert resumed.positions.equal(whole.positions)
    with pytest.raises(ValueError, match=r"constraints\[1\].* differs"):
        mcot.solve(priced(limit=0.11), 30, **options)


def test_a_stored_result(result, tmp_path):
    result.save(path := tmp_path / "plan.npz")
    stored, points = mcot.Result.load(path), [[0.3], [0.7]]
    assert not stored.symmetric and stored.summary() == result.summary()
    for slot in 0, -1:
        assert stored.potential(points, slot=slot).equal(result.potential(points, slot=slot % 2))
    assert all(map(torch.equal, stored.constraint_multipliers, result.constraint_multipliers))
    assert np.load(path)["slot_sizes"].tolist() == [4, 4]
    with pytest.raises(ValueError, match="Pass a slot from 0 to 1"):
        stored.potential(points)
    with pytest.raises(ValueError, match="below 2"):
        stored.potential(points, slot=2)
    with pytest.raises(ValueError, match="basis of slot 1 has 3 functions"):
        mcot.Result.load(path, [mcot.bases.Legendre(4), mcot.bases.Legendre(3)])


def test_a_study_rises_towards_the_transport_cost():
    laws = [UniformBox(-1, 1), Gaussian(0.0)]
    study = mcot.convergence_study(
        laws,
        cost=mcot.costs.Graph([(0, 1)]),
        degrees=[2, 4, 8],
        num_particles=80,
        weights="squared",
    )
    # At one quantile, the covariance of these laws is 1 / sqrt(pi).
    assert study.costs[0] == pytest.approx((1 - 3**-0.5) ** 2)
    assert study.costs[0] < study.costs[1] < study.costs[2] < 4 / 3 - 2 / np.pi**0.5
    laws, cost = [UniformBox(-1, 1), UniformBox(-2, 2)], lambda x: x.diff(dim=1).flatten() ** 4
    study = mcot.convergence_study(
        laws, 2, cost, [2, 3], 40, constraints=lambda n: [Martingale(n)], weights="squared"
    )
    assert study.costs == pytest.approx([1, 1], rel=1e-6)


def test_measures_keep_the_slots_apart(result):
    problem, measures = priced(), mcot.measures
    few = measures.compress(problem, result)
    assert len(few.weights) <= 15 and not few.symmetric and slot_error(problem, few) < 1e-10
    assert few.weights @ distance(few.positions) == pytest.approx(result.cost)
    assert (few.weights @ problem.constraint_functions(few.positions)[0]).abs().max() < 1e-10
    assert measures.sample(few, 4000, seed=0).var(0).flatten().tolist() == pytest.approx(
        [1 / 3, 4 / 3], rel=0.1
    )
    assert measures.one_point_marginal(result, 1).mean_and_std()[1] ** 2 == pytest.approx(4 / 3)
    pair = measures.pair_marginal(result, (1, 0))
    assert (pair.weights @ pair.points**2).tolist() == pytest.approx([4 / 3, 1 / 3])
    with pytest.raises(ValueError, match="Pass slot"):
        measures.one_point_marginal(result)
    path = measures.MonotonePath(problem, mcot.ParticlePlan(problem, 60, weights="squared"), result)
    assert slot_error(problem, path(0.55)) < 1e-9 and not path(0.55).symmetric


def test_pictures(result, tmp_path):
    (panel,) = mcot.plots.coupling(result).axes
    assert np.allclose(panel.collections[0].get_offsets(), result.positions[..., 0])
    assert len(mcot.plots.coupling(mcot.ParticlePlan(PROBLEM, 20)).axes) == 4
    assert len(mcot.plots.coupling(torch.rand(5, 30, 1), symmetric=False).axes) == 9


def many_slots(**options):
    laws, least, _ = gaussians(42, 2)
    bound = Expectation(lambda x: x[:, 0, 0] * x[:, 1, 1], at_most=100)
    result = mcot.solve(general_problem(laws, 2, constraints=bound), 41, **options)
    assert result.cost == pytest.approx(least, rel=1e-7)


def rank_of_two(rank, folder, cost):
    dist.init_process_group("gloo", (folder / "meeting").as_uri(), rank=rank, world_size=2)
    for weights in "fixed", "squared":
        many_slots(weights=weights, process_group=dist.group.WORLD)
    options = {"weights": "squared", "tolerance": 1e-3, "search_rounds": 1}
    shared = mcot.solve(priced(), 61, process_group=dist.group.WORLD, **options)
    assert shared.cost == pytest.approx(cost, abs=shared.gap)
    dist.destroy_process_group()


def test_two_ranks(result, tmp_path, loopback):
    torch.multiprocessing.start_processes(
        rank_of_two, (tmp_path, result.cost), 2, start_method="fork"
    )
