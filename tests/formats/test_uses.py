"""General problems, couplings and electronic results of every earlier release still open."""

import json
import pickle
import shutil

import numpy as np
import pytest
import stored_uses as stored
import torch
from common import ROOT

import torch_mcot as mcot

RELEASES = sorted(path.parent for path in (ROOT / "tests" / "fixtures").glob("*/uses.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture
def facts(release):
    return json.loads((release / "uses.json").read_text())


def test_state_dicts_load(facts, release):
    parts = stored.trainables()
    for name, state in torch.load(release / "uses-states.pt", weights_only=True).items():
        parts[name].load_state_dict(state)
    assert stored.exercise(parts) == pytest.approx(facts["exercise"], rel=1e-7)


@pytest.mark.parametrize("saved_again", [False, True])
def test_objects_saved_whole_load(facts, release, saved_again):
    names = "uses-modules.pt", "uses-values.pt"
    loaded = [torch.load(release / name, weights_only=False) for name in names]
    parts, values = pickle.loads(pickle.dumps(loaded)) if saved_again else loaded
    assert stored.exercise(parts) == pytest.approx(facts["exercise"], rel=1e-7)
    assert stored.describe(values) == pytest.approx(facts["values"], rel=1e-7)
    for name, keys in facts["keys"].items():
        assert set(keys) <= set(values[name].summary())


def test_a_coupling_file_opens_whole_and_can_be_saved_again(facts, release, tmp_path):
    mcot.Coupling.load(release / "coupling.npz").save(tmp_path / "again.npz")
    coupling = mcot.Coupling.load(tmp_path / "again.npz")
    assert stored.describe_coupling(coupling) == pytest.approx(facts["coupling"], rel=1e-12)
    with np.load(release / "coupling.npz") as old, np.load(tmp_path / "again.npz") as new:
        assert all(np.array_equal(old[name], new[name]) for name in {*old} - {"format_version"})


@pytest.mark.parametrize("name", ["capped", "kinked"])
def test_general_results_open_and_their_checkpoints_resume(name, facts, release, tmp_path):
    result = mcot.Result.load(release / f"{name}-result.npz")
    assert stored.describe_result(result) == pytest.approx(facts["results"][name], rel=1e-10)
    path = shutil.copy(release / f"{name}-checkpoint.npz", tmp_path)
    with np.load(path) as plain:
        before = plain["0/history"][:, -1]
    resumed = stored.solve(name, checkpoint=path)
    assert len(before) and np.array_equal(resumed.history["seconds"][: len(before)], before)
    assert resumed.cost == pytest.approx(result.cost, abs=2e-3)


def test_a_kohn_sham_checkpoint_starts_a_run(facts, release):
    method = mcot.chem.KohnSham(stored.hydrogen(), "fast")
    energy = method.kernel(method.from_chk(str(release / "kohn-sham.chk")))
    assert energy == pytest.approx(facts["kohn_sham"], abs=2e-4)
