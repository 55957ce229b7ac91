"""Test functions, whose moments under the marginal are the constraints."""

from torch_mcot.bases.base import Basis
from torch_mcot.bases.custom import Custom
from torch_mcot.bases.families import HyperbolicCross, Legendre, MeanCovariance, TotalDegree
from torch_mcot.bases.multipoles import Multipoles
from torch_mcot.bases.radial import Radial

__all__ = [
    "Basis",
    "Custom",
    "HyperbolicCross",
    "Legendre",
    "MeanCovariance",
    "Multipoles",
    "Radial",
    "TotalDegree",
]
