import signal
from dataclasses import replace

import pytest
import torch
from common import Signal, moment_error, preset_problem, randn

import torch_mcot as mcot
from torch_mcot.solvers.auto import tracking
from torch_mcot.solvers.run import run
from torch_mcot.solvers.settings import Settings
from torch_mcot.solvers.supervision.checkpoint import CheckpointFile
from torch_mcot.solvers.supervision.overtime import Overtime
from torch_mcot.solvers.task import Task
from torch_mcot.solvers.warm_starts import WarmStartedSolver

PROBLEM = preset_problem("cosine-1d", 3, 6)


@pytest.mark.parametrize("weights", ["fixed", "squared"])
@pytest.mark.parametrize(("drift", "searched"), [(0.002, False), (0.05, True)])
def test_a_new_target_starts_warm_and_searches_once_it_has_drifted(weights, drift, searched):
    solver = WarmStartedSolver(Settings.of(weights=weights))
    cold = solver.with_new_target(PROBLEM, 60)
    moved = PROBLEM.with_target(PROBLEM.target + drift * randn(6))
    warm = solver.with_new_target(moved, 60)
    assert (cold.settings["start"], warm.settings["start"]) == ("gauss-newton", "given")
    assert solver.warm.searched.equal(moved.target) == searched
    assert warm.cost == pytest.approx(mcot.solve(moved, 60, weights=weights).cost, rel=2e-4)


def test_a_warm_start_that_fails_gives_way_to_a_cold_one():
    solver = WarmStartedSolver(Settings.of())
    first = solver.with_new_target(PROBLEM, 60)
    solver.warm.positions.zero_()  # No small move parts points that coincide.
    again = solver.with_new_target(PROBLEM, 60)
    assert again.settings["start"] == "gauss-newton" and again.cost == first.cost


@pytest.fixture(scope="module", params=["fixed", "squared"])
def warm_task(request):
    """A task that follows a solved plan to a new target."""
    settings = Settings.of(weights=request.param, search_rounds=0)
    plan, geometry = run(Task(PROBLEM, 60, settings))
    weights = plan.weights if settings.adaptive else None
    settings = replace(settings, start=mcot.Start(positions=plan.positions, weights=weights))
    moved = PROBLEM.with_target(PROBLEM.target + 0.02 * randn(6))
    return Task(moved, 60, settings, geometry, may_track=True)


def limited(task, **limits):
    return replace(task, settings=replace(task.settings, **limits))


@pytest.fixture
def factorisations(monkeypatch):
    """One entry for each Newton step of a warm start."""
    calls, eliminate = [], tracking.eliminate
    monkeypatch.setattr(tracking, "eliminate", lambda *given: calls.append(eliminate(*given)))
    return calls


class Recorder(mcot.callbacks.Callback):
    def __init__(self, stop_at=None):
        self.reports, self.stop_at = [], stop_at

    def on_step(self, report):
        self.reports.append(report)
        return report.step == self.stop_at


def test_the_newton_steps_of_a_warm_start_are_counted_and_reported(warm_task, factorisations):
    recorder, problem = Recorder(), warm_task.problem
    result, _ = run(warm_task, [recorder])
    assert result.converged and 3 < len(factorisations) <= result.steps
    numbers = [report.step for report in recorder.reports]
    assert numbers == result.history["step"].tolist() == list(range(1, result.steps + 1))
    for report in recorder.reports[: len(factorisations)]:
        cost = report.weights @ problem.cost(report.positions)
        errors = report.weights @ problem.basis(report.positions).mean(1) - problem.target
        assert not report.feasible and report.cost == pytest.approx(float(cost), rel=1e-10)
        torch.testing.assert_close(report.residuals[:6], errors.abs() / problem.norms)


@pytest.mark.parametrize(
    ("limits", "stop_at", "status", "steps"),
    [
        ({"steps": 2}, None, "step limit", 2),
        ({"time_limit": 0}, None, "time limit", 0),
        ({}, 3, "callback", 3),
    ],
)
def test_those_steps_stop_when_asked(warm_task, factorisations, limits, stop_at, status, steps):
    result, _ = run(limited(warm_task, **limits), [Recorder(stop_at)])
    assert (result.status, result.steps, len(factorisations)) == (status, steps, steps)
    assert moment_error(warm_task.problem, result) < 1e-10


def test_those_steps_stop_at_a_signal(warm_task, factorisations):
    with pytest.raises(mcot.Interrupted):
        run(warm_task, [Signal(signal.SIGINT, 2)])
    assert len(factorisations) == 2


def test_with_no_time_left_the_infeasible_start_is_not_returned(warm_task):
    overtime = Overtime()
    overtime.is_spent = True
    with pytest.raises(mcot.ProjectionError, match="time"):
        run(replace(limited(warm_task, time_limit=0), overtime=overtime))


def test_a_run_that_was_stopped_among_them_resumes_bit_for_bit(warm_task, tmp_path):
    def section():
        return CheckpointFile(tmp_path / "state", warm_task.settings.shards).section(0)

    unbroken, _ = run(warm_task)
    run(limited(warm_task, steps=2), section=section())
    resumed, _ = run(warm_task, section=section())
    assert resumed.positions.equal(unbroken.positions) and resumed.steps == unbroken.steps


def test_without_kernels_a_warm_start_calls_none(warm_task, factorisations):
    with mcot.plain_pytorch():
        plain, _ = run(replace(warm_task))
    assert plain.converged and not factorisations
    assert plain.cost == pytest.approx(run(warm_task)[0].cost, rel=1e-3)
