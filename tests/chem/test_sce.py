"""Published values are those of Daas, Kooi, Benyahia, Seidl and Gori-Giorgi, arXiv:2211.07512."""

import json
import math
import signal

import numpy as np
import ot
import pytest
import torch
from common import Signal
from pyscf import dft, gto
from pyscf.tools import cubegen
from scipy import integrate, optimize, special
from scipy.spatial.distance import cdist

import torch_mcot as mcot
from torch_mcot.chem import Density, sce
from torch_mcot.chem.sources.cube import parse_cube
from torch_mcot.chem.sources.load import load_density
from torch_mcot.cli import main


def hartree_fock(atoms, basis, **options):
    return gto.M(atom=atoms, basis=basis, unit="bohr", verbose=0, **options).HF().run()


def two_electrons(function):
    grid = dft.gen_grid.Grids(gto.M(atom="He", verbose=0))
    grid.atom_grid, grid.prune = (300, 50), None
    grid.build()
    values = function(np.linalg.norm(grid.coords, axis=1))
    return Density.from_points(
        grid.coords, grid.weights, values, nuclei=[[0, 0, 0]], atomic_numbers=[2]
    )


@pytest.fixture(scope="module")
def exponential():
    return sce(two_electrons(lambda r: 2 / np.pi * np.exp(-2 * r)))


def test_the_exponential_density(exponential):
    assert exponential.vee == pytest.approx(0.33918048, abs=5e-5)
    assert exponential.w_inf == pytest.approx(-0.91081952, abs=5e-5)
    lda = (2 / np.pi) ** (4 / 3) * 8 * np.pi * (3 / 8) ** 3
    assert exponential.lieb_oxford_ratio == pytest.approx(0.91081952 / lda, rel=1e-4)
    first, second = exponential.configurations.unbind(1)
    assert torch.cosine_similarity(first, second).mean() < -0.999
    assert (exponential.configurations.square().mean((0, 1)) - 1).abs().max() < 0.2


def test_the_potential_is_the_work_against_the_opposite_electron(exponential):
    def force(r):
        partner = special.gammainccinv(3, special.gammainc(3, 2 * r)) / 2
        return 1 / (r + partner) ** 2

    radii = np.array([0.3, 0.6, 1, 1.5, 2, 3, 4.5, 6, 10, 1000])
    points = torch.tensor(radii[:, None] * [0.6, 0, 0.8]).requires_grad_()
    values = exponential.potential(points)
    expected = [integrate.quad(force, r, np.inf)[0] for r in radii]
    np.testing.assert_allclose(values.detach(), expected, rtol=0.01)
    slopes = torch.autograd.grad(values.sum(), points)[0].norm(dim=1)
    np.testing.assert_allclose(slopes[:6], force(radii[:6]), rtol=0.02)


@pytest.mark.parametrize(
    ("atom", "low", "high", "hartree"),
    [
        ("He", 0.55172509 - 5e-5, 0.55172509 + 5e-5, 2.05131536),
        ("Be", 3.15168165 - 5e-4, 3.15168165 + 5e-4, 7.15595223),
        ("Ne", 46.03, 46.0638, 66.13586844),
    ],
)
def test_atoms(atom, low, high, hartree):
    result = sce(hartree_fock(atom, "aug-cc-pvqz"))
    assert result.converged and low < result.vee < high
    assert result.hartree == pytest.approx(hartree, abs=1e-5)


def test_heliums_force_is_that_of_the_opposite_electron():
    field = hartree_fock("He", "cc-pvtz")

    def inside(radius):
        def shell(r):
            orbitals = field.mol.eval_gto("GTOval", np.outer(r, [0, 0, 1]))
            return 4 * np.pi * r**2 * dft.numint.eval_rho(field.mol, orbitals, field.make_rdm1())

        return integrate.fixed_quad(shell, 0, radius, n=200)[0]

    radii = np.array([0.2, 0.5, 1, 1.5, 2])
    partners = [optimize.brentq(lambda s, r=r: inside(s) + inside(r) - 2, 1e-3, 9) for r in radii]
    points = torch.tensor(np.outer(radii, [0, 1, 0])).requires_grad_()
    gradient = torch.autograd.grad(sce(field).potential(points).sum(), points)[0]
    np.testing.assert_allclose(
        gradient, np.outer(-1 / (radii + partners) ** 2, [0, 1, 0]), atol=5e-3
    )


@pytest.fixture(scope="module")
def hydrogen():
    field = hartree_fock("H 0 0 -0.7; H 0 0 0.7", "cc-pvtz")
    return field, sce(field)


def test_h2_agrees_with_discrete_transport(hydrogen):
    field, result = hydrogen

    def discrete(step):
        # By symmetry the electrons lie in one plane through the axis, on opposite sides of it.
        t, u = (np.arange(low + step / 2, 2.6, step) for low in (0, -2.6))
        s, z = (axis.ravel() for axis in np.meshgrid(np.sinh(t), np.sinh(u)))
        orbitals = field.mol.eval_gto("GTOval", np.column_stack([s, 0 * s, z]))
        masses = dft.numint.eval_rho(field.mol, orbitals, field.make_rdm1())
        masses *= s * np.sqrt((1 + s**2) * (1 + z**2))
        costs = 1 / cdist(np.column_stack([s, z]), np.column_stack([-s, z]))
        return ot.emd2(masses / masses.sum(), masses / masses.sum(), costs, numItermax=10**7)

    coarse, fine = discrete(0.2), discrete(0.1)
    assert abs(result.vee - fine) < abs(coarse - fine) / 2 < 2e-3
    assert result.vee == pytest.approx(0.35874, abs=2e-4)


def test_the_potential_is_the_derivative_by_the_density(hydrogen):
    field, result = hydrogen
    other = gto.M(atom=field.mol.atom, basis="cc-pvtz", unit="bohr", verbose=0).RKS(xc="lda").run()
    change = other.make_rdm1() - field.make_rdm1()
    up, down = (load_density(field.mol, field.make_rdm1() + s * change) for s in (0.5, -0.5))
    predicted = [result.potential(d.points).numpy() @ d.masses for d in (up, down)]
    difference = sce(up, accuracy="fast").vee - sce(down, accuracy="fast").vee
    assert difference == pytest.approx(predicted[0] - predicted[1], rel=0.01)


@pytest.fixture(scope="module")
def waters():
    atoms = np.array([[0, 0, 0], [0, 1.43, 1.107], [0, -1.43, 1.107]])
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    return [
        sce(hartree_fock(list(zip("OHH", places, strict=True)), "cc-pvdz"), seed=seed)
        for seed, places in enumerate([atoms, atoms @ turn + [30, -7, 2]])
    ]


def test_water_is_within_its_estimate_of_the_limit(waters):
    for result in waters:
        assert result.converged and result.point_group == "C2v"
        # Far larger bases reach 32.18995, and point to 32.1902.
        assert 0 < 32.1901 - result.vee < min(1e-3, result.error_estimate)
        assert result.error_estimate <= result.accuracy < 3e-3


def test_waters_configurations_have_the_whole_density(waters):
    result, generator = waters[1], torch.Generator().manual_seed(0)
    points, masses = map(torch.from_numpy, (result.density.points, result.density.masses))
    centres = masses @ points / 10 + torch.randn(20, 3, generator=generator, dtype=torch.float64)

    def bumps(x):
        return (-torch.cdist(x, centres).square() / 2).exp()

    counted = result.weights @ bumps(result.configurations.flatten(0, 1)).view(-1, 10, 20).sum(1)
    np.testing.assert_allclose(counted, masses @ bumps(points), atol=2e-3)


def test_waters_potential_exerts_no_net_force_and_obeys_the_virial_identity(waters):
    result = waters[1]
    points, masses = map(torch.from_numpy, (result.density.points, result.density.masses))

    def work(motion):
        ahead, behind = (result.potential(points + step * motion) for step in (1e-5, -1e-5))
        return float(masses @ (ahead - behind)) / 2e-5

    assert np.linalg.norm([work(axis) for axis in torch.eye(3).double()]) < 2e-3
    assert -work(points - masses @ points / 10) == pytest.approx(result.vee, abs=4e-3)


def test_water_does_not_depend_on_its_frame_or_the_seed(waters):
    first, second = waters
    assert abs(first.w_prime_inf - second.w_prime_inf) < first.w_prime_error_estimate < 0.15
    assert abs(first.vee - second.vee) < 1e-3 and 32.18 < first.vee < 32.2
    assert [rung.cost for rung in first.ladder] == sorted(rung.cost for rung in first.ladder)


def test_one_electron_does_not_repel_itself():
    result = sce(hartree_fock("H 0 0 0; H 0 0 2", "cc-pvdz", charge=1, spin=1))
    assert (result.vee, result.w_inf, result.num_electrons) == (0, -result.hartree, 1)
    assert result.potential([[0, 0, 1]]).tolist() == [0]


@pytest.mark.parametrize(
    ("atom", "basis", "options", "count"),
    [
        ("C", "6-31g", {"spin": 2}, 6),
        ("O 0 0 0; H 0 0 1.8", "6-31g", {"charge": -1}, 10),
        ("Cl", "lanl2dz", {"ecp": "lanl2dz", "spin": 1}, 7),
    ],
)
def test_open_shells_ions_and_pseudopotentials(atom, basis, options, count, recwarn):
    field = hartree_fock(atom, basis, **options)
    result = sce(field, accuracy="fast")
    repulsion = field.energy_elec()[1]
    assert result.converged and result.num_electrons == count and result.vee < repulsion
    assert 1.1 < result.lieb_oxford_ratio < 1.45
    assert result.potential([0, 0, 1e4]) == pytest.approx((count - 1) / 1e4, rel=1e-3)


def test_a_cube_in_and_a_cube_out(hydrogen, tmp_path, capsys, monkeypatch):
    field, expected = hydrogen
    monkeypatch.chdir(tmp_path)
    cubegen.density(field.mol, "h2.cube", field.make_rdm1(), 60, 60, 60, margin=5)
    flags = ["--accuracy", "fast", "--json", "--potential", "v.cube", "--out", "plan.npz"]
    assert main(["sce", "h2.cube", *flags]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert abs(summary["vee"] - expected.vee) <= summary["error_estimate"] < 5e-3
    assert summary["w_prime_inf"] == pytest.approx(expected.w_prime_inf, rel=0.01)
    assert mcot.Result.load("plan.npz").cost == summary["vee"]
    written = parse_cube((tmp_path / "v.cube").read_text())
    truth = expected.potential(written.grid.points()[::97])
    np.testing.assert_allclose(written.values.ravel()[::97], truth, atol=0.02)


def test_an_interrupted_ladder_resumes(tmp_path):
    density = load_density(hartree_fock("Li", "6-31g", spin=1))
    options = {"accuracy": "fast", "checkpoint": tmp_path / "state"}
    with pytest.raises(mcot.Interrupted) as stop:
        sce(density, callbacks=[Signal(signal.SIGTERM, 20)], **options)
    assert not stop.value.result.converged and stop.value.result.error_estimate == math.inf
    assert sce(density, **options).vee == sce(density, accuracy="fast").vee
