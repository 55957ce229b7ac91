"""PySCF objects and wavefunction files, against PySCF's analytic integrals."""

import json
import re

import numpy as np
import pytest

pytest.importorskip("pyscf")
pytest.importorskip("iodata")

import h5py
import iodata
from pyscf import dft, gto, mcscf, scf
from pyscf.pbc import gto as periodic
from pyscf.tools import molden

from torch_mcot.chem.density.cloud import Density
from torch_mcot.chem.sources.load import load_density

WATER = "O 0 0.1 0; H 0.2 0.76 0.59; H 0 -0.76 0.59"
HYDROXYL = "O 0 0 0; H 0.3 0.5 0.78"


def molecule(atom, basis="6-31g", **options):
    return gto.M(atom=atom, basis=basis, verbose=0, **options)


def total_matrix(mean_field):
    matrix, n = np.asarray(mean_field.make_rdm1()), mean_field.mol.nao
    if matrix.shape == (2 * n, 2 * n):
        return (matrix[:n, :n] + matrix[n:, n:]).real
    return matrix.reshape(-1, n, n).sum(axis=0)


def assert_matches(density, mol, matrix):
    assert density.num_electrons == mol.nelectron
    assert density.masses.min() > 0
    assert density.masses.sum() == pytest.approx(mol.nelectron, abs=1e-10)
    hartree = np.einsum("ijkl,ij,kl", mol.intor("int2e"), matrix, matrix) / 2
    assert density.hartree == pytest.approx(hartree, abs=1e-6)
    assert density.hartree_error == 0
    second_moments = np.einsum("xij,ij", mol.intor("int1e_rr"), matrix).reshape(3, 3)
    np.testing.assert_allclose(
        density.masses * density.points.T @ density.points, second_moments, atol=2e-4
    )


@pytest.fixture(scope="module")
def water():
    return scf.RHF(molecule(WATER, "cc-pvdz")).run()


@pytest.mark.parametrize(
    ("method", "atom", "options", "cores"),
    [
        (scf.RHF, WATER, {"cart": True, "basis": "6-31g*"}, [0, 0, 0]),
        (scf.UHF, HYDROXYL, {"spin": 1}, [0, 0]),
        (scf.ROHF, "Li", {"spin": 1}, [0]),
        (scf.GHF, "Li", {"spin": 1}, [0]),
        (scf.UHF, "H", {"spin": 1}, [0]),
        (dft.RKS, HYDROXYL, {"charge": -1}, [0, 0]),
        (dft.UKS, "Be", {"charge": 1, "spin": 1}, [0]),
        (scf.RHF, "Cl 0 0 0; H 0 0 1.3", {"basis": "lanl2dz", "ecp": {"Cl": "lanl2dz"}}, [10, 0]),
        (scf.RHF, "He 0 0 0; ghost-O 0 0 1.5", {}, [0]),
    ],
)
def test_mean_fields_and_their_checkpoints(tmp_path, method, atom, options, cores):
    mean_field = method(molecule(atom, **options)).run(chkfile=str(tmp_path / "saved"))
    for source in (mean_field, tmp_path / "saved"):
        density = load_density(source)
        assert_matches(density, mean_field.mol, total_matrix(mean_field))
        assert density.core_electrons.tolist() == cores
        assert any("valence-only" in note for note in density.notes) == any(cores)


def test_a_correlated_density_matrix_and_its_checkpoint(tmp_path):
    mean_field = scf.RHF(molecule("Be")).run(chkfile=str(tmp_path / "be.chk"))
    correlated = mcscf.CASSCF(mean_field, 4, 2).run(natorb=True)
    matrix = correlated.make_rdm1()
    assert_matches(load_density(mean_field.mol, matrix), mean_field.mol, matrix)
    assert_matches(load_density(tmp_path / "be.chk"), mean_field.mol, matrix)


@pytest.mark.parametrize("file_format", ["molden", "fchk", "wfn", "wfx"])
def test_wavefunction_files_are_recognised_by_content(tmp_path, file_format):
    basis = {"Li": "6-31g", "H": [*gto.load("6-31g", "H"), [2, [0.6, 1]], [3, [0.5, 1]]]}
    mol = molecule("Li 0 0 0; H 0.5 0.8 1.2", basis, cart=file_format in ("wfn", "wfx"))
    mean_field = scf.RHF(mol).run()
    path = str(tmp_path / "output")
    molden.from_scf(mean_field, path)
    if file_format != "molden":
        iodata.dump_one(iodata.load_one(path, fmt="molden"), path, fmt=file_format)
    with open(path, "a") as file:
        file.write(" \n\n")
    assert_matches(load_density(path), mol, total_matrix(mean_field))


def test_molden_with_blank_lines_and_omitted_zeros(tmp_path):
    mean_field = scf.UHF(molecule("Li 0 0 0; H 0 0 1.6", charge=1, spin=1)).run()
    path = tmp_path / "lih.molden"
    molden.from_scf(mean_field, str(path))
    text, omitted = re.subn(r"(?m)^ +\d+ +(-?0|\S+e-[1-9]\d)\n", "", path.read_text())
    assert omitted
    path.write_text(text.replace(" Sym=", " \n Sym="), encoding="utf-16")
    assert_matches(load_density(path), mean_field.mol, total_matrix(mean_field))


def test_truncated_molden_files_are_refused(tmp_path, water):
    path = tmp_path / "water.molden"
    molden.from_scf(water, str(path))
    text = path.read_text()
    orbitals = [match.start() for match in re.finditer(" Sym=", text)]
    for end in (
        100,
        orbitals[0],
        orbitals[1] - 90,
        orbitals[4] - 200,
        orbitals[4],
        text.rindex("\n", 0, orbitals[5] - 1),
    ):
        path.write_text(text[:end])
        with pytest.raises(ValueError, match="truncated"):
            load_density(path)


def test_a_checkpoint_runs_no_code(tmp_path):
    path, trace = tmp_path / "he.chk", tmp_path / "trace"
    scf.RHF(molecule("He")).run(chkfile=str(path))
    with h5py.File(path, "r+") as file:
        record = json.loads(file.pop("mol")[()])
        code = f"open({str(trace)!r}, 'w')"
        file["mol"] = json.dumps(record | dict.fromkeys(["atom", "basis", "ecp", "pseudo"], code))
    assert load_density(path).num_electrons == 2
    assert not trace.exists()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("cut.chk", b"\x89HDF\r\n\x1a\n\0\0", "truncated"),
        ("gaussian.chk", b"\0\0\0\0\1\2\3\4", "formchk"),
        ("notes.txt", b"nothing\nof use\n", "not recognised"),
        ("cut.fchk", b"title\n", "truncated or damaged"),
    ],
)
def test_other_files_are_refused(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        load_density(tmp_path / name)


def test_unusable_objects_are_refused(water):
    mol, matrix = water.mol, water.make_rdm1()
    cell = periodic.M(atom="He", a=3 * np.eye(3), verbose=0)
    for arguments, message in [
        ((scf.RHF(mol),), "has not been run"),
        ((mol,), "needs a density_matrix"),
        ((mol, matrix / 2), "holds 5 electrons, not 10"),
        ((mol, matrix[1:, 1:]), r"shape \(24, 24\)"),
        ((cell, np.eye(1)), "Periodic"),
        ((scf.DHF(molecule("He")).run(),), "spinor"),
        (("water.cube", matrix), "needs a PySCF molecule"),
    ]:
        with pytest.raises(ValueError, match=message):
            load_density(*arguments)
    with pytest.raises(TypeError, match="from_points"):
        load_density(np.asarray(matrix))


def test_an_unconverged_calculation_is_noted():
    density = load_density(scf.RHF(molecule("Be")).run(max_cycle=1))
    assert "did not converge" in density.notes[0]
    assert load_density(density) is density


@pytest.mark.parametrize(
    ("atom", "spin", "level", "tolerance"),
    [("C", 2, 3, 1e-5), ("Ne", 0, 5, 1e-5), (WATER, 0, 3, 3e-5)],
)
def test_hartree_from_points_matches_the_analytic_one(atom, spin, level, tolerance):
    mol = molecule(atom, spin=spin)
    matrix = total_matrix(scf.UHF(mol).run())
    grids = dft.Grids(mol).set(level=level).build()
    values = dft.numint.eval_rho(mol, mol.eval_gto("GTOval", grids.coords), matrix)
    density = Density.from_points(grids.coords, grids.weights, values)
    exact = np.einsum("ijkl,ij,kl", mol.intor("int2e"), matrix, matrix) / 2
    assert abs(density.hartree - exact) < min(tolerance, density.hartree_error)
    assert density.hartree_error < 1e-3
    assert density.atomic_numbers.tolist() == pytest.approx(mol.atom_charges().tolist(), abs=1)
