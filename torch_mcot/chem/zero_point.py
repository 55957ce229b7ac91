"""The zero-point term `W'_inf`: the electrons' vibration about their strictly correlated places."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mcot._support.dispatch import chunks
from torch_mcot.solvers.result import Result

_ALONG_THE_SET = 3  # The optimal configurations are a family of three parameters.
_FIRST_ORDER = 0.3
_STEP = 1e-5  # Of the distance to the nearest other electron.


@dataclass(frozen=True)
class ZeroPoint:
    """`W'_inf`, and an estimate of its `error`."""

    value: float
    error: float

    @classmethod
    def of(cls, ladder: Sequence[Result], share: float) -> "ZeroPoint":
        """From the solves of a `ladder`, whose `W_inf` has the relative error `share`.

        The potential's curvature errs at first order where the energy errs at second, and two
        rungs can agree by chance. So the root of `share` adds to what the last rungs differ by.
        """
        if not ladder:
            return cls(0.0, 0.0)
        values = [zero_point(each) for each in ladder[-3:]]
        spread = max((abs(values[-1] - each) for each in values[:-1]), default=math.inf)
        allowance = _FIRST_ORDER * math.sqrt(share) * values[-1]
        # Very fine functions can ripple between the particles, at no cost to the energy.
        steps = [abs(after - before) for before, after in itertools.pairwise(values)]
        has_ripples = len(steps) == 2 and steps[1] > steps[0] + 2 * allowance
        return cls(values[-2 if has_ripples else -1], spread + allowance)


def zero_point(result: Result) -> float:
    """A quarter of the mean sum of the frequencies (Gori-Giorgi, Vignale and Seidl, 2009)."""
    positions, total = result.positions.cpu(), 0.0
    for rows in chunks(len(positions), 9 * positions.shape[1] ** 2):
        squares = torch.linalg.eigvalsh(_hessians(result, positions[rows]))[:, _ALONG_THE_SET:]
        total += float(result.weights.cpu()[rows] @ squares.clamp_min(0).sqrt().sum(1))
    return total / 4


def _hessians(result: Result, positions: Tensor) -> Tensor:
    """Of the repulsion less the potential of each electron, shape `(K, 3 M, 3 M)`."""
    assert result.basis is not None
    count, size, _ = positions.shape
    eye, offsets = torch.eye(3).to(positions), positions[:, :, None] - positions[:, None]
    distances = offsets.norm(dim=3) + torch.diag(positions.new_full((size,), math.inf))
    inverse = distances.reciprocal()[..., None, None]
    blocks = eye * inverse**3 - 3 * offsets[..., None] * offsets[..., None, :] * inverse**5
    points, steps = positions.flatten(0, 1), _STEP * distances.amin(2).view(-1, 1)
    moved = torch.cat([points + steps * axis for axis in (*eye, *-eye)])
    slopes = result.basis.potential(moved, result.multipliers.cpu() / size)[1].view(2, 3, -1, 3)
    own = ((slopes[0] - slopes[1]) / (2 * steps)).transpose(0, 1).view(count, size, 3, 3)
    diagonal = -blocks.sum(2) - (own + own.mT) / 2
    blocks.diagonal(0, 1, 2).copy_(diagonal.permute(0, 2, 3, 1))
    return blocks.transpose(2, 3).reshape(count, 3 * size, 3 * size)
