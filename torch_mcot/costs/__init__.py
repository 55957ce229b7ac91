"""Costs of a configuration of M points."""

from torch_mcot.costs.base import Cost
from torch_mcot.costs.custom import Custom, CustomPair
from torch_mcot.costs.pairs import Coulomb, Logarithmic, Riesz
from torch_mcot.costs.slots import Barycenter, Graph

__all__ = [
    "Barycenter",
    "Cost",
    "Coulomb",
    "Custom",
    "CustomPair",
    "Graph",
    "Logarithmic",
    "Riesz",
]
