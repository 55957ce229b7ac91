"""Results and checkpoints on disk."""

import dataclasses
import errno
import shutil
import signal

import numpy as np
import pytest
import torch
from common import ROOT, Signal, moment_error, preset_problem, randn, solve_briefly
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_mcot as mcot

PROBLEM = preset_problem("cosine-1d", 3, 4)
FIXTURES = ROOT / "tests" / "fixtures" / "release-1"
CASES = {
    "auto": {"num_particles": 300},
    "adaptive": {"num_particles": 30, "weights": "squared"},
    "langevin": {"num_particles": 20, "method": "langevin", "noise": 0.01, "steps": 60},
}


@pytest.fixture(scope="module")
def result():
    return mcot.solve(PROBLEM, 20)


def test_a_result_comes_back_whole(result, tmp_path):
    result.save(tmp_path / "plan")
    loaded = mcot.Result.load(tmp_path / "plan")
    for field in dataclasses.fields(result):
        if field.name != "basis":
            np.testing.assert_equal(*(_plain(getattr(r, field.name)) for r in (loaded, result)))
    assert torch.equal(loaded.potential([[0.3]]), result.potential([[0.3]]))
    with np.load(tmp_path / "plan") as plain:
        assert plain["format_version"] == 2 and plain["positions"].shape == (20, 3, 1)


def _plain(value):
    return value.numpy() if isinstance(value, torch.Tensor) else value


def test_a_users_basis_is_asked_for(tmp_path):
    basis = mcot.bases.Custom(lambda x: torch.cat([x, x * x], 1), 1)
    result = mcot.solve(mcot.Problem(PROBLEM.marginal, 3, basis, PROBLEM.cost), 9)
    result.save(tmp_path / "own.npz")
    with pytest.raises(ValueError, match="basis="):
        mcot.Result.load(tmp_path / "own.npz").potential([[0.0]])
    x = randn(3, 1)
    assert torch.equal(
        mcot.Result.load(tmp_path / "own.npz", basis).potential(x), result.potential(x)
    )


def test_a_full_disk_leaves_the_previous_file(result, tmp_path, monkeypatch):
    path = tmp_path / "plan.npz"
    path.write_bytes(b"earlier")

    def full(stream, **arrays):
        stream.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.raises(OSError, match=r"No space left.*unchanged"):
        result.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"earlier"


def test_stored_files_of_format_1_still_open(tmp_path):
    stored = mcot.Result.load(FIXTURES / "result-1.npz")
    assert stored.converged and moment_error(PROBLEM, stored) < 1e-10
    assert stored.cost == pytest.approx(float(PROBLEM.cost(stored.positions).mean()), rel=1e-12)
    x = randn(4, 1)
    torch.testing.assert_close(stored.potential(x), PROBLEM.basis(x) @ stored.multipliers)
    for method in "auto", "langevin":
        path = shutil.copy(FIXTURES / f"checkpoint-{method}-1.npz", tmp_path)
        with np.load(path) as plain:
            costs = plain["0/history"][:, 1]
        resumed = solve_briefly(PROBLEM, 20, method=method, checkpoint=path, steps=300)
        assert len(costs) and (resumed.history["cost"][: len(costs)] == costs).all()
        assert resumed.cost == pytest.approx(stored.cost, rel=1e-3)


@pytest.mark.parametrize("options", CASES.values(), ids=CASES)
def test_a_run_that_is_interrupted_again_and_again_ends_like_an_unbroken_one(options, tmp_path):
    unbroken, options = (
        solve_briefly(PROBLEM, **options),
        options | {"checkpoint": tmp_path / "state"},
    )
    for step in range(3, unbroken.steps, unbroken.steps // 7):
        number = signal.SIGINT if step % 2 else signal.SIGTERM
        with pytest.raises(mcot.Interrupted) as stop:
            mcot.solve(PROBLEM, callbacks=[Signal(number, step)], **options)
        assert stop.value.result.status == "interrupted"
        assert moment_error(PROBLEM, stop.value.result) < 1e-10
    for _ in range(2):  # The second time, the run is already complete.
        resumed = solve_briefly(PROBLEM, **options)
        assert torch.equal(resumed.positions, unbroken.positions)
        assert (resumed.status, resumed.cost) == (unbroken.status, unbroken.cost)
        np.testing.assert_equal(resumed.history["cost"], unbroken.history["cost"])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_finished_run_goes_on_to_a_tighter_tolerance(tmp_path):
    first = mcot.solve(PROBLEM, 20, tolerance=1e-2, checkpoint=tmp_path / "state")
    second = mcot.solve(PROBLEM, 20, tolerance=1e-6, checkpoint=tmp_path / "state")
    assert second.stationarity <= 1e-6 < first.stationarity


def test_one_checkpoint_serves_a_whole_study(tmp_path):
    arguments = (PROBLEM.marginal, 3, PROBLEM.cost, [2, 4, 6], 30)
    unbroken = mcot.convergence_study(*arguments)
    stop = Signal(signal.SIGINT, max(result.steps for result in unbroken.results) - 1)
    with pytest.raises(mcot.Interrupted):
        mcot.convergence_study(*arguments, checkpoint=tmp_path / "state", callbacks=[stop])
    assert mcot.convergence_study(*arguments, checkpoint=tmp_path / "state").costs == unbroken.costs


def _variant(**changes):
    parts = {"marginal": PROBLEM.marginal, "basis": PROBLEM.basis, "cost": PROBLEM.cost}
    return mcot.Problem(**{"num_marginals": 3} | parts | changes)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (PROBLEM, {"num_particles": 21}, "num_particles = 20, not 21"),
        (PROBLEM, {"seed": 1}, "seed"),
        (PROBLEM, {"method": "langevin"}, "method"),
        (_variant(cost=mcot.costs.Coulomb(0.1001)), {}, "cost differs"),
        (_variant(marginal=mcot.marginals.preset("ripple-1d")), {}, "marginal differs"),
        (_variant(basis=mcot.bases.Legendre(4)), {}, "basis differs"),
        (_variant(target=[0, 0, 0, 0.01]), {}, "target differs"),
        (_variant(confinement=mcot.Confinement()), {}, "confinement differs"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused_and_kept(problem, options, message, tmp_path):
    path = tmp_path / "state.npz"
    shutil.copy(FIXTURES / "checkpoint-auto-1.npz", path)
    with pytest.raises(ValueError, match=f"another problem.*{message}"):
        mcot.solve(problem, checkpoint=path, **{"num_particles": 20} | options)
    assert path.read_bytes() == (FIXTURES / "checkpoint-auto-1.npz").read_bytes()


class _Bomb:
    def __reduce__(self):
        return pytest.fail, ("A pickle in the file was executed.",)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 99}, "Upgrade torch_mcot"),
        ({"kind": "result"}, "is a result, not a checkpoint"),
        ({"0/scalars": "{}"}, "damaged"),
        ({"0/state/current_point": np.zeros(7)}, "damaged"),
        ({"0/history": np.array([_Bomb()], dtype=object)}, "damaged"),
    ],
)
def test_an_unusable_checkpoint_is_refused_and_kept(changes, message, tmp_path):
    path = tmp_path / "state.npz"
    with np.load(FIXTURES / "checkpoint-auto-1.npz") as good:
        np.savez(path, **dict(good) | changes)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        mcot.solve(PROBLEM, 20, checkpoint=path)
    assert path.read_bytes() == before


@settings(max_examples=150)
@given(place=st.floats(0, 1, exclude_max=True), byte=st.integers(0, 255), cut=st.booleans())
def test_a_damaged_result_is_refused_or_unharmed(place, byte, cut, tmp_path_factory):
    data, path = (
        bytearray((FIXTURES / "result-1.npz").read_bytes()),
        tmp_path_factory.mktemp("d") / "r",
    )
    data[int(place * len(data))] = byte
    path.write_bytes(data[: int(place * len(data))] if cut else data)
    try:
        loaded = mcot.Result.load(path)
    except ValueError as error:
        assert str(path) in str(error)
    else:
        good = mcot.Result.load(FIXTURES / "result-1.npz")
        assert loaded.summary() == good.summary() and torch.equal(loaded.positions, good.positions)


def _tail_problem(strike=1.5, bend=0.0, law=None):
    def functions(x):
        return torch.cat([x, x**2 + bend * (x - 4).relu() ** 2], dim=-1)

    laws = [mcot.marginals.Gaussian(0.0), law or mcot.marginals.Gaussian(0.0)]
    bases = [mcot.bases.MeanCovariance(1), mcot.bases.MeanCovariance(1)]
    limit = mcot.constraints.Expectation(lambda x: functions(x.sum(1))[:, 1], at_most=3.5)
    return mcot.GeneralProblem(laws, bases, lambda x: -(x.sum((1, 2)) - strike).relu(), [limit])


@pytest.fixture(scope="module")
def tail_checkpoint(tmp_path_factory):
    path = tmp_path_factory.mktemp("tail") / "state.npz"
    solve_briefly(_tail_problem(), 12, steps=15, checkpoint=path)
    return path


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"strike": 1.6}, "cost differs"),
        ({"bend": 0.01}, "constraint"),
        ({"law": mcot.marginals.UniformBox(-(3**0.5), 3**0.5)}, "differs"),
    ],
)
def test_a_problem_that_differs_only_far_out_is_refused(changes, message, tail_checkpoint):
    with pytest.raises(ValueError, match=f"another problem.*{message}"):
        mcot.solve(_tail_problem(**changes), 12, checkpoint=tail_checkpoint)


def test_a_checkpoint_without_a_fingerprint_is_known_by_its_plan(tail_checkpoint, tmp_path):
    with np.load(tail_checkpoint) as stored:
        np.savez(tmp_path / "old", **{k: stored[k] for k in stored if "fingerprint" not in k})
    with pytest.raises(ValueError, match="another problem: its plan had the cost"):
        mcot.solve(_tail_problem(1.6), 12, checkpoint=tmp_path / "old.npz")
    assert solve_briefly(_tail_problem(), 12, steps=20, checkpoint=tmp_path / "old.npz").steps == 20
