"""Distant atoms, where the energy has kinks and the orbitals have no gap."""

import logging

import numpy as np
import pytest
from pyscf import gto, scf
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import minimize_scalar

from torch_mcot.chem import KohnSham
from torch_mcot.chem.kohn_sham.bundle import Plane, ProximalBundle
from torch_mcot.chem.kohn_sham.orbitals import OrbitalSpace


def molecule(atom, basis="6-31g", **options):
    return gto.M(atom=atom, basis=basis, unit="bohr", verbose=0, **options)


def chain(count, spacing, basis="6-31g", **options):
    return molecule([("H", (0, 0, spacing * i)) for i in range(count)], basis, **options)


def charges(mol, matrix):
    return scf.uhf.mulliken_pop(mol, matrix, verbose=0)[1]


@pytest.mark.parametrize(
    "mol",
    [
        chain(6, 12),
        chain(5, 30, spin=1),
        chain(4, 10, symmetry=True),
        molecule("H 0 0 0; H 10 0 0; H 10 10 0; H 0 10 0"),
    ],
)
def test_the_guess_gives_each_distant_atom_its_electron(mol):
    ks = KohnSham(mol)
    matrix = ks.get_init_guess()
    assert OrbitalSpace(ks).is_determinant(matrix)
    assert charges(mol, matrix) == pytest.approx(0, abs=0.01)


def test_the_bundle_method_finds_a_minimum_at_a_kink():
    # Two sites that hop by t and differ by less than the kink holds: the energy is -2 t.
    space = OrbitalSpace(chain(2, 100, "sto-3g").RHF())
    core, imbalance = np.array([[0.05, -0.01], [-0.01, -0.05]]), np.diag([0.3, -0.3])

    def evaluate(matrix):
        fock = core + np.sign(np.vdot(imbalance, matrix)) * imbalance
        return Plane(matrix, np.vdot(fock, matrix), fock)

    bundle = ProximalBundle(space, evaluate, space.occupy(core))
    for _ in range(12):
        bundle.test(bundle.propose(1e-9))
    assert bundle.centre.energy == pytest.approx(-0.02, abs=1e-6)


def test_a_chain_breaks_into_neutral_atoms(tmp_path, caplog):
    ks, steps = KohnSham(chain(4, 10), "fast"), []
    with caplog.at_level(logging.INFO, "torch_mcot"):
        ks.run(callback=lambda step: steps.append(step["cycle"]), chkfile=str(tmp_path / "h4.chk"))
    atoms = 4 * molecule("H", spin=1).UHF().kernel()
    assert ks.converged and ks.cycles <= 20 and -0.02 < ks.e_tot - atoms < 0
    assert charges(ks.mol, ks.make_rdm1()) == pytest.approx(0, abs=0.01)
    assert np.linalg.norm(ks.get_grad(ks.mo_coeff, ks.mo_occ)) < 2e-3
    assert steps == list(range(ks.cycles)) and "bundle method" in caplog.text
    assert np.allclose(ks.from_chk(ks.chkfile), ks.make_rdm1())


def hydrogen_energy(extra):
    """Of 1 + `extra` electrons in 6-31G: the outermost pair up across the nucleus."""
    atom, radii = molecule("H", spin=1), np.linspace(0, 12, 20001)
    functions = atom.eval_gto("GTOval", np.outer(radii, [0, 0, 1]))
    core, overlap = scf.hf.get_hcore(atom), atom.intor("int1e_ovlp")
    depths = extra * (np.arange(4000) + 0.5) / 4000

    def energy(angle):
        orbital = np.array([np.cos(angle), np.sin(angle)])
        orbital *= np.sqrt((1 + extra) / (orbital @ overlap @ orbital))
        within = cumulative_trapezoid(4 * np.pi * (radii * (functions @ orbital)) ** 2, radii)
        ends = np.interp([1 - extra + depths, 1 + extra - depths], within, radii[1:])
        return orbital @ core @ orbital + extra * np.mean(1 / ends.sum(0))

    return minimize_scalar(energy, bounds=(0, 1.6), options={"xatol": 1e-9}).fun


def test_unlike_atoms_share_charge_until_their_levels_meet():
    ks = KohnSham(molecule("Li 0 0 0; H 0 0 60"), "fast").run()
    moved = charges(ks.mol, ks.make_rdm1())[0]
    # The charge that has moved is also attracted by the ion that it left.
    level = (hydrogen_energy(moved + 1e-3) - hydrogen_energy(moved - 1e-3)) / 2e-3 - 1 / 60
    assert ks.converged and 0.2 < moved < 0.3
    assert ks.mo_energy[1:3] == pytest.approx(level, abs=0.01)
