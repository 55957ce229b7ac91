"""Kohn-Sham SCE against a radial solver and exact limits, and as PySCF's users handle it."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from pyscf import cc, dft, fci, gto, mp, scf, tdscf
from pyscf.tools import molden

import torch_mcot as mcot
from torch_mcot.chem import KohnSham


def molecule(atom, basis="cc-pvdz", **options):
    return gto.M(atom=atom, basis=basis, unit="bohr", verbose=0, **options)


def solved(mol, **options):
    result = KohnSham(mol, "fast").run(**options)
    assert result.converged and result.cycles <= 15
    return result


@pytest.fixture(scope="module")
def helium():
    return solved(molecule("He"))


@pytest.fixture(scope="module")
def cation(tmp_path_factory):
    mol = molecule("He 0 0 0; H 0 0 1.46", charge=1)
    return solved(mol, chkfile=str(tmp_path_factory.mktemp("ks") / "run.chk"))


@pytest.mark.parametrize(
    ("atom", "charge", "energy", "highest"),
    [("He", 0, -3.35748, -1.1085), ("H", -1, -0.69728, -0.0983)],
)
def test_two_electrons_agree_with_a_radial_solver(atom, charge, energy, highest):
    # That solver has a complete basis, and so lies a little lower.
    result = solved(molecule(atom, "aug-cc-pvqz", charge=charge))
    assert 0 < result.e_tot - energy < 3e-4 and result.error_estimate < 1e-4
    assert result.mo_energy[0] == pytest.approx(highest, abs=1e-3)


@pytest.mark.parametrize(("atom", "charge"), [("H", 0), ("H 0 0 0; H 0 0 2", 1)])
def test_one_electron_is_exact(atom, charge):
    mol = molecule(atom, charge=charge, spin=1)
    assert solved(mol).e_tot == pytest.approx(scf.UHF(mol).kernel(), abs=1e-10)


def test_a_bond_breaks_into_neutral_atoms_without_breaking_spin():
    result = solved(molecule("H 0 0 0; H 12 0 16", "6-31g"))
    atoms = 2 * scf.UHF(molecule("H", "6-31g", spin=1)).kernel()
    assert isinstance(result, scf.hf.RHF) and -1e-3 < result.e_tot - atoms < 0
    assert np.abs(result.dip_moment(verbose=0)).max() < 1e-3


def test_the_energy_is_least_and_below_the_exact_one(cation):
    start = scf.RHF(cation.mol).run()
    assert cation.e_tot < fci.FCI(start).kernel()[0] - 0.1
    scratch, matrix = cation.copy().reset(), cation.make_rdm1()
    energies = [scratch.energy_tot(matrix + t * (start.make_rdm1() - matrix)) for t in (0, 0.1, 1)]
    assert energies[0] == pytest.approx(cation.e_tot, abs=2 * cation.error_estimate)
    assert energies[0] < energies[1] < energies[2]


def test_the_dipole_is_the_derivative_of_the_energy_by_a_field(cation):
    def energy(field):
        core = cation.get_hcore() + field * cation.mol.intor("int1e_r")[2]
        return cation.copy().set(get_hcore=lambda *_: core, chkfile=None).kernel()

    slope = (energy(-0.01) - energy(0.01)) / 0.02 + 1.46
    assert slope == pytest.approx(cation.dip_moment(unit="AU", verbose=0)[2], abs=1e-3)


def test_results_are_stored_and_read_as_in_pyscf(cation, tmp_path):
    matrix = cation.make_rdm1()
    assert cation.sce.vee == cation.scf_summary["e2"] and cation.sce.converged
    (_, charges), dipole = cation.analyze(verbose=0)
    assert charges.sum() == pytest.approx(1) and dipole[2] > 0
    assert scf.chkfile.load(cation.chkfile, "scf/e_tot") == cation.e_tot
    again = KohnSham(cation.mol, "fast").set(chkfile=str(tmp_path / "again.chk"))
    assert again.kernel(again.from_chk(cation.chkfile)) == pytest.approx(cation.e_tot, abs=1e-4)
    assert again.cycles <= 2
    molden.from_scf(cation, str(tmp_path / "ks.molden"))
    _, energies, orbitals, occupations, *_ = molden.load(str(tmp_path / "ks.molden"))
    assert np.allclose(orbitals * occupations @ orbitals.T, matrix, atol=1e-9)
    assert np.allclose(energies, cation.mo_energy)
    twin = pickle.loads(pickle.dumps(cation))
    assert isinstance(twin, KohnSham) and twin.error_estimate == cation.error_estimate


@pytest.mark.parametrize(
    "options",
    [
        {"level_shift": 0.5},
        {"level_shift": 0, "diis": False},
        {"DIIS": scf.diis.CDIIS, "conv_check": True, "conv_tol": 1e-10},
        {"init_guess": "minao"},
        {"init_guess": "1e"},
    ],
)
def test_options_change_the_path_but_not_the_answer(options, helium):
    other = solved(helium.mol, **options)
    assert other.e_tot == pytest.approx(helium.e_tot, abs=1e-5)
    assert other.mo_energy == pytest.approx(helium.mo_energy, abs=2e-3)


def test_unrestricted_and_adapted_orbitals_and_subclasses(helium):
    class Shifted(KohnSham):
        def energy_nuc(self):
            return 1.0

    both = Shifted(molecule("He", symmetry=True), "fast", unrestricted=True)
    both.kernel(dm0=helium.make_rdm1())
    assert isinstance(both, scf.uhf_symm.UHF) and both.spin_square()[0] == pytest.approx(
        0, abs=1e-9
    )
    assert both.converged and both.e_tot == pytest.approx(helium.e_tot + 1, abs=1e-5)
    assert solved(both.mol).e_tot == pytest.approx(helium.e_tot, abs=1e-5)


def test_a_partly_filled_shell_loses_the_symmetry_of_its_guess():
    mol = molecule("B", "6-31g", spin=1)
    with pytest.warns(UserWarning, match="empty orbital lies"):
        result = solved(mol, init_guess="atom")
    assert result.sce.point_group == "Dooh" and result.spin_square()[0] == pytest.approx(0.75)
    spread = KohnSham(mol, "fast").smearing(1e-3, fix_spin=True).run()
    assert spread.converged and spread.sce.point_group == "Kh" and spread.e_tot < result.e_tot


def test_a_scanner_follows_the_molecule(helium):
    scanner = KohnSham(helium.mol, "fast").as_scanner()
    magnesium = molecule("Mg", "lanl2dz", ecp="lanl2dz")
    assert scanner(helium.mol) == pytest.approx(helium.e_tot, abs=1e-8)
    assert scanner(molecule("He 1 2 3")) == pytest.approx(helium.e_tot, abs=1e-5)
    assert scanner(magnesium) < fci.FCI(scf.RHF(magnesium).run()).kernel()[0]
    assert scanner.converged and scanner.sce.num_electrons == 2
    with pytest.raises(ValueError, match="new KohnSham for an open shell"):
        scanner(molecule("H", spin=1))


def test_a_cycle_that_stops_short_says_so(helium):
    short = KohnSham(helium.mol, "fast").set(max_cycle=1, init_guess="1e")
    with pytest.warns(mcot.ConvergenceWarning, match="did not converge in 1 cycles"):
        short.run()
    assert not short.converged and short.e_tot > helium.e_tot and short.max_cycle == 1
    assert short.run(max_cycle=20).converged


@pytest.mark.parametrize(
    "call",
    [
        lambda ks: ks.nuc_grad_method(),
        lambda ks: ks.density_fit().Gradients(),
        lambda ks: ks.x2c().Gradients(),
        lambda ks: ks.PCM().Gradients(),
        lambda ks: ks.Hessian(),
        lambda ks: ks.gen_response(),
        lambda ks: ks.stability(),
        lambda ks: ks.newton(),
        lambda ks: ks.TDA(),
        lambda ks: tdscf.TDHF(ks).kernel(),
        lambda ks: ks.MP2(),
        lambda ks: mp.MP2(ks).kernel(),
        lambda ks: cc.CCSD(ks).kernel(),
    ],
)
def test_what_is_not_there_raises(call, helium):
    with pytest.raises(NotImplementedError, match="Kohn-Sham SCE has no"):
        call(helium)


def test_conversions_give_other_methods_their_own_answers(helium):
    assert helium.to_uhf().kernel() == pytest.approx(scf.RHF(helium.mol).kernel())
    assert helium.to_rks("pbe").kernel() == pytest.approx(dft.RKS(helium.mol, "pbe").kernel())
    assert helium.x2c().to_hf().kernel() == pytest.approx(scf.RHF(helium.mol).x2c().kernel(), 1e-9)
    with pytest.raises((TypeError, ValueError), match="Hartree-Fock"):
        mcot.chem.interpolate(helium)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: KohnSham("He"), "holds no molecule"),
        (lambda: KohnSham(scf.RHF(molecule("He"))), "Pass its mol"),
        (lambda: KohnSham(molecule("H", charge=1)), "no electrons"),
        (lambda: KohnSham(molecule("He"), "best"), "accuracy must be"),
        (lambda: KohnSham(molecule("Li", spin=1), unrestricted=False), "unpaired"),
        (lambda: KohnSham(molecule("He")).kernel(np.eye(3)), "must have shape"),
        (lambda: KohnSham(molecule("He")).kernel(np.zeros((5, 5))), "holds 0 electrons"),
        (lambda: KohnSham(molecule("He")).error_estimate, "has not been run"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_without_pyscf_only_the_call_fails():
    code = "import sys; sys.modules['pyscf'] = None; from torch_mcot.chem import *; KohnSham(None)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: KohnSham needs PySCF" in done.stderr
