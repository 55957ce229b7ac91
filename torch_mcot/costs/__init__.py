"""Symmetric costs of a configuration of M points."""

from torch_mcot.costs.base import Cost
from torch_mcot.costs.custom import Custom, CustomPair
from torch_mcot.costs.pairs import Coulomb, Logarithmic, Riesz

__all__ = ["Cost", "Coulomb", "Custom", "CustomPair", "Logarithmic", "Riesz"]
