"""Solving again in the test functions and the symmetry of an earlier density."""

import numpy as np
import pytest
from pyscf import gto

from torch_mcot.chem import sce
from torch_mcot.chem.accuracy import Accuracy
from torch_mcot.chem.frozen import FrozenBasis
from torch_mcot.chem.ladder import Ladder
from torch_mcot.chem.sources.load import load_density
from torch_mcot.solvers.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore:The basis functions are orthonormal")


def frozen_at(*source):
    ladder = Ladder(load_density(*source), Accuracy.of("fast"), Settings.of(device="cpu"))
    ladder.climb()
    return FrozenBasis(ladder)


def test_a_nearby_density_is_solved_warm_and_the_matrix_is_the_derivative():
    mol = gto.M(atom="Li 0 0 0; H 0 0 3", basis="6-31g", unit="bohr", verbose=0)
    start = mol.RHF().run().make_rdm1()
    change, frozen = 0.3 * (mol.RKS(xc="lda").run().make_rdm1() - start), frozen_at(mol, start)
    first = frozen.result
    second = frozen.solve(load_density(mol, start + change), search=True)
    assert second.converged and second.ladder[-1].basis is first.ladder[-1].basis
    assert second.ladder[-1].steps < first.ladder[-1].steps
    assert second.error_estimate == pytest.approx(first.error_estimate, rel=0.3)
    mean = (first.potential_matrix(mol) + second.potential_matrix(mol)) / 2
    assert second.vee - first.vee == pytest.approx(np.vdot(mean, change), rel=5e-3)


def test_a_lost_symmetry_shows_in_the_estimate():
    mol = gto.M(atom="He", basis=[[0, [0.8, 1]], [1, [0.8, 1]]], verbose=0)
    frozen = frozen_at(mol, np.diag([1.4, 0.2, 0.2, 0.2]))
    broken = load_density(mol, np.diag([1.4, 0.1, 0.1, 0.4]))
    result = frozen.solve(broken)
    assert not result.converged
    assert 5e-5 < sce(broken, accuracy="fast").vee - result.vee < frozen.estimate.symmetry
