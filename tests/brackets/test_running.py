"""Watching, stopping, resuming and storing a bracket."""

import math
import pickle
import signal
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from common import Signal, randn
from elsewhere import DEVICE, elsewhere
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_mcot as mcot
from torch_mcot._support.shards import WHOLE
from torch_mcot.brackets.ends import Ends, UpperEnd
from torch_mcot.brackets.method import Narrowing
from torch_mcot.brackets.schedule import Step
from torch_mcot.brackets.transport import Transport
from torch_mcot.brackets.upper.replicates import Draws
from torch_mcot.costs import Barycenter, Coulomb
from torch_mcot.marginals import Gaussian

PLANE = Gaussian([0.0, 0.0])
PROBLEMS = {
    "plane": ([PLANE] * 2, Coulomb()),
    "line": ([stats.norm(), stats.expon(), stats.norm(1, 2)], Barycenter([1, 2, 1])),
    "clouds": (list(randn(3, 6, 2)), Barycenter()),
}


class StopAt(mcot.callbacks.Callback):
    def __init__(self, step):
        self.step, self.reports = step, []

    def on_step(self, report):
        self.reports.append(report)
        return report.step >= self.step


def run(name, steps, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mcot.ConvergenceWarning)
        callbacks = [StopAt(steps), *options.pop("callbacks", [])]
        return mcot.bracket(*PROBLEMS[name], tolerance=1e-6, callbacks=callbacks, **options)


@pytest.fixture(scope="module", params=PROBLEMS)
def unbroken(request):
    return request.param, run(request.param, 4)


def assert_same(first, second):
    assert first.summary() | {"seconds": 0} == second.summary() | {"seconds": 0}
    assert first.positions.equal(second.positions) and first.weights.equal(second.weights)
    for name in first.history.keys() - {"seconds"}:
        np.testing.assert_array_equal(first.history[name], second.history[name])
    for slot, points in enumerate(first.positions.unbind(1)):
        assert first.potential(points, slot).equal(second.potential(points, slot))


def test_a_resumed_run_equals_an_unbroken_one(unbroken, tmp_path):
    name, expected = unbroken
    run(name, 2, checkpoint=tmp_path / "state.npz")
    assert_same(run(name, 4, checkpoint=tmp_path / "state.npz"), expected)


def test_a_tighter_tolerance_couples_clouds_again(tmp_path):
    clouds = list(randn(3, 60, 2) + 3 * randn(3, 1, 2, seed=1))
    rough, fine = (
        mcot.bracket(clouds, Barycenter(), tolerance=tolerance, checkpoint=tmp_path / "state.npz")
        for tolerance in (0.3, 1e-6)
    )
    assert rough.width > 1e-4 and fine.converged and fine.lower_is_proved and fine.upper_is_proved


def test_a_proved_end_does_not_yield_to_one_that_crosses_it(monkeypatch):
    def far_too_low(self, growth, lower, upper, accuracy):
        self.is_spent = True
        return Ends(upper=UpperEnd(-1.0, False, upper.positions, upper.weights))

    state = Narrowing(Transport.of(*PROBLEMS["clouds"], False, torch.device("cpu")), 1e-6, 0, WHOLE)
    state.take(Step("draws"))
    state.take(Step("clouds"))
    proved = state.lower.value, state.upper.value
    monkeypatch.setattr(Draws, "step", far_too_low)
    state.take(Step("draws"))
    assert (state.lower.value, state.upper.value) == proved and state.upper.is_proved


def test_a_bracket_survives_its_file_and_a_pickle(unbroken, tmp_path):
    found = unbroken[1]
    found.save(tmp_path / "ends.npz")
    assert np.load(tmp_path / "ends.npz")["format_version"] == 1
    for copy in mcot.Bracket.load(tmp_path / "ends.npz"), pickle.loads(pickle.dumps(found)):
        assert_same(copy, found)
        assert (copy.shares is None) == (unbroken[0] != "line")


def test_a_damaged_file_or_another_kind_is_refused(unbroken, tmp_path):
    unbroken[1].save(tmp_path / "ends.npz")
    arrays = dict(np.load(tmp_path / "ends.npz"))
    np.savez(tmp_path / "cut.npz", **arrays | {"weights": arrays["weights"][1:]})
    with pytest.raises(ValueError, match="damaged"):
        mcot.Bracket.load(tmp_path / "cut.npz")
    with pytest.raises(ValueError, match="is a bracket, not a result"):
        mcot.Result.load(tmp_path / "ends.npz")


def test_measures_and_plots_take_the_plan(unbroken):
    found = unbroken[1]
    assert mcot.measures.sample(found, 7, seed=0).shape == (7, *found.positions.shape[1:])
    assert len(mcot.measures.one_point_marginal(found, 0).points) >= len(found.weights)
    assert mcot.plots.coupling(found).axes and mcot.plots.barycenter(found).axes
    upper, lower = mcot.plots.history(found).axes[0].lines
    assert (lower.get_ydata()[-1], upper.get_ydata()[-1]) == (found.lower, found.upper)


@pytest.mark.parametrize(
    ("laws", "cost", "options", "difference"),
    [
        ([Gaussian([0.0, 1e-3])] * 2, Coulomb(), {}, "laws"),
        ([PLANE] * 3, Coulomb(), {}, "laws"),
        ([PLANE] * 2, Coulomb(1e-3), {}, "cost"),
        ([PLANE] * 2, Coulomb(), {"maximize": True}, "choice of maximize"),
        ([PLANE] * 2, Coulomb(), {"seed": 1}, "seed"),
    ],
)
def test_the_checkpoint_of_another_problem_is_left_alone(laws, cost, options, difference, tmp_path):
    path = tmp_path / "state.npz"
    run("plane", 1, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"differs in its {difference}"):
        mcot.bracket(laws, cost, checkpoint=path, **options)
    assert path.read_bytes() == before


def test_callbacks_and_tensorboard_get_both_ends(tmp_path):
    watcher = StopAt(math.inf)
    found = run("plane", 3, callbacks=[watcher, mcot.callbacks.TensorBoard(tmp_path)])
    assert found.status == "callback"
    assert [report.stage for report in watcher.reports] == ["draws", "moments", "moments"]
    last = watcher.reports[-1]
    assert (last.lower, last.upper, last.gap) == (found.lower, found.upper, found.width)
    events = EventAccumulator(str(tmp_path)).Reload()
    for name, first in ("upper", 0), ("lower", 1):
        values = [event.value for event in events.Scalars(name)]
        np.testing.assert_allclose(values, found.history[name][first:], rtol=1e-6)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_gives_the_bracket_so_far(number):
    with pytest.raises(mcot.Interrupted) as caught:
        mcot.bracket(*PROBLEMS["plane"], callbacks=Signal(number, 2))
    found = caught.value.result
    assert found.status == "interrupted" and found.lower < 0.401356 < found.upper < math.inf


def test_with_no_time_there_is_still_a_plan():
    with pytest.warns(mcot.ConvergenceWarning, match="time limit"):
        found = mcot.bracket(*PROBLEMS["plane"], time_limit=0)
    assert found.lower == -math.inf and 0.401356 < found.upper < math.inf
    with pytest.raises(ValueError, match="before it had any potentials"):
        found.potential([[0.0, 0.0]], 0)


def test_a_time_limit_that_passes_within_a_solve_keeps_the_last_ends(monkeypatch, tmp_path):
    now, calls = [0.0], []
    monkeypatch.setattr("time.monotonic", lambda: now[0])

    class Slow(Coulomb):
        def values_and_gradients(self, positions, factors):
            calls.append(None)
            now[0] += 1e6 * (len(calls) == 20)
            return super().values_and_gradients(positions, factors)

        def on_arrays(self, num_marginals, dim):
            return mcot.costs.Cost.on_arrays(self, num_marginals, dim)

    with pytest.warns(mcot.ConvergenceWarning, match="time limit"):
        found = mcot.bracket([PLANE] * 2, Slow(), time_limit=100, checkpoint=tmp_path / "state.npz")
    assert len(calls) >= 20 and found.lower == -math.inf and found.upper > 0.401356
    assert len(np.load(tmp_path / "state.npz")["history"]) == 1


def test_the_seed_alone_decides_and_global_state_is_left_alone():
    state = torch.get_rng_state()
    first, again, other = (run("plane", 1, seed=seed) for seed in (3, 3, 4))
    assert first.upper == again.upper != other.upper
    assert torch.get_rng_state().equal(state)


def test_the_plan_is_on_the_device_that_was_asked_for(monkeypatch):
    monkeypatch.setattr("torch_mcot.brackets.upper.replicates._FIRST_POINTS", 2)
    monkeypatch.setattr("torch_mcot.brackets.upper.replicates.arrange", lambda x, *_, **__: x)
    monkeypatch.setattr("torch_mcot.brackets.moments.ladder._FIRST_FUNCTIONS", 1)
    monkeypatch.setattr("torch_mcot.brackets.moments.ladder._MOST_STEPS", 10)
    with elsewhere():
        found = run("plane", 2, device=DEVICE)
        assert found.positions.device == found.potential(found.positions).device == DEVICE
    assert 0 < found.lower < 0.401356 < found.upper


def test_the_potential_matches_columns_by_name():
    table = pd.DataFrame(randn(5, 2).numpy(), columns=["height", "width"])
    found = mcot.bracket([table, table[["width", "height"]] + 1], Barycenter())
    assert found.lower == pytest.approx(0.5) and found.upper == pytest.approx(0.5)
    assert found.potential(table[["width", "height"]], 0).equal(found.potential(table.values, 0))
