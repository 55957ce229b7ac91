import io
import shutil
import sys

import numpy as np
import pytest
import torch
from common import preset_problem, solve_briefly
from tensorboard.backend.event_processing import plugin_event_accumulator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import torch_mcot as mcot
from torch_mcot.callbacks import Callback, EarlyStopping, Monitor, ProgressBar, Report, TensorBoard

PROBLEM = preset_problem("cosine-1d", 3, 4)


def read(logdir):
    return EventAccumulator(str(logdir)).Reload()


def test_solve_logs_its_history_and_hyperparameters_in_one_run(tmp_path):
    options = {"method": "langevin", "steps": 20, "noise": 0.01}
    result = solve_briefly(PROBLEM, 20, callbacks=[TensorBoard(tmp_path)], **options)
    assert [path.is_file() for path in tmp_path.iterdir()] == [True]
    events = read(tmp_path)
    for tag in "cost", "residual", "step_size", "noise", "newton_iterations", "rejected_steps":
        logged = [event.value for event in events.Scalars(tag)]
        np.testing.assert_allclose(logged, result.history[tag], rtol=1e-6)
    assert [event.step for event in events.Scalars("residuals/3")] == [1, 10, 20]
    content = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    hyperparameters = metadata.parse_session_start_info_plugin_data(content).hparams
    assert hyperparameters["num_particles"].number_value == 20


def test_the_same_callbacks_serve_a_hand_written_loop(tmp_path):
    plan, costs = mcot.ParticlePlan(PROBLEM, 20), []
    optimizer = mcot.optim.ConstrainedLangevin(plan.parameters(), plan.constraint)
    with Monitor([TensorBoard(tmp_path), EarlyStopping(patience=20)], {"K": 20}) as monitor:
        for _ in range(3000):
            optimizer.zero_grad()
            costs.append(plan())
            costs[-1].backward()
            optimizer.step()
            if monitor.update(optimizer.report(costs[-1])):
                break
    assert len(costs) < 3000 and costs[-1].item() == pytest.approx(
        mcot.solve(PROBLEM, 20).cost, 1e-3
    )
    assert len(read(tmp_path).Scalars("cost")) == len(costs)


def test_early_stopping_counts_feasible_steps_without_a_gain():
    steps = [(5, True), (4, True), (1, False), (3.99, True), (4, True)]
    with Monitor([EarlyStopping(patience=2, min_gain=0.01)]) as monitor:
        answers = [monitor.update(Report(0, cost, torch.zeros(1), ok)) for cost, ok in steps]
    assert answers == [False, False, False, False, True]


def test_a_target_stops_solve_with_a_feasible_plan_and_a_warning():
    problem = preset_problem("gaussian-3d", 10, 6)
    with pytest.warns(mcot.ConvergenceWarning, match="callback"):
        result = mcot.solve(problem, 1000, callbacks=[EarlyStopping(target=19.3)])
    assert 19.2 < result.cost <= 19.3 and result.residual < 1e-10
    assert result.positions.shape == (1000, 10, 3) and not result.converged


@pytest.mark.parametrize("terminal", [True, False])
def test_the_progress_bar_shows_on_a_terminal_only(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    solve_briefly(PROBLEM, 20, method="langevin", steps=7, callbacks=[ProgressBar()])
    assert ("/7" in stream.getvalue()) == terminal


def test_callbacks_are_closed_when_a_run_fails():
    class Failing(Callback):
        closed = False

        def on_step(self, report):
            raise LookupError

        def on_end(self):
            self.closed = True

    callback = Failing()
    with pytest.raises(LookupError):
        mcot.solve(PROBLEM, 20, callbacks=[callback])
    assert callback.closed


def shown_steps(logdir):
    """The steps of the cost's curve, as TensorBoard's own reader keeps them."""
    events = plugin_event_accumulator.EventAccumulator(str(logdir), None, {"scalars": 0})
    return [event.step for event in events.Reload().Tensors("cost")]


def test_a_resumed_run_replaces_the_steps_that_it_takes_again(tmp_path):
    def run(steps, checkpoint):
        watcher = TensorBoard(tmp_path / "log")
        options = {"method": "langevin", "checkpoint": tmp_path / checkpoint}
        solve_briefly(PROBLEM, 20, steps=steps, callbacks=[watcher], **options)

    run(5, "state")
    shutil.copy(tmp_path / "state", tmp_path / "before the crash")
    run(9, "state")
    run(12, "before the crash")
    assert shown_steps(tmp_path / "log") == list(range(1, 13))


def test_a_resumed_study_logs_after_its_finished_solves(tmp_path):
    def study(degrees):
        options = {"checkpoint": tmp_path / "state", "callbacks": [TensorBoard(tmp_path / "log")]}
        return mcot.convergence_study(PROBLEM.marginal, 3, PROBLEM.cost, degrees, 20, **options)

    study([2])
    total = sum(result.steps for result in study([2, 4]).results)
    assert shown_steps(tmp_path / "log") == list(range(1, total + 1))


def test_one_callback_needs_no_list():
    class Counter(Callback):
        runs = 0

        def on_end(self):
            self.runs += 1

    counter = Counter()
    mcot.solve(PROBLEM, 20, callbacks=counter)
    mcot.couple([[0.0, 1.0], [2.0, 3.0]], mcot.costs.Barycenter(), callbacks=counter)
    assert counter.runs == 2
