"""What the library assumes of the system and of PyTorch."""

import datetime
import importlib.util
import os
import re
import stat

import pytest
import torch
import torch.distributed as dist
from common import ROOT, preset_problem

import torch_mcot as mcot
from torch_mcot._support import archives, internals, memory
from torch_mcot._support.shards import Shards


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_overwriting_keeps_the_mode_even_while_writing(mode, tmp_path):
    path = tmp_path / "plan.npz"
    path.touch()
    path.chmod(mode)
    with archives.replace(path) as stream:
        assert stat.S_IMODE(os.fstat(stream.fileno()).st_mode) == mode
        stream.write(b"new")
    assert stat.S_IMODE(path.stat().st_mode) == mode and path.read_bytes() == b"new"


@pytest.fixture
def limit(tmp_path, monkeypatch):
    """Puts a limit of 0.5 GB on the parent of this process's control group."""

    def put(membership, folder, name):
        (tmp_path / "cgroup").write_text(membership)
        (tmp_path / folder / "job" / "step").mkdir(parents=True)
        (tmp_path / folder / "job" / "step" / name).write_text("max\n")
        (tmp_path / folder / "job" / name).write_text("500000000\n")
        monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
        monkeypatch.setattr(memory, "_GROUPS", tmp_path)

    return put


VERSION_2 = ("0::/job/step\n", "", "memory.max")
VERSION_1 = ("5:cpu:/other\n4:memory:/job/step\n", "memory", "memory.limit_in_bytes")


@pytest.mark.parametrize("layout", [VERSION_1, VERSION_2])
def test_a_parent_group_limits_the_memory(limit, layout):
    limit(*layout)
    with pytest.raises(ValueError, match=r"this machine has 0\.5 GB"):
        mcot.solve(preset_problem("gaussian-3d", 10, 2), 10**6)


def test_the_ranks_of_a_job_share_the_memory(limit, monkeypatch):
    limit(*VERSION_2)
    memory.require(4 * 10**7, "This", "", shards=Shards())
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "8")
    with pytest.raises(ValueError, match="on the 8 ranks of a machine"):
        mcot.ParticlePlan(preset_problem("gaussian-3d", 10, 2), 40_000)


def rank_of_two(rank, folder):
    meeting, patience = (folder / "meeting").as_uri(), datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", meeting, patience, 2, rank)
    shards = Shards.of(dist.group.WORLD)
    with pytest.raises(ValueError, match="on the 2 ranks"):
        memory.require(4 * 10**7, "This", "", shards=shards)
    with pytest.raises(RuntimeError, match=r"(?i)scalar type|unsupported"):
        shards.sum(torch.zeros(2, dtype=torch.uint16))
    with pytest.raises(RuntimeError, match="size of tensor"):
        shards.on_first(lambda: torch.ones(2) + torch.ones(3))
    if rank == 0:
        with pytest.raises(ConnectionError, match="lost contact"):
            shards.sum(torch.zeros(2))


def test_ranks_share_the_memory_and_tell_a_fault_from_a_lost_rank(limit, tmp_path, loopback):
    limit(*VERSION_2)
    torch.multiprocessing.start_processes(rank_of_two, (tmp_path,), 2, start_method="fork")


def test_private_parts_of_pytorch_have_working_stand_ins(monkeypatch):
    spec = importlib.util.spec_from_file_location("without", internals.__file__)
    without = importlib.util.module_from_spec(spec)
    compiler = torch.compiler
    with monkeypatch.context() as patch:
        for name in "_C", "_disable_dynamo":
            patch.setattr(torch, name, None)
        spec.loader.exec_module(without)
    assert without.not_compiled is compiler.disable and without.NATIVE_LIBRARY is None
    assert without.is_transforming is not internals.is_transforming
    seen = []

    def look(x):
        seen.append((without.is_transforming(), without.is_wrapped(x)))
        return x.sum()

    for function in look, torch.func.grad(look), torch.func.vmap(look):
        function(torch.ones(2))
    assert seen == [(False, False), (True, True), (True, True)]


def test_no_other_module_reaches_into_pytorch():
    private = re.compile(r"(torch|utils|forward_ad)\._[a-zA-Z]")
    files = (ROOT / "torch_mcot").rglob("*.py")
    assert {path.name for path in files if private.search(path.read_text())} <= {"internals.py"}
