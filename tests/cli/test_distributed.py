"""Real processes on loopback."""

import json
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from common import preset_problem, run_python, solve_briefly

import torch_mcot as mcot

JOB = ["solve", "gaussian-3d", "-M", "4", "-K", "101", "--degree", "4", "--json"]
PROBLEM = preset_problem("gaussian-3d", 4, 4)


@pytest.fixture
def port(loopback):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def torchrun(ranks, port, folder, *arguments, program=("-m", "torch_mcot")):
    launcher = ["torch.distributed.run", "--master-addr", "127.0.0.1", "--master-port", port]
    done = run_python("-m", *launcher, "--nproc-per-node", ranks, *program, *arguments, cwd=folder)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_uneven_shards_match_one_process_and_one_rank_writes(port, tmp_path):
    options = ["--weights", "squared", "--out", "plan.npz", "--logdir", "log"]
    # With adaptive weights `PROBLEM` has two minima, and rounding would choose between them.
    job = ["solve", "cosine-1d", "-M", "4", "-K", "101", "--degree", "8", "--json"]
    summary = torchrun(2, port, tmp_path, *job, *options)
    problem = preset_problem("cosine-1d", 4, 8)
    alone = mcot.solve(problem, 101, weights="squared")
    assert summary["converged"] and summary["cost"] == pytest.approx(alone.cost, rel=2e-4)
    stored = mcot.Result.load(tmp_path / "plan.npz")
    assert stored.positions.shape == (101, 4, 1)
    assert stored.weights @ problem.cost(stored.positions) == pytest.approx(summary["cost"], 1e-12)
    assert len(list((tmp_path / "log").iterdir())) == 1


def test_ranks_share_a_bracket(port, tmp_path):
    job = ["bracket", "gaussian-3d", "-M", "2", "--tolerance", "0.02", "--json"]
    summary = torchrun(2, port, tmp_path, *job, "--checkpoint", "state.npz", "--out", "ends.npz")
    alone = mcot.bracket([PROBLEM.marginal] * 2, PROBLEM.cost, tolerance=0.02)
    assert summary["converged"] and summary["num_draws"] == len(alone.weights)
    assert (summary["lower"], summary["upper"]) == pytest.approx((alone.lower, alone.upper), 1e-3)
    assert mcot.Bracket.load(tmp_path / "ends.npz").positions.equal(alone.positions)


@pytest.mark.parametrize("method", ["auto", "langevin"])
def test_a_checkpoint_resumes_on_another_number_of_ranks(method, port, tmp_path):
    options = {"method": method, "checkpoint": tmp_path / "state.npz"}
    solve_briefly(PROBLEM, 101, steps=12, **options)
    torchrun(
        2, port, tmp_path, *JOB, "--method", method, "--steps", 30, "--checkpoint", "state.npz"
    )
    resumed = solve_briefly(PROBLEM, 101, steps=40, **options)
    unbroken = solve_briefly(PROBLEM, 101, steps=40, method=method)
    np.testing.assert_allclose(resumed.history["cost"], unbroken.history["cost"], rtol=1e-6)


@pytest.mark.skipif(sys.platform != "linux", reason="It reads the names of threads from /proc.")
def test_no_thread_of_the_group_outlives_a_command(port, tmp_path):
    # One that did could abort the process as Python shuts down.
    (tmp_path / "job.py").write_text(
        "import gc, pathlib, sys\n"
        "from torch_mcot.cli import main\n"
        "gc.disable()\n"
        "main(sys.argv[1:])\n"
        "names = [path.read_text() for path in pathlib.Path('/proc/self/task').glob('*/comm')]\n"
        "assert not any('gloo' in name for name in names), names\n"
    )
    options = "--method", "langevin", "--steps", 3, "--checkpoint", "state.npz"
    assert torchrun(2, port, tmp_path, *JOB, *options, program=["job.py"])["steps"] == 3


def test_sce_on_two_ranks(port, tmp_path):
    from pyscf import gto

    field = gto.M(atom="Li 0 0 0", basis="6-31g", spin=1, verbose=0).UHF()
    field.run(chkfile=str(tmp_path / "li.chk"))
    summary = torchrun(
        2, port, tmp_path, "sce", "li.chk", "--accuracy", "fast", "--json", "--checkpoint", "s"
    )
    assert summary["vee"] == pytest.approx(mcot.chem.sce(field, accuracy="fast").vee, rel=2e-4)


def test_when_a_rank_dies_the_other_stops_with_an_error(port, tmp_path):
    # Started by hand, since torchrun would stop the survivor itself.
    world = os.environ | {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    endless = ["--noise", "0.01", "--steps", "10000000", "--checkpoint", "state.npz"]
    command = [sys.executable, "-m", "torch_mcot", *JOB, *endless]
    ranks = [
        subprocess.Popen(command, env=world | {"RANK": rank}, cwd=tmp_path, stderr=subprocess.PIPE)
        for rank in "01"
    ]
    try:
        deadline = time.monotonic() + 200
        while not (tmp_path / "state.npz").exists() and time.monotonic() < deadline:
            time.sleep(0.05)
        ranks[1].kill()
        error = ranks[0].communicate(timeout=60)[1].decode()
    finally:
        for process in ranks:
            process.kill()
            process.communicate()
    assert ranks[0].returncode == 1 and "lost contact" in error and "Traceback" not in error
