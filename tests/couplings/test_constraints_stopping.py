"""Stopping, following and storing a coupling that has constraints, or that maximises."""

import contextlib
import pickle
import signal

import numpy as np
import pytest
import torch
from constrained import check_plan, in_convex_order, optimum

import torch_mcot as mcot
from torch_mcot.callbacks import Callback, EarlyStopping
from torch_mcot.constraints import Expectation, Martingale
from torch_mcot.running import work

LAWS = in_convex_order(np.random.default_rng(3), [5, 8, 11], 1)


def lookback(x):
    return x.amax((1, 2)) - x[:, -1, 0]


def moves(x):
    return (x[:, 2, 0] - x[:, 1, 0]).abs()


TIGHT = optimum(LAWS, moves, [Martingale()]) * 1.02
PROBLEMS = {
    "both": [Martingale(), Expectation(moves, at_most=TIGHT)],
    "means": [Expectation(moves, equals=optimum(LAWS, moves, [], maximize=True) * 0.99)],
}
BEST = {name: optimum(LAWS, lookback, each, maximize=True) for name, each in PROBLEMS.items()}


class At(Callback):
    """Stops at a step, by its answer or by a signal."""

    def __init__(self, step, by_signal=False):
        self.step, self.by_signal, self.reports = step, by_signal, []

    def on_step(self, report):
        self.reports.append(report)
        if report.step == self.step and self.by_signal:
            signal.raise_signal(signal.SIGINT)
        return report.step == self.step and not self.by_signal


def run(name="both", **options):
    options = {"constraints": PROBLEMS[name], "maximize": True} | options
    return mcot.couple(LAWS, lookback, **options)


@pytest.fixture(scope="module")
def best():
    return run()


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_stop_at_any_step_tells_the_truth_and_can_be_resumed(name, tmp_path):
    outcomes = set()
    for step in range(1, len(run(name).history["step"]) - 1, 3):
        path = tmp_path / f"{step}.npz"
        with pytest.warns(mcot.ConvergenceWarning, match="callback") as caught:
            coupling = run(name, callbacks=At(step), checkpoint=path)
        assert not coupling.converged and not coupling.certified
        outcomes.add(coupling.cost > -np.inf)
        if coupling.cost > -np.inf:
            check_plan(coupling, LAWS, lookback, PROBLEMS[name])
            assert coupling.cost - 1e-9 <= BEST[name] <= coupling.cost + coupling.gap + 1e-9
        else:
            assert "no plan that meets the constraints yet" in str(caught[0].message)
            assert coupling.gap == np.inf and not coupling.history["feasible"].any()
            assert coupling.history["residual"][-1] > 1e-9
        resumed = run(name, checkpoint=path)
        assert resumed.certified and resumed.cost == pytest.approx(BEST[name], abs=1e-8)
        assert resumed.history["cost"][step + 1] >= coupling.cost - 1e-12
    assert outcomes == {False, True}


@pytest.mark.parametrize("maximize", [False, True])
def test_no_time_gives_no_success(maximize):
    with pytest.warns(mcot.ConvergenceWarning, match="time limit.*no plan that meets"):
        coupling = run(time_limit=0, maximize=maximize)
    assert not coupling.converged and coupling.cost == (-np.inf if maximize else np.inf)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_work_limit_is_not_taken_for_a_contradiction(name, monkeypatch):
    monkeypatch.setattr(work, "COLUMN_GENERATION", 1)
    with pytest.warns(mcot.ConvergenceWarning, match="work limit.*no plan that meets"):
        assert run(name).cost == -np.inf


def test_a_signal_leaves_the_best_plan(best):
    with pytest.raises(mcot.Interrupted) as caught:
        run(callbacks=At(len(best.history["step"]) - 3, by_signal=True))
    assert caught.value.result.status == "interrupted"
    check_plan(caught.value.result, LAWS, lookback, PROBLEMS["both"])


def test_reports_and_history_are_in_the_users_sign(best):
    watcher = At(0)
    run(callbacks=watcher)
    costs = best.history["cost"][best.history["feasible"]]
    assert (np.diff(costs) >= -1e-12).all() and costs[-1] == best.cost > 0
    assert [report.cost for report in watcher.reports] == best.history["cost"].tolist()
    assert watcher.reports[-1].residuals.shape == (3 + 1 + 2,)
    with pytest.warns(mcot.ConvergenceWarning, match="below the optimum"):
        target = (costs[0] + best.cost) / 2
        assert target <= run(callbacks=EarlyStopping(target=target)).cost < best.cost


def test_a_tolerance_ends_it_sooner(best):
    coupling = run(tolerance=0.2)
    assert coupling.converged and coupling.gap_is_bound and coupling.gap < 0.2 * coupling.cost
    assert len(coupling.history["step"]) < len(best.history["step"])


def test_a_checkpoint_of_other_constraints_or_the_other_end_is_refused(tmp_path):
    path = tmp_path / "state.npz"
    with contextlib.suppress(mcot.ConvergenceWarning):
        run(checkpoint=path, time_limit=0)
    martingale, cap = PROBLEMS["both"]
    others = [
        [],
        [Martingale(memory=1), cap],
        [martingale, Expectation(moves, at_least=TIGHT)],
        [martingale, Expectation(lookback, at_most=TIGHT)],
    ]
    for constraints in others:
        with pytest.raises(ValueError, match="its constraints differ"):
            run(checkpoint=path, constraints=constraints)
    with pytest.raises(ValueError, match="it has maximize=True"):
        run(checkpoint=path, maximize=False)


def test_a_stored_coupling_keeps_its_multipliers_and_its_sense(best, tmp_path):
    best.save(tmp_path / "best.npz")
    for copy in mcot.Coupling.load(tmp_path / "best.npz"), pickle.loads(pickle.dumps(best)):
        assert copy.maximize is True and copy.summary() == best.summary()
        assert [len(each) for each in copy.constraint_multipliers] == [5 + 5 * 8, 1]
        torch.testing.assert_close(copy.constraint_multipliers, best.constraint_multipliers)
