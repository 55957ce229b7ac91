"""Differentiable layers."""

from torch_mcot.nn.coupling import CouplingLoss
from torch_mcot.nn.loss import MCOTLoss
from torch_mcot.nn.moments import Moments
from torch_mcot.nn.projection import MomentProjection

__all__ = ["CouplingLoss", "MCOTLoss", "MomentProjection", "Moments"]
