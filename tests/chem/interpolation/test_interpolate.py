import copy
import pickle

import numpy as np
import pytest
from pyscf import gto, lo

import torch_mcot as mcot
from torch_mcot.chem import interpolate


def molecule(atoms, basis="6-31g", **options):
    return gto.M(atom=atoms, basis=basis, unit="bohr", verbose=0, **options)


@pytest.fixture(scope="module")
def helium():
    field = molecule("He", "cc-pvtz").RHF().run()
    return field, interpolate(field, accuracy="fast")


def test_helium(helium):
    field, isi = helium
    assert isi.converged and isi.e_tot == field.e_tot + isi.e_corr
    assert isi.e_x == pytest.approx(-isi.sce.hartree / 2, abs=1e-9)
    assert isi.e_mp2 == pytest.approx(field.MP2().run().e_corr, abs=1e-10)
    assert (isi.w_inf, isi.w_prime_inf) == pytest.approx((-1.500, 0.6208), abs=2e-3)
    assert isi.e_mp2 < isi.e_corr < 0.8 * isi.e_mp2 and 0 < isi.error_estimate < 1e-4
    spl = interpolate(field, "SPL", limit=isi.sce)
    assert spl.e_corr == pytest.approx(isi.with_model("spl").e_corr, abs=1e-12)
    assert abs(spl.e_corr - isi.e_corr) > 1e-5
    assert pickle.loads(pickle.dumps(isi)).e_corr == isi.e_corr


def test_the_pc_model_has_its_published_values(helium):
    pc = interpolate(helium[0], limit="pc")
    assert pc.sce is None
    assert (pc.w_inf, pc.w_prime_inf) == pytest.approx((-1.463, 0.621), abs=3e-3)


@pytest.mark.parametrize("limit", ["pc", "sce"])
def test_unlike_fragments_far_apart_do_not_interact(limit):
    whole, *parts = (molecule(each).RHF().run() for each in ("He 0 0 0; Be 0 0 30", "He", "Be"))
    result = interpolate(whole, "spl", limit=limit, fragments=parts, accuracy="fast")
    plain = interpolate(whole, "spl", limit=result.sce or "pc")
    assert abs(result.e_int) < 3e-6
    assert abs(plain.e_tot - sum(each.e_tot for each in result.fragments)) > 1.5e-5


def test_every_kind_of_hartree_fock():
    restricted = molecule("Li 0 0 0; H 0 0 3").RHF().run()
    expected = interpolate(restricted, limit="pc").e_corr
    for field in restricted.to_uhf(), restricted.to_ghf(), restricted.density_fit("weigend").run():
        assert interpolate(field, limit="pc").e_corr == pytest.approx(expected, abs=5e-5)
    lithium = molecule("Li", "cc-pvdz", spin=1)
    open_shells = [interpolate(f.run(), limit="pc").e_corr for f in (lithium.UHF(), lithium.ROHF())]
    assert open_shells[0] == pytest.approx(open_shells[1], abs=1e-5) and open_shells[0] < -1e-4


def test_second_order_depends_on_the_determinant_alone():
    field = molecule("Li 0 0 0; H 0 0 3").RHF().run(conv_tol=1e-12)
    shifted = field.mol.RHF().run(level_shift=0.5, conv_check=False, conv_tol=1e-12)
    local = np.c_[lo.cholesky_mos(field.mo_coeff[:, :2]), field.mo_coeff[:, 2:]]
    backwards = {n: getattr(field, n)[..., ::-1] for n in ("mo_coeff", "mo_occ", "mo_energy")}
    for other in shifted, field.copy().set(mo_coeff=local), field.copy().set(**backwards):
        assert interpolate(other, limit="pc").e_mp2 == pytest.approx(field.MP2().kernel()[0], 1e-5)


def test_a_restricted_open_shell_gains_from_single_excitations():
    radical = molecule("O 0 0 0; H 0 0 1.83", spin=1)
    restricted, free = (interpolate(f.run(), limit="pc") for f in (radical.ROHF(), radical.UHF()))
    # The singles recover what the restriction had cost.
    left = restricted.e_hf + restricted.e_mp2 - free.e_hf - free.e_mp2
    assert abs(left) < 0.3 * (restricted.e_hf - free.e_hf)


@pytest.mark.filterwarnings("ignore:With 2 electrons")
def test_a_bare_proton_is_a_fragment(helium):
    whole = molecule("He 0 0 0; H 0 0 30", "cc-pvtz", charge=1).RHF().run()
    proton = molecule("H", charge=1).RHF().run()
    result = interpolate(whole, fragments=[helium[0], proton], accuracy="fast")
    assert result.converged and abs(result.e_int) < 1e-5
    assert result.sce.vee == pytest.approx(helium[1].sce.vee, abs=2e-4)
    assert result.sce.potential([[0, 0, 30]]).item() == pytest.approx(1 / 30, rel=0.03)
    with pytest.raises(ValueError, match="no electrons"):
        mcot.chem.sce(proton)


@pytest.mark.parametrize(("atom", "basis", "spin"), [("H", "6-31g", 1), ("He", "sto-3g", 0)])
def test_nothing_to_correlate(atom, basis, spin):
    assert interpolate(molecule(atom, basis, spin=spin).HF().run(), accuracy="fast").e_corr == 0


def test_bad_input_is_named(helium):
    field, isi = helium
    other = molecule("Be").RHF().run()
    for arguments, options, kind, message in [
        ((field.mol,), {}, TypeError, "Hartree-Fock object"),
        ((field.mol.RKS(),), {}, TypeError, "not a RKS"),
        ((field.mol.RHF(),), {}, ValueError, "has not been run"),
        ((field, "pade"), {}, ValueError, "revisi"),
        ((field,), {"limit": "lda"}, ValueError, "limit"),
        ((field,), {"accuracy": -1}, ValueError, "accuracy"),
        ((other,), {"limit": isi.sce}, ValueError, "another density"),
        ((other,), {"fragments": [field, field]}, ValueError, "each of its parts once"),
        ((field,), {"fragments": [molecule("He").RHF().run()]}, ValueError, "another basis set"),
        ((other.mol.RHF().smearing(0.1).run(),), {}, ValueError, "partly filled"),
        ((other.mol.GHF().x2c().run(),), {}, ValueError, "complex orbitals"),
    ]:
        with pytest.raises(kind, match=message):
            interpolate(*arguments, **options)
    with pytest.raises(AttributeError, match="needs interpolate"):
        _ = isi.e_int
    with pytest.warns(mcot.ConvergenceWarning, match="Hartree-Fock calculation did not"):
        assert not interpolate(copy.copy(field).set(converged=False), limit="pc").converged


def test_a_range_separated_molecule_is_refused():
    field = molecule("He").set(omega=0.5).RHF().run()
    for call in mcot.chem.sce, interpolate, lambda each: interpolate(each, limit="pc"):
        with pytest.raises(ValueError, match=r"range-separated \(omega = 0.5\)"):
            call(field)
