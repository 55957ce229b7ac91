"""Differentiable layers."""

from torch_mcot.nn.moments import Moments
from torch_mcot.nn.projection import MomentProjection

__all__ = ["MomentProjection", "Moments"]
