import numpy as np
import pytest

from torch_mcot.chem.sources.load import load_density


@pytest.fixture
def check():
    """Load a source, and compare it with a PySCF density matrix in the basis of `mol`."""

    def load_and_compare(source, mol, matrix, *, tolerance=1e-6, **options):
        density = load_density(source, grid_level=2, **options)
        matrix = np.reshape(matrix, (-1, mol.nao, mol.nao)).sum(axis=0)
        hartree = np.einsum("ijkl,ij,kl", mol.intor("int2e"), matrix, matrix) / 2
        assert density.hartree == pytest.approx(hartree, abs=tolerance)
        moments = np.einsum("xij,ij", mol.intor("int1e_rr"), matrix).reshape(3, 3)
        found = density.masses * density.points.T @ density.points
        np.testing.assert_allclose(found, moments, atol=1e-2)
        return density

    return load_and_compare


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "input").write_text(text, encoding="utf-8")
        return tmp_path / "input"

    return save
