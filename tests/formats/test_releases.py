"""Programs and files of every earlier release still work."""

import json
import pickle
import shutil

import numpy as np
import pytest
import stored_objects as stored
import torch
from common import ROOT, solve_briefly

import torch_mcot as mcot
from torch_mcot._formats import old_paths


@pytest.fixture(params=sorted((ROOT / "tests" / "fixtures").iterdir()), ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture
def facts(release):
    return json.loads((release / "facts.json").read_text())


def test_names_keep_their_arguments(facts):
    for name, old in facts["arguments"].items():
        stored.find(name)
        new = stored.arguments(name)
        in_order = [
            [each[0] for each in version if each[1].startswith("POSITIONAL")]
            for version in (old, new)
        ]
        assert in_order[1][: len(in_order[0])] == in_order[0], name
        assert {each[0] for each in old} <= {each[0] for each in new}, name
        required = {each[0] for each in new if each[2] and not each[1].startswith("VAR")}
        assert required <= {each[0] for each in old if each[2]}, name


def test_flags_and_json_keys_stay(facts, release):
    for command, old in facts["flags"].items():
        assert old and set(old) <= set(stored.flags(command))
    assert set(facts["keys"]["solve"]) <= set(stored.solve_keys())
    sce = torch.load(release / "values.pt", weights_only=False)["sce"]
    assert set(facts["keys"]["sce"]) <= set(sce.summary())


def test_state_dicts_load(facts, release):
    parts = stored.trainables()
    for name, state in torch.load(release / "states.pt", weights_only=True).items():
        parts[name].load_state_dict(state)
    assert stored.exercise(parts) == pytest.approx(facts["exercise"], rel=1e-7)
    assert parts["loss"].results[0].settings["start"] == "given"


@pytest.mark.parametrize("saved_again", [False, True])
def test_modules_saved_whole_load(facts, release, saved_again):
    parts = torch.load(release / "modules.pt", weights_only=False)
    parts = pickle.loads(pickle.dumps(parts)) if saved_again else parts
    assert type(parts["plan"]) is mcot.ParticlePlan and type(parts["problem"]) is mcot.Problem
    assert stored.exercise(parts) == pytest.approx(facts["exercise"], rel=1e-7)
    assert parts["loss"].results[0].settings["start"] == "given"


def test_results_saved_whole_load(facts, release):
    values = torch.load(release / "values.pt", weights_only=False)
    assert stored.describe(values) == pytest.approx(facts["values"], rel=1e-10)


@pytest.mark.parametrize("name", stored.CHECKPOINTS)
def test_checkpoints_resume(name, facts, release, tmp_path):
    path = shutil.copy(release / f"{name}.npz", tmp_path)
    with np.load(path) as plain:
        before = plain["0/history"][:, -1]
    options = stored.CHECKPOINTS[name] | {"steps": 300}
    result = solve_briefly(stored.problem(), checkpoint=path, **options)
    assert len(before) and np.array_equal(result.history["seconds"][: len(before)], before)
    # A later search may find a slightly better minimum.
    assert 0.999 < result.cost / facts["costs"][name] < 1 + 1e-5


@pytest.mark.parametrize("old", old_paths.MOVED)
def test_each_old_path_leads_to_todays_object(old):
    module, name = old.split(":")
    found = pickle.loads(f"ctorch_mcot.{module}\n{name}\n.".encode())
    assert found is old_paths.locate(old_paths.MOVED[old]) and name in found.__name__


def test_other_missing_modules_stay_missing():
    with pytest.raises(ModuleNotFoundError):
        __import__("torch_mcot.problemm")


@pytest.mark.parametrize("name", ["problem", "plan", "optimizer", "moments", "projection", "loss"])
def test_a_module_from_a_newer_release_is_refused(name):
    part = stored.trainables()[name]
    state = part.__getstate__()
    state["format_version"] += 1
    with pytest.raises(ValueError, match="Upgrade torch_mcot"):
        object.__new__(type(part)).__setstate__(state)


def test_a_run_that_cannot_go_on_step_for_step_says_so_once(tmp_path, recwarn):
    path = shutil.copy(ROOT / "tests" / "fixtures" / "release-1" / "adaptive.npz", tmp_path)
    for _ in range(2):
        mcot.solve(stored.problem(), 20, weights="squared", checkpoint=path)
    assert ["goes on from the stored plan" in str(each.message) for each in recwarn] == [True]


@pytest.mark.filterwarnings("ignore:The energy did not converge")  # The grid is tiny.
def test_an_sce_checkpoint_in_other_test_functions_gives_its_plans(tmp_path):
    path = shutil.copy(ROOT / "tests" / "fixtures" / "release-1" / "sce.npz", tmp_path)
    earlier = stored.gaussian_density()
    with pytest.raises(ValueError, match="another problem"):
        mcot.chem.sce(stored.gaussian_density(0.9), accuracy="fast", checkpoint=path)
    with pytest.warns(UserWarning, match="goes on from the stored plan"):
        first = mcot.chem.sce(earlier, accuracy="fast", checkpoint=path)
    assert first.vee == pytest.approx(0.44415, abs=2e-3)
    assert first.ladder[0].settings["start"] == "given"
    assert mcot.chem.sce(earlier, accuracy="fast", checkpoint=path).vee == first.vee


@pytest.mark.filterwarnings("ignore:The energy did not converge")  # The grid is tiny.
def test_an_sce_checkpoint_resumes_to_the_energy_that_it_gave(release, tmp_path):
    path = shutil.copy(release / "sce.npz", tmp_path)
    stored_sce = torch.load(release / "values.pt", weights_only=False)["sce"]
    resumed = mcot.chem.sce(stored.gaussian_density(), accuracy="fast", checkpoint=path)
    assert resumed.vee == pytest.approx(stored_sce.vee, abs=2e-3)
