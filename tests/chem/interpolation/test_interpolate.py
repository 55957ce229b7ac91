import copy
import pickle

import pytest
from pyscf import gto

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
    ]:
        with pytest.raises(kind, match=message):
            interpolate(*arguments, **options)
    with pytest.raises(AttributeError, match="needs interpolate"):
        _ = isi.e_int
    with pytest.warns(mcot.ConvergenceWarning, match="Hartree-Fock calculation did not"):
        assert not interpolate(copy.copy(field).set(converged=False), limit="pc").converged
