"""Electron densities in, strictly correlated energies and potentials out."""

from torch_mcot.chem.calculation import sce
from torch_mcot.chem.density.cloud import Density
from torch_mcot.chem.energy import SCE

__all__ = ["SCE", "Density", "sce"]
