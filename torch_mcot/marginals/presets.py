"""The seven laws of Alfonsi, Coyaud and Ehrlacher."""

import math
from collections.abc import Callable

import torch

from torch_mcot._support import checks, choices
from torch_mcot._support.precision import built_on_cpu
from torch_mcot.marginals.base import Marginal
from torch_mcot.marginals.density import Density1D
from torch_mcot.marginals.gaussian import Gaussian, GaussianMixture
from torch_mcot.marginals.uniform import UniformBall, UniformBox

_TILTED = [[1, 0.5, 0.75], [0.5, 2, 1.5], [0.75, 1.5, 3]]
_OTHER = [[1, 0.8, 0.22], [0.8, 2, 1.8], [0.22, 1.8, 3]]


def _wave(amplitude: float, frequency: float, level: float) -> Marginal:
    return Density1D(
        lambda x: amplitude * math.pi * torch.cos(frequency * math.pi * x) + level, -1, 1
    )


_LAWS: dict[str, Callable[[], Marginal]] = {
    "uniform-1d": lambda: UniformBox(-1, 1),
    "cosine-1d": lambda: _wave(0.1, 2.5, 0.46),
    "ripple-1d": lambda: _wave(0.13, 6.5, 0.48),
    "gaussian-3d": lambda: Gaussian([0, 0, 0]),
    "two-gaussians-3d": lambda: GaussianMixture([[0, 0, 0], [2, 2, 2]], [_TILTED, _OTHER], [2, 1]),
    "chain-3d": lambda: GaussianMixture(
        [[4 * i, 0, 0] for i in range(6)], _TILTED, [1, 2, 2, 2, 2, 1]
    ),
    "ball-3d": lambda: UniformBall([0, 0, 0]),
}

PRESETS = choices.PRESETS
"""The names that `preset` accepts."""


@built_on_cpu
def preset(name: str) -> Marginal:
    """One of the paper's laws, by its name in `PRESETS`."""
    return _LAWS[checks.one_of("The preset", name, PRESETS)]()


def default_eps(marginal: Marginal) -> float:
    """The paper's regularisation of the Coulomb cost."""
    return 0.1 if marginal.dim == 1 else 1e-3
