"""A coupling's rows, history, callbacks and checkpoints."""

import numpy as np
import pytest
import torch
from common import randn
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torch_mcot as mcot
from torch_mcot.callbacks import EarlyStopping, TensorBoard
from torch_mcot.costs import Barycenter
from torch_mcot.marginals import Samples

CLOUDS = list(randn(4, 45, 2))
pytestmark = pytest.mark.filterwarnings("ignore::torch_mcot.ConvergenceWarning")


@pytest.fixture(scope="module")
def best():
    return mcot.couple(CLOUDS, Barycenter())


class StopAt(mcot.callbacks.Callback):
    def __init__(self, step):
        self.step, self.reports = step, []

    def on_step(self, report):
        self.reports.append(report)
        return report.step >= self.step


def test_rows_count_what_the_user_gave_and_indices_do_not():
    points = torch.tensor([5.0, 1, 1, 7, 3, 1]).double()[:, None]
    found = mcot.couple([Samples(points, [0, 1, 2, 0, 1, 4]), -points[:4]], Barycenter())
    assert torch.equal(points[found.rows[:, 0]], found.positions[:, 0])
    assert torch.bincount(found.rows[:, 0], 8 * found.weights).tolist() == [0, 1, 2, 0, 1, 4]
    assert found.indices[:, 0].max() == 3 and torch.equal(found.rows[:, 1], found.indices[:, 1])


def test_the_history_falls_to_the_result_and_its_bounds_hold(best):
    history = best.history
    assert history["step"].tolist() == list(range(1, len(history["step"]) + 1))
    assert (np.diff(history["cost"]) <= 1e-12).all() and history["cost"][0] > 1.1 * best.cost
    assert history["cost"][-1] == pytest.approx(best.cost) and history["gap"][-1] == best.gap
    lower = (history["cost"] - history["gap"])[history["gap_is_bound"]]
    assert len(lower) > 1 and (lower <= best.cost + 1e-12).all()
    assert history["residual"].max() < 1e-12 and history["feasible"].all()


def test_callbacks_see_the_plan_whose_cost_they_are_told(best):
    watcher = StopAt(np.inf)
    assert mcot.couple(CLOUDS, Barycenter(), callbacks=[watcher]).cost == best.cost
    assert [report.cost for report in watcher.reports] == best.history["cost"].tolist()
    for report in watcher.reports[::7]:
        assert report.weights @ Barycenter()(report.positions) == pytest.approx(report.cost)
    early = mcot.couple(CLOUDS, Barycenter(), callbacks=[EarlyStopping(target=1.1 * best.cost)])
    assert early.status == "callback" and best.cost < early.cost <= 1.1 * best.cost


@pytest.mark.parametrize("own_writer", [False, True])
def test_tensorboard_gets_the_curves_and_leaves_a_users_writer_alone(own_writer, best, tmp_path):
    with SummaryWriter(tmp_path) as writer:
        writer.add_scalar("loss", 1.0, 500)
        mcot.couple(
            CLOUDS,
            Barycenter(),
            callbacks=[TensorBoard(writer if own_writer else tmp_path / "run")],
        )
        assert writer.file_writer is not None
    events = EventAccumulator(str(tmp_path if own_writer else tmp_path / "run")).Reload()
    assert [each.value for each in events.Scalars("cost")] == pytest.approx(best.history["cost"])
    assert events.Scalars("gap")[-1].value < 1e-8
    assert not own_writer or len(events.Scalars("loss")) == 1
    with pytest.raises(TypeError, match="a folder or a SummaryWriter"):
        TensorBoard(3)


@pytest.mark.parametrize("step", [3, 30])
def test_a_checkpoint_goes_on_from_its_plan(step, best, tmp_path, check):
    path = tmp_path / "state.npz"
    first = mcot.couple(CLOUDS, Barycenter(), callbacks=[StopAt(step)], checkpoint=path)
    second = mcot.couple(CLOUDS, Barycenter(), checkpoint=path)
    done = len(first.history["step"])
    assert first.status == "callback" and np.load(path)["format_version"] == 1
    assert np.array_equal(second.history["seconds"][:done], first.history["seconds"])
    assert second.history["cost"][done] <= first.cost + 1e-12
    assert second.certified and second.cost == pytest.approx(best.cost, rel=1e-9)
    check(second, CLOUDS, Barycenter(), proof=False)


def test_a_checkpoint_of_another_problem_is_refused_and_kept(tmp_path):
    def payoff(strike):
        return lambda x: (x.sum((1, 2)) - strike).relu() + x.var(1)[:, 0]

    clouds, path = [np.linspace(0, 1, 30)] * 4, tmp_path / "state.npz"
    mcot.couple(clouds, payoff(3.98), checkpoint=path)
    stored = path.read_bytes()
    with pytest.raises(ValueError, match="another problem: its cost differs"):
        mcot.couple(clouds, payoff(3.99), checkpoint=path)
    for other in clouds[:3], [*clouds[:3], Samples(clouds[0], np.arange(1, 31))]:
        with pytest.raises(ValueError, match="another problem: its clouds differ"):
            mcot.couple(other, payoff(3.98), checkpoint=path)
    assert path.read_bytes() == stored
    np.savez(path, **dict(np.load(path)) | {"potentials": np.zeros(3)})
    with pytest.raises(ValueError, match="damaged"):
        mcot.couple(clouds, payoff(3.98), checkpoint=path)
