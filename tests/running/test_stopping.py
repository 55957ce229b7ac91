"""Every long call stops by time, by signal and by callback, and hands over what it has."""

import itertools
import math
import os
import signal
import types

import numpy as np
import pytest
import stored_objects
import torch
from common import Signal, preset_problem, randn

import torch_mcot as mcot
from torch_mcot.running import budget

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PROBLEM = preset_problem("cosine-1d", 3, 6)
CLOUDS = list(randn(3, 10, 2))
GENERAL = mcot.GeneralProblem(CLOUDS, mcot.bases.MeanCovariance, mcot.costs.Barycenter())
DENSITY = stored_objects.gaussian_density()


def study(**options):
    return mcot.convergence_study(PROBLEM.marginal, 3, PROBLEM.cost, [4, 6], 30, **options)


def loss(**options):
    layer = mcot.nn.CouplingLoss(mcot.costs.Barycenter(), **options)
    layer(CLOUDS)
    return layer.results[0]


CALLS = {
    "solve": lambda **options: mcot.solve(PROBLEM, 30, **options),
    "general": lambda **options: mcot.solve(GENERAL, 30, **options),
    "langevin": lambda **options: mcot.solve(PROBLEM, 30, method="langevin", steps=20, **options),
    "study": study,
    "couple": lambda **options: mcot.couple(CLOUDS, mcot.costs.Barycenter(), **options),
    "loss": loss,
    "sce": lambda **options: mcot.chem.sce(DENSITY, accuracy="fast", **options),
}
TIMED = [name for name in CALLS if name != "sce"]  # Its accuracy ends it, and it takes no limit.
WATCHED = [name for name in CALLS if name != "loss"]


def last_plan(found):
    if isinstance(found, mcot.Study):
        return found.results[-1]
    return found.ladder[-1] if isinstance(found, mcot.chem.SCE) else found


@pytest.fixture
def clock(monkeypatch):
    """The budget's clock, which stands still until a test moves `now`."""
    state = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(budget, "time", types.SimpleNamespace(monotonic=lambda: state.now))
    return state


@pytest.mark.parametrize("name", TIMED)
def test_a_time_limit_stops_it_and_an_infinite_one_does_not(name):
    stopped, whole = (last_plan(CALLS[name](time_limit=limit)) for limit in (0, math.inf))
    assert stopped.status == "time limit" and not stopped.converged
    assert whole.status != "time limit" and whole.cost < stopped.cost < math.inf


@pytest.mark.parametrize("name", WATCHED)
def test_a_callback_stops_it(name):
    class Stop(mcot.callbacks.Callback):
        def on_step(self, report):
            return report.step >= 2

    found = last_plan(CALLS[name](callbacks=[Stop()]))
    assert found.status == "callback" and len(found.history["step"]) <= 3


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("name", WATCHED)
def test_a_signal_stops_it_and_the_handlers_return(name, number):
    before = signal.getsignal(number)
    with pytest.raises(mcot.Interrupted) as caught:
        CALLS[name](callbacks=[Signal(number, 2)])
    found = last_plan(caught.value.result)
    assert found.status == "interrupted" and found.cost < math.inf
    assert signal.getsignal(number) == before


def test_a_signal_stops_a_loss():
    calls = itertools.count()

    def cost(x):
        if next(calls) == 5:
            os.kill(os.getpid(), signal.SIGTERM)
        return x.var(1).sum(1)

    with pytest.raises(mcot.Interrupted):
        mcot.nn.CouplingLoss(cost)(CLOUDS)


@pytest.mark.parametrize("name", ["solve", "couple"])
def test_without_a_time_limit_the_clock_changes_nothing(name, monkeypatch):
    expected, hours = CALLS[name]().cost, itertools.count(0, 3600.0)
    monkeypatch.setattr(budget, "time", types.SimpleNamespace(monotonic=lambda: next(hours)))
    assert CALLS[name]().cost == expected


@pytest.mark.parametrize("shape", [(2, 400, 2), (3, 300, 2), (6, 200, 1), (300, 20, 1)])
def test_a_slow_cost_is_not_called_long_after_the_limit(shape, clock, monkeypatch):
    """Each tuple takes a millisecond, on a clock that nothing else moves."""
    watch = types.SimpleNamespace(perf_counter=lambda: clock.now)
    monkeypatch.setattr("torch_mcot.couplings.pricing.evaluator.time", watch)

    def cost(x):
        clock.now += 1e-3 * len(x)
        return x.sum(1).square().sum(1)

    found = mcot.couple(randn(*shape), cost, time_limit=3)
    assert found.status == "time limit" and 3 <= clock.now < 4


@pytest.mark.parametrize("cost", [mcot.costs.Barycenter(), lambda x: x.var(1).sum(1)])
def test_a_coupling_cut_short_is_no_worse_than_the_rows_as_given(cost):
    views = randn(50, 8) + 0.1 * randn(4, 50, 8, seed=1)
    given = cost(views.transpose(0, 1)).mean().item()
    assert mcot.couple(views, cost, time_limit=0).cost <= given * (1 + 1e-12)


def test_an_inner_budget_ends_with_the_outer_one_and_a_share_only_with_its_stage(clock):
    outer = budget.Budget(10)
    with outer.in_force():
        inner = budget.Budget(100)
        with outer.at_most(0.2):
            clock.now = 3
            budget.current().check()
            pytest.fail("The stage went on beyond its share.")
        assert outer.seconds_left() == inner.seconds_left() == 7
        os.kill(os.getpid(), signal.SIGTERM)
        assert inner.seconds_left() == 0
        with budget.suspended():
            assert budget.current().seconds_left() == np.inf
    assert budget.current().seconds_left() == torch.inf
