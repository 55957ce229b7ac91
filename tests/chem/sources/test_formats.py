"""fchk, wfn and wfx files written here from PySCF's matrices, and the early size check."""

import io
import time

import numpy as np
import pytest

pytest.importorskip("pyscf")

from pyscf import cc, gto, scf
from pyscf.tools import cubegen, molden, wfn_format

from torch_mcot.chem.sources.load import load_density

EXPONENTS = [6.0, 1.1, 0.25]


def run(method=scf.RHF, atom="He 0 0 0; He 0.3 0.4 1", **options):
    basis = {"default": [[0, [exponent, 1.0]] for exponent in EXPONENTS]}
    return method(gto.M(atom=atom, basis=basis, verbose=0, **options)).run()


@pytest.fixture(scope="module")
def field():
    return run()


def fchk(field, method="RHF", **densities):
    mol = field.mol
    fields = {
        "Number of atoms": mol.natm,
        "Number of alpha electrons": mol.nelec[0],
        "Number of beta electrons": mol.nelec[1],
        "Atomic numbers": mol.atom_charges(),
        "Current cartesian coordinates": mol.atom_coords().ravel(),
        "Shell types": np.zeros(mol.nao, dtype=int),
        "Number of primitives per shell": np.ones(mol.nao, dtype=int),
        "Shell to atom map": np.repeat([1, 2], 3),
        "Primitive exponents": np.tile(EXPONENTS, 2),
        "Contraction coefficients": np.ones(mol.nao),
        "Alpha MO coefficients": field.mo_coeff.T.ravel(),
    }
    for name, matrix in densities.items():
        fields[f"Total {name} Density"] = matrix[np.tril_indices(mol.nao)]
    lines = ["title", f"{'SP':10}{method:60}Gen"]
    for name, value in fields.items():
        if np.ndim(value) == 0:
            lines.append(f"{name:43}I{value:17d}")
            continue
        kind, layout = ("I", "12d") if value.dtype.kind == "i" else ("R", "16.8E")
        lines.append(f"{name:43}{kind}   N={len(value):12d}")
        lines += [
            "".join(f"{x:{layout}}" for x in value[i : i + 5]) for i in range(0, len(value), 5)
        ]
    return "\n".join(lines) + "\n"


def wfx(field, banner="", charges=(2, 2)):
    norms = np.tile((2 * np.array(EXPONENTS) / np.pi) ** 0.75, 2)
    orbitals = [
        f"<MO Number>\n{i + 1}\n</MO Number>\n" + " ".join(map(str, field.mo_coeff[:, i] * norms))
        for i in range(2)
    ]
    sections = {
        "Keywords": ["GTO"],
        "Nuclear Names": ["He1", "He2"],
        "Nuclear Charges": charges,
        "Nuclear Cartesian Coordinates": field.mol.atom_coords().ravel(),
        "Primitive Centers": [1, 1, 1, 2, 2, 2],
        "Primitive Types": [1] * 6,
        "Primitive Exponents": [f"{x:.6E}".replace("E", "D") for x in 2 * EXPONENTS],
        "Molecular Orbital Occupation Numbers": [2.0, 2.0],
        "Molecular Orbital Primitive Coefficients": orbitals,
    }
    return banner + "".join(
        "\n".join([f"<{name}>", *map(str, values), f"</{name}>\n\n"])
        for name, values in sections.items()
    )


def wfn(field):
    kept = field.mo_occ > 0
    arrays = field.mo_coeff[:, kept], field.mo_energy[kept], field.mo_occ[kept]
    wfn_format.write_mo(stream := io.StringIO(), field.mol, *arrays)
    return stream.getvalue()


def test_the_stored_scf_density_outranks_the_orbitals(check, saved, field):
    # Gaussian stores a CASSCF density under this name.
    stored = cc.CCSD(field).run().make_rdm1(ao_repr=True)
    check(saved(fchk(field, "CASSCF", SCF=stored)), field.mol, stored)
    with pytest.raises(ValueError, match="CASSCF file stores no usable density"):
        load_density(saved(fchk(field, "CASSCF")))


@pytest.mark.parametrize("name", ["CC", "MP4", "CI Rho(1)"])
def test_a_correlated_density_outranks_the_scf_density(check, saved, field, name):
    stored = cc.CCSD(field).run().make_rdm1(ao_repr=True)
    text = fchk(field, "RCCSD-FC", SCF=field.make_rdm1(), **{name: stored})
    assert f"Total {name} Density" in check(saved(text), field.mol, stored).notes[0]


def test_an_rohf_density_is_used_only_if_it_holds_both_spins(check, saved):
    field = run(scf.ROHF, charge=1, spin=1)
    alpha, beta = field.make_rdm1()
    density = check(saved(fchk(field, "ROHF", SCF=alpha)), field.mol, alpha + beta)
    assert "holds 2 electrons, not 3" in density.notes[0]
    stored = sum(cc.CCSD(field).run().make_rdm1(ao_repr=True))
    check(saved(fchk(field, "ROHF", SCF=stored)), field.mol, stored)


@pytest.mark.parametrize(
    ("method", "noted"),
    [("RB3LYP TD-FC", True), ("RMP2-FC", True), ("RPBE1PBE", False), ("", False)],
)
def test_a_method_whose_density_is_missing_is_noted(check, saved, field, method, noted):
    density = check(saved(fchk(field, method, SCF=field.make_rdm1())), field.mol, field.make_rdm1())
    assert any("only the SCF density" in note for note in density.notes) == noted


@pytest.mark.parametrize("banner", ["", "*" * 40 + "\n*  O   R   C   A  *\n written <today>\n\n"])
def test_a_wfx_file_needs_only_the_sections_of_its_density(check, saved, field, banner):
    check(saved(wfx(field, banner)), field.mol, field.make_rdm1())


def test_a_wfn_file_gives_ghosts_and_cores_by_its_charges(check, saved):
    atoms = "Na 0 0 0; H 0 0 2; ghost-H 0 1 1"
    field = scf.RHF(gto.M(atom=atoms, basis="lanl2dz", ecp={"Na": "lanl2dz"}, verbose=0)).run()
    density = check(saved(wfn(field)), field.mol, field.make_rdm1())
    assert (density.atomic_numbers.tolist(), density.core_electrons.tolist()) == ([11, 1], [10, 0])


def test_a_wfn_file_with_unnormalised_orbitals_is_not_read_as_an_ion(saved, field):
    scaled = field.copy().set(mo_coeff=field.mo_coeff * np.sqrt(0.75))
    with pytest.raises(ValueError, match="not normalised: they hold 3 electrons"):
        load_density(saved(wfn(scaled)))


def test_a_file_cut_anywhere_is_refused_or_right(saved, field):
    right = load_density(field, grid_level=0).hartree
    for text in (fchk(field, SCF=field.make_rdm1()), wfx(field), wfn(field)):
        for end in range(5, len(text), 37):
            try:
                hartree = load_density(saved(text[:end]), grid_level=0).hartree
            except ValueError as error:
                assert str(error).endswith(".")
            else:
                assert hartree == pytest.approx(right, abs=1e-6)


def test_every_source_is_admitted_before_any_integral(saved, tmp_path, monkeypatch):
    field = run(lambda mol: scf.RHF(mol).set(chkfile=str(tmp_path / "chk")))
    molden.from_scf(field, str(tmp_path / "molden"))
    cubegen.density(field.mol, str(tmp_path / "cube"), field.make_rdm1(), 30, 30, 30)
    sources = [field, cc.CCSD(field).run(), load_density(field, grid_level=0)]
    for name, text in {"fchk": fchk(field), "wfx": wfx(field), "wfn": wfn(field)}.items():
        (tmp_path / name).write_text(text)
    sources += list(tmp_path.iterdir())

    def refuse(atoms, count):
        raise MemoryError(f"{atoms.numbers.tolist()} with {count}")

    monkeypatch.setattr(gto.Mole, "intor", None)
    assert len(sources) == 9
    for source in sources:
        with pytest.raises(MemoryError, match=r"\[2, 2\] with 4"):
            load_density(source, admit=refuse)


def test_a_large_wfn_file_is_judged_quickly(saved):
    mol = gto.M(atom=[("He", (0, 0, -0.4 * i)) for i in range(150)], basis="6-31g", verbose=0)
    arrays = np.eye(mol.nao)[:, :150], np.zeros(150), np.full(150, 2.0)
    wfn_format.write_mo(stream := io.StringIO(), mol, *arrays)

    def refuse(atoms, count):
        np.testing.assert_allclose(atoms.positions, mol.atom_coords(), atol=1e-7)
        raise ValueError(f"{count} electrons are too many.")

    start = time.process_time()
    with pytest.raises(ValueError, match="300 electrons are too many"):
        load_density(saved(stream.getvalue()), admit=refuse)
    assert time.process_time() - start < 2
