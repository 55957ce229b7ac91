import importlib
from pathlib import Path

import numpy as np
import pytest

import torch_mcot as mcot

pytest.importorskip("matplotlib")


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts" / "study")
    return importlib.import_module


def rows(table):
    names, _, *lines = ([cell.strip() for cell in line.split("|")] for line in table.splitlines())
    return [dict(zip(names, line, strict=True)) for line in lines]


def test_the_command_tabulates_and_draws_then_reuses_its_results(load, tmp_path, monkeypatch):
    script, experiments = load("paper_study"), load("experiments")
    run = experiments.Run("gaussian-3d", 10, 9, num_particles=40, steps=100)
    small = {
        "solves": experiments.Experiment({"panel": {"curve": run}}),
        "starts": experiments.Experiment({"panel": {"curve": run}}, starts_only=True),
    }
    monkeypatch.setattr(script, "EXPERIMENTS", small)
    command, folder = ["--quick", "--out", str(tmp_path)], tmp_path / "quick"
    assert script.main(command) == 0
    table = (folder / "tables/solves.md").read_text()
    (row,), (start,) = rows(table), rows((folder / "tables/starts.md").read_text())
    assert (row["steps"], row["paper"]) == ("10", "10.65")
    assert float(row["lower bound"]) == pytest.approx(45 / (1e-3 + (20 / 3) ** 0.5))
    # The optimum is the Coulomb cluster of ten points with a mean squared radius of 3.
    assert float(row["default solver"]) == pytest.approx(18.880634, rel=1e-3)
    assert float(row["first"]) > float(row["lowest"]) > 18.8806
    assert float(start["gauss-newton residual"]) <= 1e-12 < float(start["runge-kutta residual"])
    assert {path.name for path in folder.glob("figures/*")} == {"solves.png", "starts.png"}
    assert len(list(folder.glob("logs/*/events.*"))) == 2

    monkeypatch.delattr(mcot, "solve")
    assert script.main([*command, "--only", "solves"]) == 0
    assert (folder / "tables/solves.md").read_text() == table


def test_an_interrupted_run_resumes_from_its_checkpoint(load, tmp_path, monkeypatch):
    runs = load("runs")
    run = runs.Run("cosine-1d", 3, 4, num_particles=20, steps=12, weights="squared", noise=1e-3)
    unbroken = runs.Lab(tmp_path / "unbroken").solve(run)
    lab, solve, steps = runs.Lab(tmp_path / "broken"), mcot.solve, []

    def cut_short(*arguments, **options):
        raise mcot.Interrupted(solve(*arguments, **options | {"steps": 5}))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(mcot, "solve", cut_short)
        lab.solve(run)
    monkeypatch.setattr(mcot.callbacks.TensorBoard, "on_step", lambda _, r: steps.append(r.step))
    np.testing.assert_array_equal(lab.solve(run).history["cost"], unbroken.history["cost"])
    assert steps == list(range(6, 13))
    assert not list(lab.folder.glob("checkpoints/*"))
