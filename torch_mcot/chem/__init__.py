"""Electron densities in; strictly correlated energies, potentials and correlation energies out."""

from torch_mcot.chem.calculation import sce
from torch_mcot.chem.density.cloud import Density
from torch_mcot.chem.energy import SCE
from torch_mcot.chem.interpolation.interpolate import Interpolation, interpolate

__all__ = ["SCE", "Density", "Interpolation", "interpolate", "sce"]
