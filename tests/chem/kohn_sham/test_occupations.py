"""Smeared and fractional occupations, and the starts that PySCF's own guesses cannot give."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import gto, scf
from scipy.linalg import eigh
from scipy.special import erfc, expit

from torch_mcot.chem import KohnSham
from torch_mcot.chem.kohn_sham.orbitals import OrbitalSpace

FILLINGS = {"fermi": lambda x: expit(-x), "gauss": lambda x: erfc(x) / 2}


def molecule(atom, basis="6-31g", **options):
    return gto.M(atom=atom, basis=basis, unit="bohr", verbose=0, **options)


def assert_true_orbitals(ks):
    orbitals, overlap = np.asarray(ks.mo_coeff), ks.get_ovlp()
    adjoint, unit = orbitals.swapaxes(-1, -2), np.eye(orbitals.shape[-1])
    levels = np.asarray(ks.mo_energy)[..., None] * unit
    assert ks.converged
    assert np.sum(ks.make_rdm1() * overlap) == pytest.approx(ks.mol.nelectron, abs=1e-8)
    assert np.allclose(adjoint @ overlap @ orbitals, unit, atol=1e-8)
    assert np.allclose(adjoint @ ks.get_fock() @ orbitals, levels, atol=1e-3)


@pytest.mark.parametrize(
    ("method", "unrestricted", "symmetry"),
    [("fermi", False, False), ("gauss", False, True), ("fermi", True, True)],
)
def test_smeared_occupations_follow_the_orbital_energies(method, unrestricted, symmetry):
    mol = molecule("H 0 0 0; H 0 0 6", symmetry=symmetry)
    ks = KohnSham(mol, "fast", unrestricted=unrestricted).smearing(0.01, method)
    ks.run(level_shift=0.5)
    assert_true_orbitals(ks)
    # With one pair in two levels, the Fermi level lies midway.
    levels = eigh(np.reshape(ks.get_fock(), (-1, 4, 4))[0], ks.get_ovlp())[0][:2]
    expected = 2 * FILLINGS[method]((levels - levels.mean()) / 0.01)
    assert np.reshape(ks.mo_occ, (-1, 4)).sum(0)[:2] == pytest.approx(expected, abs=2e-3)
    assert ks.entropy > 0.5 and ks.e_free == pytest.approx(ks.e_tot - 0.01 * ks.entropy)


@pytest.mark.parametrize(
    "spread", [lambda ks: ks.smearing(1e-3, fix_spin=True), scf.addons.frac_occ]
)
def test_a_partly_filled_shell_keeps_its_orbitals(spread):
    ks = spread(KohnSham(molecule("B", "sto-3g", spin=1), "fast")).run()
    assert_true_orbitals(ks)
    assert ks.mo_occ == pytest.approx(np.array([[3, 3, 1, 1, 1], [3, 3, 0, 0, 0]]) / 3, abs=1e-2)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from(list(FILLINGS)), st.booleans(), st.floats(1e-3, 10))
def test_a_level_shift_leaves_self_consistent_occupations(seed, method, fix_spin, shift):
    space = OrbitalSpace(molecule("Li", spin=1).UHF().smearing(0.05, method, fix_spin=fix_spin))
    fock = np.random.default_rng(seed).normal(0, 0.02, (2, 9, 9))
    fock += fock.swapaxes(1, 2)
    matrix = space.matrix(space.occupy(fock))
    assert space.distance(space.matrix(space.occupy(fock, matrix, shift)), matrix) < 1e-5


def test_a_fractional_count_is_refused_in_a_run_and_told_of_in_a_potential():
    ks = KohnSham(molecule("He"), "fast", unrestricted=True)
    with pytest.warns(UserWarning, match=r"has 1\.04 electrons"):
        ks.get_veff(dm=np.diag([1.04, 0]))
    with pytest.raises(ValueError, match=r"has 1\.04 electrons"):
        ks.run(get_occ=lambda *_: np.array([[1, 0], [0.04, 0]]))
    with pytest.raises(ValueError, match="whole number"):
        KohnSham(ks.mol, "fast").smearing(0.5, mu0=-1.0).run()


def test_other_interactions_and_overlaps_are_refused():
    ks = KohnSham(molecule("He"), "fast")
    with pytest.raises(ValueError, match="not the overlap"):
        ks.copy().run(get_ovlp=lambda *_: np.eye(2))
    ks.mol.omega = 0.5
    for call in (ks.run, lambda: ks.get_veff(dm=np.eye(2)), lambda: KohnSham(ks.mol)):
        with pytest.raises(ValueError, match="range-separated"):
            call()


@pytest.mark.skipif(
    not hasattr(scf.hf, "check_linear_dependency"), reason="This PySCF keeps dependent functions."
)
@pytest.mark.parametrize(("charge", "guess"), [(0, "local"), (0, "1e"), (1, "local")])
def test_repeated_basis_functions_change_nothing(charge, guess):
    single, double = (
        KohnSham(molecule("He", gto.load("6-31g", "He") * n, charge=charge, spin=charge), "fast")
        for n in (1, 2)
    )
    assert_true_orbitals(double.run(init_guess=guess))
    assert double.e_tot == pytest.approx(single.kernel(), abs=1e-5)


def test_a_trap_starts_without_atoms():
    trap = molecule("ghost-H", {"ghost-H": gto.etbs([(0, 5, 0.05, 2.2)])})
    trap.nelectron = 2
    kinetic, confinement = trap.intor("int1e_kin"), trap.intor("int1e_r2") / 8
    ks = KohnSham(trap, "fast").run(get_hcore=lambda *_: kinetic + confinement)
    assert_true_orbitals(ks)
    # Hooke's atom has the exact energy 2, and the virial theorem holds as far as the basis allows.
    virial = 2 * np.vdot(kinetic - confinement, ks.make_rdm1()) + ks.sce.vee
    assert 1.5 < ks.e_tot < 2 and abs(virial) < 0.03 * ks.sce.vee
