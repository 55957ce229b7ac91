"""Differentiable layers."""

from torch_mcot.nn.loss import MCOTLoss
from torch_mcot.nn.moments import Moments
from torch_mcot.nn.projection import MomentProjection

__all__ = ["MCOTLoss", "MomentProjection", "Moments"]
