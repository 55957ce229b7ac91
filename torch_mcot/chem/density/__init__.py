"""An electron density on a grid: its points, its count and its Hartree energy."""

from torch_mcot.chem.density.cloud import Density

__all__ = ["Density"]
