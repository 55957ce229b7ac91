import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from common import randn

from torch_mcot.cli import main

pytestmark = pytest.mark.filterwarnings("default::torch_mcot.ConvergenceWarning")

SMALL = ["solve", "cosine-1d", "-M", "3", "-K", "20", "--degree", "4"]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_main_job(capsys, tmp_path):
    command = "solve gaussian-3d -M 10 -K 1000 --degree 6 --method langevin --steps 200"
    assert main([*command.split(), "--logdir", "runs/demo", "--out", "plan.npz", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["cost"] <= 19.25 and summary["residual"] <= 1e-10
    assert (summary["num_constraints"], summary["steps"]) == (27, 200)
    with np.load("plan.npz") as stored:
        assert stored["positions"].shape == (1000, 10, 3) and stored["multipliers"].shape == (27,)
        assert stored["weights"].sum() == pytest.approx(1)
    assert list((tmp_path / "runs" / "demo").glob("events.*"))


def test_not_converging_gives_status_1_and_still_writes_the_plan(capsys, tmp_path):
    assert main([*SMALL, "--time-limit", "0", "--out", "plan.npz", "--json"]) == 1
    printed = capsys.readouterr()
    assert json.loads(printed.out)["converged"] is False and "did not converge" in printed.err
    assert (tmp_path / "plan.npz").exists()


def test_a_spreadsheets_file_gives_the_same_cost_as_an_array(capsys, tmp_path):
    points = randn(200, 2).numpy().round(6)
    np.save("points.npy", np.repeat(points, 1 + np.arange(200) % 2, axis=0))
    rows = [f"{i};{x};{y};{1 + i % 2}".replace(".", ",") for i, (x, y) in enumerate(points)]
    (tmp_path / "points.csv").write_text("\r\n".join(["id;X;Y;Weight", *rows]), encoding="utf-16")
    costs = []
    for name in "points.npy", "points.csv":
        assert main(["solve", name, "-M", "4", "-K", "60", "--degree", "2", "--json"]) == 0
        costs.append(json.loads(capsys.readouterr().out)["cost"])
    assert costs[0] == pytest.approx(costs[1], rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "gauss"], "neither a file nor a preset"),
        (["solve", "."], "Is a directory"),
        (["solve", "few.csv", "--degree", "6"], "Use a degree below 3"),
        (["solve", "few.csv", "--out", "few.csv"], "named twice"),
        ([*SMALL, "-M", "1"], "num_marginals must be at least 2"),
        ([*SMALL, "-K", "1"], "too few for 4 constraints"),
        ([*SMALL, "-K", "100000000000"], "GB of memory"),
        ([*SMALL, "-M", "10000000"], "GB of memory"),
        ([*SMALL, "--degree", "10000000"], "GB of memory"),
        ([*SMALL, "--eps", "nan"], "eps must be finite"),
        ([*SMALL, "--seed", "-1"], "seed must be at least 0"),
        ([*SMALL, "--method", "auto", "--noise", "1"], "noise belongs to"),
        ([*SMALL, "--device", "gpu"], "cannot be used"),
        ([*SMALL, "--out", "missing/plan.npz"], "folder does not exist"),
        ([*SMALL, "--logdir", "few.csv"], "Cannot log to"),
        ([*SMALL, "--checkpoint", "few.csv"], "not a torch_mcot checkpoint"),
        (["plot", "few.csv", "--out", "plan.png"], "not a torch_mcot result"),
        (["sce", "few.csv"], "not recognised"),
        (["sce", "missing.cube"], "No such file"),
    ],
)
def test_bad_input_gives_status_2_and_one_line(arguments, message, capsys, tmp_path):
    (tmp_path / "few.csv").write_text("x\n0.5\n0.1\n0.7\n")
    assert main(arguments) == 2
    printed = capsys.readouterr()
    assert message in printed.err and printed.err.count("\n") == 1 and not printed.out
    assert (tmp_path / "few.csv").read_text() == "x\n0.5\n0.1\n0.7\n"


def test_a_killed_or_terminated_process_resumes_to_the_unbroken_cost(capsys, tmp_path):
    job = [*SMALL, "--noise", "0.01", "--steps", "2500", "--json"]
    saving, state = [*job, "--checkpoint", "state.npz", "--out", "plan.npz"], tmp_path / "state.npz"

    def written():
        return state.exists() and state.stat().st_mtime_ns

    for number in signal.SIGKILL, signal.SIGTERM:
        before, command = written(), [sys.executable, "-m", "torch_mcot", *saving]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            while written() == before and process.poll() is None:
                time.sleep(0.01)
            process.send_signal(number)
            out, err = process.communicate(timeout=120)
    assert process.returncode == 1 and b"Traceback" not in err
    assert json.loads(out)["status"] == "interrupted" and (tmp_path / "plan.npz").exists()
    costs = []
    for arguments in saving, job:
        assert main(arguments) == 0
        costs.append(json.loads(capsys.readouterr().out)["cost"])
    assert costs[0] == costs[1]


def test_radial_functions_are_counted_by_the_degree(capsys):
    for flags, count in ([], 60), (["--degree", "8"], 8):
        assert main(["solve", "cosine-1d", "-M", "3", "--basis", "radial", "--json", *flags]) == 0
        assert json.loads(capsys.readouterr().out)["num_constraints"] == count


def test_only_a_terminal_is_told_that_the_cost_is_a_lower_value(capsys, monkeypatch):
    for is_terminal, flags in (True, []), (True, ["--json"]), (False, []):
        monkeypatch.setattr(sys.stdout, "isatty", lambda answer=is_terminal: answer)
        assert main([*SMALL, *flags]) == 0
        printed = capsys.readouterr()
        assert "lower value" not in printed.out
        assert ("torch-mcot bracket" in printed.err) == (is_terminal and not flags)
