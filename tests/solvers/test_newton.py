"""The second-order finish."""

import numpy as np
import pytest
import torch
import torch.distributed as dist
from common import moment_error, preset_problem, randn, solve_briefly

import torch_mcot as mcot
from torch_mcot.constraints.block import Block
from torch_mcot.solvers.auto import linearisation, newton
from torch_mcot.solvers.objective import PlanObjective


@pytest.fixture
def newton_steps(monkeypatch):
    """Makes Newton steps look free, and lists those that are taken."""
    taken, step = [], newton.step
    monkeypatch.setattr(newton, "relative_step_time", lambda objective: 0.0)
    monkeypatch.setattr(newton, "step", lambda *given: taken.append(step(*given)) or taken[-1])
    return taken


class Mixed(Block):
    def evaluate(self, positions):
        return positions.prod(1).sum(1, keepdim=True).sin()


@pytest.mark.parametrize("mixed", [False, True])
def test_the_blocks_are_the_hessians_of_the_reduced_costs(mixed, monkeypatch):
    problem, one = preset_problem("two-gaussians-3d", 3, 3), torch.ones(1).double()
    blocks = problem.blocks(False, None) + [Mixed("mixed", one, one)] * mixed
    monkeypatch.setattr(problem, "blocks", lambda *_: blocks)
    objective, x = PlanObjective(problem.cost, problem.constraint(4), 1.0), randn(4, 3, 3)
    multipliers = randn(len(objective.stack))

    def reduced(flat):
        y = flat.view(1, 3, 3)
        features = torch.cat([block.evaluate(y) / block.scale for block in blocks], dim=1)
        return (problem.cost.evaluate(y) - features @ multipliers)[0]

    expected = torch.stack([torch.autograd.functional.hessian(reduced, y) for y in x.flatten(1)])
    found = linearisation.hessians(objective, x, multipliers)
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "size", "degree", "count", "weights"),
    [
        ("gaussian-3d", 10, 6, 150, "fixed"),
        ("ripple-1d", 5, 20, 200, "fixed"),
        ("ripple-1d", 5, 20, 80, "squared"),  # The confinement binds.
    ],
)
def test_a_few_steps_reach_a_tight_tolerance(name, size, degree, count, weights, newton_steps):
    problem = preset_problem(name, size, degree)
    result = mcot.solve(problem, count, weights=weights, tolerance=1e-9)
    assert 0 < len(newton_steps) <= 25 and moment_error(problem, result) < 1e-12
    x = result.positions.clone().requires_grad_()
    bound = problem.stack(adaptive=True).blocks["confinement"].evaluate(x)[:, 0]
    potentials = result.potential(x).mean(1) + result.confinement_multiplier * bound
    forces = torch.autograd.grad(problem.cost(x).sum(), x)[0]
    pulls = torch.autograd.grad(potentials.sum(), x)[0]
    unexplained = result.weights @ (forces - pulls).abs().mean((1, 2)) / forces.abs().mean()
    assert unexplained < 1e-8


@pytest.mark.parametrize(("tolerance", "pay"), [(1e-2, False), (1e-11, True)])
def test_they_are_taken_only_when_they_pay(tolerance, pay):
    result = mcot.solve(preset_problem("gaussian-3d", 10, 9), 400, tolerance=tolerance)
    # Newton's iterates alone are both feasible and have a stationarity.
    assert (result.history["feasible"] & (result.history["stationarity"] > 0)).any() == pay


def test_a_run_resumes_among_them(newton_steps, tmp_path):
    problem, options = preset_problem("gaussian-3d", 6, 4), {"tolerance": 1e-10}
    unbroken = mcot.solve(problem, 60, **options)
    solve_briefly(problem, 60, steps=unbroken.steps - 2, checkpoint=tmp_path / "state", **options)
    with np.load(tmp_path / "state") as stored:
        assert stored["0/state/damping"].shape == (60,)
    resumed = mcot.solve(problem, 60, checkpoint=tmp_path / "state", **options)
    assert resumed.positions.equal(unbroken.positions)


def test_at_a_kink_they_give_way_and_the_result_says_so(newton_steps):
    law = mcot.marginals.preset("uniform-1d")
    kinked = mcot.costs.CustomPair(lambda x, y: ((x - y).abs() + x * y).sum(-1))
    problem = mcot.Problem(law, 3, mcot.bases.Legendre(4), kinked)
    with pytest.warns(mcot.ConvergenceWarning, match="did not converge"):
        result = mcot.solve(problem, 30, tolerance=1e-9, search_rounds=0)
    assert 0 < len(newton_steps) < 100 and moment_error(problem, result) < 1e-10


def rank_of_two(rank, folder, taken):
    dist.init_process_group("gloo", (folder / "meeting").as_uri(), rank=rank, world_size=2)
    for weights in "fixed", "squared":
        taken.clear()
        options = {"weights": weights, "tolerance": 1e-9, "process_group": dist.group.WORLD}
        result = mcot.solve(preset_problem("uniform-1d", 5, 20), 101, **options)
        assert result.converged and taken and result.cost == pytest.approx(13.429, rel=2e-4)
    dist.destroy_process_group()


def test_on_two_ranks(newton_steps, tmp_path, loopback):
    arguments = tmp_path, newton_steps
    torch.multiprocessing.start_processes(rank_of_two, arguments, 2, start_method="fork")


def test_in_float32_under_autocast_and_another_default_dtype(newton_steps):
    problem, options = preset_problem("uniform-1d", 5, 10), {"tolerance": 2e-5, "search_rounds": 0}
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast("cpu"):
            result = solve_briefly(problem, 100, dtype=torch.float32, **options)
    finally:
        torch.set_default_dtype(torch.float32)
    assert newton_steps and result.cost == pytest.approx(13.3662, rel=2e-4)
