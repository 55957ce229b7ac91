"""Molden files in the forms that programs write, made by editing PySCF's."""

import io
import re

import numpy as np
import pytest

pytest.importorskip("pyscf")

from pyscf import gto, mcscf, scf
from pyscf.tools import molden

from torch_mcot.chem.sources.load import load_density

LIH = "Li 0 0 0; H 0.5 0.8 1.2"
POLARISED = {"Li": "sto-3g", "H": [*gto.load("6-31g", "H"), [2, [0.6, 1]], [3, [0.5, 1]]]}


def run(atom=LIH, basis="6-31g", **options):
    return scf.HF(gto.M(atom=atom, basis=basis, verbose=0, **options)).run()


def header(mol):
    molden.header(mol, stream := io.StringIO())
    return stream.getvalue()


def section(mol, orbitals, occupations, spin="Alpha"):
    molden.orbital_coeff(mol, stream := io.StringIO(), orbitals, spin, occ=occupations)
    return "[MO]\n" + stream.getvalue().removeprefix("[MO]\n")


def written(field):
    return header(field.mol) + section(field.mol, field.mo_coeff, field.mo_occ)


@pytest.fixture(scope="module")
def closed():
    return run(basis=POLARISED)


@pytest.fixture(scope="module")
def opened():
    return run(charge=1, spin=1)


def with_d_exponents(text):
    return re.sub(
        r"-?\d+\.\d+(e-\d+)?(?=\s)", lambda m: f"{float(m[0]):.13e}".replace("e", "d"), text
    )


EDITS = {
    "numbered labels": lambda t: re.sub(r"(?m)^(Li|H)( +)(\d)", r"\1_\3\2\3", t),
    "protein labels": lambda t: t.replace("\nH  ", "\nHG1  ").replace("\nLi ", "\nLI01 "),
    "dummy centre": lambda t: t.replace("[GTO]", "X 3 0 0.0 0.0 9.0\n[GTO]"),
    "dummy centre with no shells": lambda t: t.replace("[GTO]", "Du 7 0 1 1 1\n[GTO]\n7 0\n"),
    "point charge": lambda t: t.replace("[GTO]", "Q 3 0.8 0.0 0.0 9.0\n[GTO]"),
    "no-break spaces": lambda t: t.replace(" Occup", "\N{NO-BREAK SPACE}Occup"),
    "d exponents": with_d_exponents,
    "decorated headings": lambda t: t.replace("[GTO]", "[Title]\n[gto] (AU)"),
    "no blank lines": lambda t: re.sub(r"\n\s*\n", "\n", t),
    "no flags": lambda t: re.sub(r"\[(5d.*|7f|9g)\]\n", "", t),
    "occupations only": lambda t: re.sub(r"(?m)^ (Sym|Ene|Spin)=.*\n", "", t),
    "touching index": lambda t: re.sub(r"(?m)^( +\d+) +(-0\.)", r"\1\2", t),
}


@pytest.mark.parametrize("form", EDITS)
def test_every_form_gives_the_same_density(check, saved, closed, form):
    text = EDITS[form](written(closed))
    assert text != written(closed)
    density = check(saved(text), closed.mol, closed.make_rdm1())
    assert density.atomic_numbers.tolist() == [3, 1]


@pytest.mark.parametrize("label", ["GHOST-He 2 0", "X-He 2 0", "Bq 2 0", "Gh(He) 2 2", "He: 2 2"])
def test_ghosts_keep_their_functions_and_lose_their_nucleus(check, saved, label):
    field = run("He 0 0 0; ghost-He 0 0 1")
    text = re.sub(r"GHOST-He +2 +0", label, written(field))
    assert check(saved(text), field.mol, field.make_rdm1()).atomic_numbers.tolist() == [2]


@pytest.mark.parametrize("cores", ["[core]\n1 : 10\n", "[Pseudo]\nNa 1 1\n", "[Nval]\nNa 1\n"])
def test_sections_that_give_the_cores(check, saved, cores):
    field = run("Na 0 0 0; H 0 0 2", "lanl2dz", ecp={"Na": "lanl2dz"})
    text = header(field.mol).replace("[core]\n1 : 10\n", cores).replace("Na   1   1 ", "Na 1 11 ")
    text += section(field.mol, field.mo_coeff[:, :1], [2])
    assert check(saved(text), field.mol, field.make_rdm1()).core_electrons.tolist() == [10, 0]


def test_an_sp_shell_has_a_contraction_for_each(check, saved):
    basis = [[0, [1.5, 0.3], [0.4, 0.8]], [1, [1.5, 0.7], [0.4, 0.2]]]
    mol = gto.M(atom="He", basis={"He": basis}, verbose=0)
    text = (
        "[Molden Format]\n[Atoms] AU\nHe 1 2 0 0 0\n[GTO]\n1 0\nSP 2 1.00\n1.5 0.3 0.7\n"
        "0.4 0.8 0.2\n\n[MO]\nOccup= 2\n1 0.6\n3 0.8\n"
    )
    check(saved(text), mol, 2 * np.outer([0.6, 0, 0.8, 0], [0.6, 0, 0.8, 0]))


@pytest.mark.parametrize("form", ["two sections", "both called alpha", "two files in one"])
def test_one_section_for_each_spin(check, saved, opened, form):
    mol, head = opened.mol, header(opened.mol)
    labels = ["Alpha", "Alpha" if form == "both called alpha" else "Beta"]
    if form == "two files in one":
        # As Molpro writes a cation: its count among the variables, and no empty orbitals.
        head = head.replace("[Atoms]", "[Molpro variables]\n_NELEC= 3.000\n!SPIN= 1.0\n[Atoms]")
    kept = opened.mo_occ > (0 if form == "two files in one" else -1)
    alpha, beta = (
        section(mol, c[:, k], n[k], label)
        for c, n, k, label in zip(opened.mo_coeff, opened.mo_occ, kept, labels, strict=True)
    )
    text = head + alpha + (head if form == "two files in one" else "") + beta
    check(saved(text), mol, opened.make_rdm1())


def test_shells_listed_in_another_order_than_the_atoms(check, saved):
    field = run()
    text = re.sub(r"(?m)^(Li +)1(.*\n)(H +)2(.*\n)", r"\g<3>1\4\g<1>2\2", written(field))
    text = re.sub(r"(?m)^([12]) 0$", lambda m: f"{3 - int(m[1])} 0", text)
    assert check(saved(text), field.mol, field.make_rdm1()).atomic_numbers.tolist() == [1, 3]


def test_of_several_sets_of_orbitals_the_last_is_used(check, saved):
    field = run()
    natural = mcscf.CASCI(field, 4, 2).run(natorb=True)
    text = written(field) + section(field.mol, natural.mo_coeff, natural.mo_occ)
    density = check(saved(text), field.mol, natural.make_rdm1(), tolerance=1e-4)
    assert "2 sets of orbitals" in density.notes[0]
    assert "cas_natorb=True" in density.notes[1]


def test_cfour_lists_one_spin_of_a_closed_shell_but_both_of_an_open_one(check, saved, closed):
    def cfour(mol):
        return header(mol).replace("[GTO]", "[Molden Format]\n[GTO]")

    text = cfour(closed.mol) + section(closed.mol, closed.mo_coeff, closed.mo_occ / 2)
    check(saved(text), closed.mol, closed.make_rdm1())
    mol = gto.M(atom="H 0 0 0; H 0 0 1", basis="6-31g", charge=1, spin=1, verbose=0)
    ion = scf.UHF(mol).run()
    spins = map(section, [mol, mol], ion.mo_coeff, ion.mo_occ, ["Alpha", "Beta"])
    check(saved(cfour(mol) + "".join(spins)), mol, ion.make_rdm1())


def test_one_spin_of_a_closed_shell_needs_the_count(check, saved, closed):
    path = saved(header(closed.mol) + section(closed.mol, closed.mo_coeff, closed.mo_occ / 2))
    with pytest.raises(ValueError, match=r"one spin.*4 for a closed shell"):
        load_density(path)
    check(path, closed.mol, closed.make_rdm1(), num_electrons=4)


@pytest.mark.parametrize(
    ("program", "d", "f"),
    [
        ("Turbomole", [3] * 6, [15] * 10),
        ("CFOUR", [3, 1, 1, 3, 1, 3], [15, 3, 3, 3, 1, 3, 15, 3, 3, 15]),
        ("Psi4", [1, 1 / 3, 1 / 3, 1, 1 / 3, 1], np.array([15, 3, 3, 3, 1, 3, 15, 3, 3, 15]) / 15),
    ],
)
def test_cartesian_functions_of_other_norms(check, saved, program, d, f):
    field = run(basis=POLARISED, cart=True)
    orbitals = field.mo_coeff / np.sqrt([*[1] * 7, *d, *f])[:, None]
    text = header(field.mol) + section(field.mol, orbitals, field.mo_occ)
    assert program in check(saved(text), field.mol, field.make_rdm1()).notes[0]


def test_orcas_bare_primitives_and_signs(check, saved, closed):
    def bare(shell):
        n, rows = "spdf".index(shell[1]), np.array(shell[3].split(), dtype=float).reshape(-1, 2)
        norms = (2 * rows[:, 0] / np.pi) ** 0.75 * (4 * rows[:, 0]) ** (n / 2)
        lines = [f"{a} {c * norm}\n" for (a, c), norm in zip(rows, norms, strict=True)]
        return f" {shell[1]}{shell[2]}" + "".join(lines)

    text = re.sub(r"(?m)^ ([spdf])( .*\n)((?:  .*\n)+)", bare, header(closed.mol))
    signs = [-1 if label.strip()[-2:] in ("-3", "+3") else 1 for label in closed.mol.ao_labels()]
    text += section(closed.mol, closed.mo_coeff * np.array(signs)[:, None], closed.mo_occ)
    assert "ORCA" in check(saved(text), closed.mol, closed.make_rdm1()).notes[0]


def test_refusals_name_the_cause(saved, closed):
    text = written(closed)
    for content, message in [
        (text + written(run("Li 0 0 0; H 0 0 2", POLARISED)), "several calculations"),
        ("[Molden Format]\n[FREQ]\n1500.0\n", "vibrations or geometries, but no orbitals"),
        (text.replace("[GTO]", "[STO]"), "Slater"),
        (text.replace(" (AU)", ""), "names no unit"),
        (
            header(closed.mol) + section(closed.mol, 1.1 * closed.mo_coeff, closed.mo_occ),
            "not normalised",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            load_density(saved(content))
