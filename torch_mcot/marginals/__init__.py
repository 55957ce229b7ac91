"""Probability laws on R^d, with sampling and exact moments."""

from torch_mcot.marginals.base import Marginal
from torch_mcot.marginals.density import Density, Density1D
from torch_mcot.marginals.gaussian import Gaussian, GaussianMixture
from torch_mcot.marginals.presets import PRESETS, preset
from torch_mcot.marginals.samples import Samples
from torch_mcot.marginals.uniform import UniformBall, UniformBox

__all__ = [
    "PRESETS",
    "Density",
    "Density1D",
    "Gaussian",
    "GaussianMixture",
    "Marginal",
    "Samples",
    "UniformBall",
    "UniformBox",
    "preset",
]
