"""Accuracy is a target: the ladder meets it, or says that it could not."""

import dataclasses
import logging
import signal

import numpy as np
import pytest
import torch
from pyscf import gto

import torch_mcot as mcot
from torch_mcot.chem import accuracy, calculation, ladder, sce
from torch_mcot.chem.shells import growth
from torch_mcot.chem.sources.load import load_density
from torch_mcot.chem.symmetry.detection import trivial_group
from torch_mcot.solvers.warm_starts import WarmStartedSolver

pytestmark = pytest.mark.filterwarnings("ignore:.*(renormalised|net charge)")


def density(atoms, basis, **options):
    field = gto.M(atom=atoms, basis=basis, unit="bohr", verbose=0, **options).HF().run()
    return load_density(field, grid_level=3)


@pytest.fixture(scope="module")
def stretched():
    return density("H 0 0 0; H 0 0 10", "6-31g")


def test_a_number_is_met_and_its_estimate_covers_the_rest(stretched):
    coarse, fine = sce(stretched, accuracy="fast"), sce(stretched, accuracy=1.5e-5)
    assert fine.converged and fine.error_estimate <= fine.accuracy == 1.5e-5
    assert len(fine.ladder) > len(coarse.ladder)
    assert 0 < fine.vee - coarse.vee < coarse.error_estimate
    assert abs(fine.w_prime_inf - coarse.w_prime_inf) < coarse.w_prime_error_estimate


def test_a_target_out_of_reach_is_reported(stretched, monkeypatch):
    small = dataclasses.replace(accuracy.LEVELS["tight"], most_functions=60, particles=100)
    monkeypatch.setitem(accuracy.LEVELS, "tight", small)
    with pytest.warns(mcot.ConvergenceWarning, match="1e-06 was asked for.*larger basis"):
        result = sce(stretched, accuracy=1e-6)
    assert not result.converged and result.error_estimate > 1e-6


@pytest.mark.parametrize("given", [0, -1e-3, float("nan"), float("inf"), "high", None])
def test_a_bad_accuracy(given, stretched):
    with pytest.raises((ValueError, TypeError), match="accuracy"):
        sce(stretched, accuracy=given)


def test_symmetry_changes_only_the_work(monkeypatch):
    trihydrogen = density("H 1 0 0; H -0.5 0.866025 0; H -0.5 -0.866025 0", "6-31g", charge=1)
    symmetric = sce(trihydrogen, accuracy="fast")
    monkeypatch.setattr(ladder, "find_group", lambda *_: trivial_group(trihydrogen.nuclei))
    plain = sce(trihydrogen, accuracy="fast")
    assert (symmetric.point_group, plain.point_group) == ("D3h", "C1")
    assert abs(symmetric.vee - plain.vee) < plain.error_estimate < 5e-4
    points = torch.randn(50, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    np.testing.assert_allclose(symmetric.potential(points), plain.potential(points), atol=0.02)


def test_moments_that_few_particles_miss_get_more_also_on_resuming(monkeypatch, tmp_path):
    helium, solve = density("He", "6-31g"), WarmStartedSolver.with_new_basis

    def needing_many(sequence, problem, count):
        if count < 150:
            assert sequence.stored_particles() is None
            raise mcot.InfeasibleError("Too few.", 1.0)
        return solve(sequence, problem, count)

    monkeypatch.setattr(WarmStartedSolver, "with_new_basis", needing_many)
    first, again = (sce(helium, accuracy="fast", checkpoint=tmp_path / "s") for _ in range(2))
    assert first.converged and again.vee == first.vee


@pytest.mark.parametrize(
    ("owner", "name", "num_rungs"),
    [
        (ladder, "find_group", 0),
        (growth, "independent", 0),
        (growth.NestedMultipoles, "enlarged", 1),
        (calculation, "assemble", 2),
    ],
)
def test_a_signal_between_solves_is_deferred(owner, name, num_rungs, monkeypatch):
    original = getattr(owner, name)

    def signalled(*arguments):
        assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
        signal.raise_signal(signal.SIGTERM)
        return original(*arguments)

    monkeypatch.setattr(owner, name, signalled)
    with pytest.raises(mcot.Interrupted) as stop:
        sce(density("He", "6-31g"), accuracy="fast")
    assert len(stop.value.result.ladder if stop.value.result else ()) == num_rungs
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_decisions_are_logged(caplog):
    with caplog.at_level(logging.INFO, "torch_mcot"):
        sce(density("He", "6-31g"), accuracy="fast")
    for words in "point group Kh", "Rung 2 has", "The ladder ends":
        assert words in caplog.text
