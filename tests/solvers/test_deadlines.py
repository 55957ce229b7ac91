"""Time limits and signals reach every phase. The tests count work, and time none of it."""

import os
import signal

import pytest
import torch
from common import (
    gaussians,
    general_problem,
    moment_error,
    preset_problem,
    slot_error,
    solve_briefly,
)

import torch_mcot as mcot
from torch_mcot.constraints import products as gram_products
from torch_mcot.constraints.stack import Stack

LINE = mcot.marginals.preset("uniform-1d")
PROBLEM = preset_problem("cosine-1d", 3, 6)


@pytest.fixture(autouse=True)
def no_grace(monkeypatch):
    monkeypatch.setattr("torch_mcot.running.budget._GRACE", 0)


class Counted:
    """Counts its calls, and sends the signal `number` in the call `when`."""

    def __init__(self, function):
        self.function, self.calls, self.when, self.number = function, 0, -1, None

    def __call__(self, *arguments):
        self.calls += 1
        arguments[0].sum().item()  # Keeps the function from being traced.
        if self.calls == self.when:
            os.kill(os.getpid(), self.number)
        return self.function(*arguments)


def impossible():
    waves = Counted(lambda x: (x * torch.arange(1, 9) * 1.5 + 0.3).sin())
    problem = mcot.Problem(LINE, 2, mcot.bases.Custom(waves, 1), mcot.costs.Coulomb(0.1))
    waves.calls = 0
    return problem.with_target(problem.target + 0.9), waves


@pytest.mark.parametrize("start", ["gauss-newton", "runge-kutta", "tchakaloff"])
def test_the_time_limit_ends_a_hopeless_start(start):
    (problem, waves), options = impossible(), {"start": start, "weights": "squared"}
    with pytest.raises(mcot.InfeasibleError):
        mcot.solve(problem, 50, weights="squared")
    unlimited, waves.calls = waves.calls, 0
    with pytest.raises(mcot.ProjectionError, match="time limit passed") as failure:
        mcot.solve(problem, 50, time_limit=0, **options)
    assert not isinstance(failure.value, mcot.InfeasibleError) and waves.calls < unlimited / 2


@pytest.mark.parametrize("start", ["gauss-newton", "runge-kutta", "tchakaloff"])
def test_an_ordinary_start_still_gives_a_plan_when_time_is_up(start):
    result = solve_briefly(PROBLEM, 60, weights="squared", start=start, time_limit=0)
    assert result.status == "time limit" and moment_error(PROBLEM, result) < 1e-10
    assert result.gap == torch.inf


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_in_a_failing_start_is_not_swallowed(number):
    problem, waves = impossible()
    waves.when, waves.number = 3, number
    with pytest.raises(mcot.Interrupted, match="no result yet") as stop:
        mcot.solve(problem, 50)
    assert stop.value.result is None


@pytest.mark.parametrize("hook", ["on_start", "on_end"])
@pytest.mark.parametrize("fails", [False, True])
def test_a_signal_in_a_callback_is_not_swallowed(hook, fails):
    def send(self, *arguments):
        os.kill(os.getpid(), signal.SIGTERM)
        if fails:
            raise LookupError

    callback = type("Late", (mcot.callbacks.Callback,), {hook: send})()
    with pytest.raises(mcot.Interrupted):
        mcot.solve(PROBLEM, 20, callbacks=[callback])


def test_a_signal_at_any_moment_stops_soon_and_resumes_to_the_same_plan(tmp_path):
    pair = Counted(lambda x, y: 1 / (0.1 + (x - y).norm(dim=-1)))
    problem = mcot.Problem(LINE, 3, mcot.bases.Legendre(4), mcot.costs.CustomPair(pair))
    unbroken, total = mcot.solve(problem, 20), pair.calls
    for when in range(5, total, total // 6):
        pair.calls, pair.when, pair.number = 0, when, signal.SIGTERM
        with pytest.raises(mcot.Interrupted):
            mcot.solve(problem, 20, checkpoint=tmp_path / f"{when}")
        assert pair.calls < when + 70
        assert mcot.solve(problem, 20, checkpoint=tmp_path / f"{when}").cost == unbroken.cost


@pytest.fixture
def clock(monkeypatch):
    """A clock that moves only when a test adds to `clock[0]`."""
    now = [0.0]
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    return now


@pytest.mark.parametrize("limit", [2, 5, 15])
@pytest.mark.parametrize("method", ["auto", "langevin"])
def test_a_slow_cost_overruns_the_limit_by_little(clock, limit, method):
    def slow(x):
        clock[0] += 0.25 + 0 * x.sum().item()
        return (x[:, 0, 0] - x[:, 1, 0]).abs()

    problem = general_problem([LINE, mcot.marginals.Gaussian(0.0)], 4, slow)
    result = solve_briefly(problem, 400, time_limit=limit, method=method)
    assert clock[0] <= limit + 2.5 and result.status == "time limit"
    assert slot_error(problem, result) < 1e-10 and len(result.weights) == 400
    assert result.cost == pytest.approx(float(result.weights @ slow(result.positions)))


def test_a_gram_matrix_is_summed_in_pieces_and_can_be_stopped(clock, monkeypatch):
    problem = general_problem(gaussians(3, 11)[0], 2)
    whole = solve_briefly(problem, 40, steps=3, search_rounds=0)
    monkeypatch.setattr("torch_mcot.solvers.supervision.overtime._GRAM_PIECE", 2e4)
    assert solve_briefly(problem, 40, steps=3, search_rounds=0).cost == pytest.approx(whole.cost)
    products = Stack.products

    def slow(self, left, *rest):
        clock[0] += 0.05 * len(left.weights)
        return products(self, left, *rest)

    monkeypatch.setattr(Stack, "products", slow)
    with pytest.raises(mcot.ProjectionError, match="time limit passed"):
        mcot.solve(problem, 400, time_limit=1)
    assert clock[0] < 2.5


def test_a_gram_matrix_can_be_stopped_between_slots(clock, monkeypatch):
    problem = general_problem([LINE] * 40, 6)
    region_products = gram_products._region_products

    def slow(*arguments):
        clock[0] += 0.3
        return region_products(*arguments)

    monkeypatch.setattr(gram_products, "_region_products", slow)
    with pytest.raises(mcot.ProjectionError, match="time limit passed"):
        mcot.solve(problem, 40, time_limit=1)
    assert clock[0] < 2.5
