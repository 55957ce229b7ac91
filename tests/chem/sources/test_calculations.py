"""Correlated PySCF objects and explicit matrices, against PySCF's own density matrices."""

import numpy as np
import pytest

pytest.importorskip("pyscf")

from pyscf import cc, ci, fci, gto, mcscf, mp, scf
from pyscf.cc.qcisd import QCISD
from pyscf.mp import dfmp2_native

from torch_mcot.chem.sources.load import load_density

LIH = "Li 0 0 0; H 0.3 0.4 1.5"


def run(method, atom=LIH, basis="6-31g", **options):
    return method(gto.M(atom=atom, basis=basis, verbose=0, **options)).run()


@pytest.fixture(scope="module")
def fields():
    return {
        "RHF": run(scf.RHF),
        "UHF": run(scf.UHF, "Be", charge=1, spin=1),
        "ROHF": run(scf.ROHF, "B", spin=1),
        "GHF": run(scf.GHF, "He 0 0 0; H 0 0 1", charge=1),
        "fitted": run(lambda mol: scf.RHF(mol).density_fit("weigend")),
    }


@pytest.mark.parametrize("method", [cc.CCSD, mp.MP2, ci.CISD])
@pytest.mark.parametrize(
    ("reference", "frozen"), [("RHF", 1), ("UHF", 0), ("ROHF", 1), ("GHF", 0), ("fitted", 0)]
)
def test_single_reference_methods(check, fields, method, reference, frozen):
    field = fields[reference]
    if reference == "GHF" and method is ci.CISD:
        method = ci.GCISD
    calculation = method(field, frozen=frozen).run()
    density = load_density(calculation, grid_level=0)
    assert getattr(calculation, "l2", None) is None
    assert not any("converge" in note for note in density.notes)
    matrix, n = np.asarray(calculation.make_rdm1(ao_repr=True)), field.mol.nao
    check(calculation, field.mol, matrix[:n, :n] + matrix[n:, n:] if reference == "GHF" else matrix)


def test_mp2_that_kept_no_amplitudes(check, fields):
    field = fields["RHF"]
    brief = mp.MP2(field)
    brief.kernel(with_t2=False)
    check(brief, field.mol, mp.MP2(field).run().make_rdm1(ao_repr=True))
    native = dfmp2_native.DFRMP2(field, auxbasis="weigend").run()
    check(native, field.mol, native.make_rdm1(ao_repr=True))


@pytest.mark.parametrize(
    ("method", "reference", "electrons"),
    [
        (mcscf.CASCI, "RHF", 2),
        (mcscf.CASSCF, "fitted", 2),
        (mcscf.CASSCF, "ROHF", 3),
        (mcscf.UCASCI, "UHF", 3),
    ],
)
def test_active_spaces(check, fields, method, reference, electrons):
    calculation = method(fields[reference], 4, electrons).run()
    check(calculation, calculation.mol, calculation.make_rdm1())


def test_several_states_are_named_in_a_note(check, fields):
    field = fields["RHF"]
    roots = mcscf.CASCI(field, 2, 2)
    roots.fcisolver.nroots = 3
    roots.run()
    assert (
        "first of the calculation's 3"
        in check(roots, field.mol, roots.make_rdm1(ci=roots.ci[0])).notes[0]
    )
    singles = ci.CISD(field).run(nroots=2)
    matrix = singles.make_rdm1(singles.ci[0], ao_repr=True)
    assert "first of the calculation's 2" in check(singles, field.mol, matrix).notes[0]
    average = mcscf.CASSCF(field, 2, 2).state_average_([0.75, 0.25]).run()
    assert "weights 0.75, 0.25" in check(average, field.mol, average.make_rdm1()).notes[0]


@pytest.mark.parametrize("form", ["plain", "roots", "symmetric", "rotated", "ROHF", "UHF"])
def test_full_ci(check, fields, form):
    field = fields.get(form) or run(
        scf.RHF, "He 0 0 0; H 0 0 1", "cc-pvdz", charge=1, symmetry=form == "symmetric"
    )
    orbitals = field.mo_coeff
    if form == "rotated":
        orbitals = orbitals @ np.linalg.qr(np.random.default_rng(0).normal(size=orbitals.shape))[0]
    if form == "ROHF":
        field = run(scf.ROHF, "Li", spin=1)
        orbitals = field.mo_coeff
    solver = fci.FCI(field, orbitals).run(nroots=2 if form == "roots" else 1)
    spins = solver.make_rdm1s(
        solver.ci[0] if form == "roots" else solver.ci, solver.norb, solver.nelec
    )
    orbitals = np.broadcast_to(orbitals, np.shape(spins))
    check(solver, field.mol, orbitals @ spins @ orbitals.mT, tolerance=1e-5)


def test_full_ci_of_another_hamiltonian_is_refused():
    field = run(lambda mol: scf.RHF(mol).x2c(), "He")
    with pytest.raises(ValueError, match=r"does not keep its orbitals.*density_matrix"):
        load_density(fci.FCI(field).run())


@pytest.mark.parametrize(
    "method", [cc.CCSD, mp.MP2, ci.CISD, fci.FCI, lambda field: mcscf.CASSCF(field, 2, 2)]
)
def test_a_calculation_that_was_not_run_is_refused(fields, method):
    with pytest.raises(ValueError, match="has not been run"):
        load_density(method(fields["RHF"]))


def test_unconverged_steps_are_noted(fields):
    field = fields["RHF"]
    for calculation, message in [
        (cc.CCSD(field).run(max_cycle=1), "CCSD calculation did not converge"),
        (cc.CCSD(field).run().set(max_cycle=1), "lambda equations"),
        (mcscf.CASSCF(field, 2, 2).run(max_cycle_macro=1), "CASSCF calculation did not converge"),
        (mp.MP2(scf.RHF(field.mol).run(max_cycle=1)).run(), "gave the orbitals did not converge"),
    ]:
        assert message in load_density(calculation, grid_level=0).notes[0]


def test_a_method_without_a_density_is_refused(fields):
    with pytest.raises(ValueError, match="no density for QCISD"):
        load_density(QCISD(fields["RHF"]).run())


def test_a_matrix_in_molecular_orbitals_is_refused(fields):
    closed, opened = fields["RHF"], fields["UHF"]
    minimal = run(scf.RHF, "H 0 0 0; H 0 0 0.74", "sto-3g")
    for field, matrix in [
        (closed, cc.CCSD(closed).run().make_rdm1()),
        (closed, mp.MP2(closed).run().make_rdm1().round(6)),
        (closed, np.diag(closed.mo_occ)),
        (opened, mp.MP2(opened).run().make_rdm1()),
        (minimal, ci.CISD(minimal).run().make_rdm1()),
    ]:
        with pytest.raises(ValueError, match=r"in molecular orbitals.*ao_repr=True"):
            load_density(field.mol, matrix)


@pytest.mark.parametrize("atom", ["He", "Ne", "H 0 0 0; H 0 0 4", "He 0 0 0; He 0 0 9"])
def test_a_matrix_in_nearly_orthonormal_atomic_orbitals_is_accepted(check, atom):
    field = run(scf.RHF, atom, "sto-3g")
    check(field.mol, field.mol, field.make_rdm1(), density_matrix=field.make_rdm1())
