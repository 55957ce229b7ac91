"""The test functions of a lower end: radial ones for the bulk, and polynomials for the tails."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from torch_mcot import bases
from torch_mcot.bases import Basis
from torch_mcot.marginals import Marginal

# Up to this dimension all products of two coordinates are test functions, and beyond it only the
# squares. The products would take the place of more radial functions than they are worth.
MOST_AXES_FOR_PRODUCTS = 16


def tail_polynomials(law: Marginal) -> Basis | None:
    """Polynomials of degree up to 2 with exact and finite norms under `law`, if there are any.

    Bounded functions cannot follow a potential that grows, as that of a squared distance does.
    With these, the barycenter of Gaussians is exact.
    """
    degree = int(min(law.highest_moment, 4) // 2)
    if not degree or not law.has_exact_rules:
        return None
    family = bases.TotalDegree if law.dim <= MOST_AXES_FOR_PRODUCTS else bases.HyperbolicCross
    return family(law, degree)


class _JoinedOnArrays(NamedTuple):
    """The `on_arrays` of each part, and where each one's functions end."""

    parts: Sequence[Any]
    ends: np.ndarray

    def moments(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.concatenate([part.moments(points, weights) for part in self.parts])

    def potential(
        self, points: np.ndarray, coefficients: np.ndarray, squared: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        pieces = zip(self.parts, np.split(coefficients, self.ends[:-1]), strict=True)
        values, gradients = zip(*(p.potential(points, c, squared) for p, c in pieces), strict=True)
        return sum(values[1:], values[0]), sum(gradients[1:], gradients[0])


class Joined(Basis):
    """The functions of several bases, one after another. Each part keeps its own kernels."""

    def __init__(self, parts: Sequence[Basis]) -> None:
        self.sizes = [part.num_functions for part in parts]
        super().__init__(parts[0].dim, sum(self.sizes))
        self.parts = cast(Sequence[Basis], nn.ModuleList(parts))

    def forward(self, points: Tensor) -> Tensor:
        return torch.cat([part(points) for part in self.parts], dim=-1)

    def values(self, points: Tensor) -> Tensor:
        return torch.cat([part.values(points) for part in self.parts], dim=1)

    def moments(self, points: Tensor, weights: Tensor) -> Tensor:
        return torch.cat([part.moments(points, weights) for part in self.parts])

    def potential(
        self, points: Tensor, coefficients: Tensor, squared: bool = False
    ) -> tuple[Tensor, Tensor]:
        pieces = zip(self.parts, coefficients.split(self.sizes), strict=True)
        values, gradients = zip(*(p.potential(points, c, squared) for p, c in pieces), strict=True)
        return sum(values[1:], values[0]), sum(gradients[1:], gradients[0])

    def on_arrays(self) -> _JoinedOnArrays | None:
        parts = [part.on_arrays() for part in self.parts]
        return None if None in parts else _JoinedOnArrays(parts, np.cumsum(self.sizes))

    def jacobian(self, points: Tensor, factors: Tensor) -> Tensor:
        return torch.cat([part.jacobian(points, factors) for part in self.parts])

    def hessians(self, points: Tensor, coefficients: Tensor) -> Tensor:
        pieces = zip(self.parts, coefficients.split(self.sizes), strict=True)
        return torch.stack([part.hessians(points, c) for part, c in pieces]).sum(0)

    def length_scales(self, points: Tensor) -> Tensor | None:
        return self.parts[0].length_scales(points)

    def statistics(self, marginal: Marginal) -> tuple[Tensor, Tensor]:
        means, norms = zip(*(part.statistics(marginal) for part in self.parts), strict=True)
        return torch.cat(means), torch.cat(norms)
