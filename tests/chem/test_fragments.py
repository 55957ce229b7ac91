"""Size consistency: what is far apart adds up."""

import functools

import pytest
from pyscf import gto

from torch_mcot.chem import interpolate, sce


@functools.cache
def hartree_fock(atoms):
    return gto.M(atom=atoms, basis="6-31g", unit="bohr", spin=None, verbose=0).HF().run()


@functools.cache
def limit(atoms):
    return sce(hartree_fock(atoms), accuracy="fast")


SYSTEMS = [
    ("He 0 0 0; He 0 0 1000", ["He", "He"]),
    ("He 0 0 0; He 0 0 400; He 0 0 1000", ["He", "He", "He"]),
    ("He 0 0 0; H 0 0 500", ["He", "H"]),
    ("H 0 0 0; H 0 0 1.4; He 0 0 500", ["He", "H 0 0 0; H 0 0 1.4"]),
]


@pytest.mark.parametrize(("atoms", "parts"), SYSTEMS)
def test_the_zero_point_term_adds_up(atoms, parts):
    excess = limit(atoms).w_prime_inf - sum(limit(part).w_prime_inf for part in parts)
    assert abs(excess) < min(1e-3, limit(atoms).w_prime_error_estimate + 3e-4)


@pytest.mark.parametrize(("atoms", "parts"), [*SYSTEMS[2:], ("He 0 0 0; Be 0 0 500", ["He", "Be"])])
def test_distant_fragments_do_not_interact(atoms, parts):
    options = {"limit": limit(atoms), "fragments": map(hartree_fock, parts), "accuracy": "fast"}
    result = interpolate(hartree_fock(atoms), **options)
    for model in "isi", "revisi", "spl", "lb":
        assert abs(result.with_model(model).e_int) < 3e-7


def test_the_joining_modes_fall_like_those_of_two_dipoles():
    """The solve resolves them at 8 bohr, and at 32 they come from the model."""
    near, far = (
        limit(f"He 0 0 0; He 0 0 {r}").w_prime_inf - 2 * limit("He").w_prime_inf for r in (8, 32)
    )
    assert far == pytest.approx(near / 4**1.5, rel=0.2)


def test_fragments_that_are_bonded_keep_the_solved_limit():
    atoms = "H 0 0 0; H 0 0 1.4"
    result = interpolate(hartree_fock(atoms), limit=limit(atoms), fragments=[hartree_fock("H")] * 2)
    assert (result.w_inf, result.w_prime_inf) == (limit(atoms).w_inf, limit(atoms).w_prime_inf)
