"""PySCF checkpoints with several, stale or unfinished results."""

import numpy as np
import pytest

pytest.importorskip("pyscf")

from pyscf import cc, dft, gto, lib, mcscf, scf
from pyscf.mcscf.chkfile import dump_mcscf

from torch_mcot.chem.sources.load import load_density

LIH = "Li 0 0 0; H 0 0 1.6"


@pytest.fixture
def path(tmp_path):
    return str(tmp_path / "saved.chk")


def molecule(atom=LIH, basis="6-31g", **options):
    return gto.M(atom=atom, basis=basis, verbose=0, **options)


def notes(density):
    return " ".join(density.notes)


ACTIVE_SPACES = {
    "default": ({}, lambda field: mcscf.CASSCF(field, 4, 2)),
    "natural": ({"symmetry": True}, lambda field: mcscf.CASSCF(field, 5, 2).set(natorb=True)),
    "averaged": ({}, lambda field: mcscf.CASSCF(field, 3, 2).state_average_([0.5, 0.5])),
    "open shell": ({"charge": 1, "spin": 1}, lambda field: mcscf.CASSCF(field, 4, 3)),
    "unrestricted": ({"charge": 1, "spin": 1}, lambda field: mcscf.UCASSCF(field, 3, (2, 1))),
    "second order": ({}, lambda field: mcscf.CASSCF(field, 3, 2).newton()),
}


@pytest.mark.parametrize("form", ACTIVE_SPACES)
def test_the_casscf_density_is_used(check, path, form):
    options, method = ACTIVE_SPACES[form]
    reference = scf.UHF if form == "unrestricted" else scf.RHF
    calculation = method(reference(molecule(**options)).run(chkfile=path))
    calculation.run(max_cycle_macro=4, chkfile=path)
    assert "CASSCF density" in notes(check(path, calculation.mol, calculation.make_rdm1()))


@pytest.mark.parametrize(
    "later",
    [{"atom": "Li 0 0 0; H 0 0 1.601"}, {"basis": "sto-3g"}, {"basis": "3-21g"}, {"charge": 2}],
)
def test_a_casscf_result_left_by_an_earlier_molecule_is_passed_over(check, path, later):
    mcscf.CASSCF(scf.RHF(molecule()).run(chkfile=path), 2, 2).run()
    field = scf.RHF(molecule(**later)).run(chkfile=path)
    assert "another geometry, basis or charge" in notes(check(path, field.mol, field.make_rdm1()))


def test_results_without_a_density_are_noted(check, path):
    field = scf.RHF(molecule()).run(chkfile=path)
    cc.CCSD(field).run().dump_chk()
    assert "CCSD result without its density" in notes(check(path, field.mol, field.make_rdm1()))
    calculation = mcscf.CASCI(field, 4, 2).run()
    dump_mcscf(calculation, path)
    assert "CASCI or CASSCF result without" in notes(check(path, field.mol, field.make_rdm1()))
    dump_mcscf(calculation, path, ci_vector=calculation.ci)
    check(path, field.mol, calculation.make_rdm1())
    dump_mcscf(calculation.run(natorb=True), path)
    assert "natural orbitals" in notes(check(path, field.mol, calculation.make_rdm1()))


MEAN_FIELDS = {
    "RHF": lambda: scf.RHF(molecule()),
    "UHF": lambda: scf.UHF(molecule(charge=1, spin=1)),
    "ROHF": lambda: scf.ROHF(molecule("B", spin=1)),
    "pseudopotential": lambda: scf.RHF(
        molecule("Na 0 0 0; H 0 0 2", "lanl2dz", ecp={"Na": "lanl2dz"})
    ),
    "B3LYP with a ghost": lambda: dft.RKS(molecule("Be 0 0 0; ghost-H 0 0 2"), xc="b3lyp"),
    "PBE": lambda: dft.UKS(molecule("Li", spin=1), xc="pbe"),
}


@pytest.mark.parametrize("form", MEAN_FIELDS)
def test_only_an_unconverged_scf_is_noted(path, form):
    for cycles in (1, 50):
        MEAN_FIELDS[form]().run(chkfile=path, max_cycle=cycles, init_guess="1e")
        assert ("did not converge" in notes(load_density(path, grid_level=1))) == (cycles == 1)


@pytest.mark.parametrize("form", ["fitted", "relativistic", "field", "functional"])
def test_an_unknown_hamiltonian_is_not_taken_for_a_failure(path, form):
    field = scf.RHF(molecule())
    if form == "field":
        core = field.get_hcore() + 1e-3 * field.mol.intor("int1e_r")[0]
        field.get_hcore = lambda *_: core
    elif form == "functional":
        field = dft.RKS(field.mol, xc="0.3*hf + 0.7*pbe, pbe")
    else:
        field = field.x2c() if form == "relativistic" else field.density_fit("weigend")
    field.run(chkfile=path)
    assert "converge" not in notes(load_density(path, grid_level=1))


def test_orbitals_of_another_molecule_are_noted_or_refused(path):
    scf.RHF(molecule()).run(chkfile=path)
    lib.chkfile.save_mol(molecule("Li 0 0 0; H 0 0 1.61"), path)
    assert "do not fit its molecule" in notes(load_density(path, grid_level=1))
    for other in (molecule("Li 0 0 0; H 0 0 3"), molecule(basis="sto-3g")):
        lib.chkfile.save_mol(other, path)
        with pytest.raises(ValueError, match="do not fit its molecule"):
            load_density(path)


def test_an_ionised_state_keeps_its_own_count(check, path):
    field = scf.UHF(molecule("Be"))
    field.nelec = (2, 1)
    field.run(chkfile=path)
    for source in (field, path):
        assert check(source, field.mol, np.asarray(field.make_rdm1())).num_electrons == 3
