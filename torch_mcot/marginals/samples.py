"""The empirical law of weighted points."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import torch
from scipy.spatial import KDTree
from torch import Tensor

from torch_mcot._support import checks
from torch_mcot._support.precision import built_on_cpu
from torch_mcot.marginals.base import (
    Marginal,
    draw_indices,
    even_levels,
    indices_at,
    weighted_frame,
)
from torch_mcot.tables.frames import as_numbers
from torch_mcot.tables.samples import read_samples

_JITTER = 1e-2
_MOST_CATEGORIES = 64


class Samples(Marginal):
    """The law that puts `weights (P,)` on `points (P, d)`, or `(P,)` in one dimension.

    The weights are rescaled to sum to 1, and are equal by default. Both may be pandas objects, with
    nullable, boolean or categorical columns; categories that are not numbers count as 0, 1, 2, ...
    """

    @built_on_cpu
    def __init__(self, points: Any, weights: Any = None) -> None:
        points = checks.finite_tensor("points", as_numbers("points", points))
        if points.ndim not in (1, 2) or not points.numel():
            raise ValueError(f"points must have shape (P, d) or (P,), not {tuple(points.shape)}.")
        weights = checks.probabilities("weights", as_numbers("weights", weights), len(points))
        self.points = points.reshape(len(points), -1)[weights > 0]
        self.weights = weights[weights > 0]
        self.rows = (weights > 0).nonzero()[:, 0]
        self.dim = self.points.shape[1]

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], **options: Any) -> "Samples":
        """Read a text table or a `.npy` file with a point in each row, and perhaps a weight.

        The options are `columns`, `weight_column`, `decimal` and `header`, like the flags of
        `torch-mcot solve`.
        """
        return cls(*read_samples(path, **options))

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        return self.points[draw_indices(self.weights, num_samples, generator)]

    def quadrature(self, degree: int, axes: Sequence[int]) -> tuple[Tensor, Tensor]:
        return self.points[:, list(axes)], self.weights

    def mean_and_covariance(self) -> tuple[Tensor, Tensor]:
        return weighted_frame(self.points, self.weights)

    def quantile(self, levels: Tensor) -> Tensor:
        if self.dim != 1:
            return super().quantile(levels)
        points, order = self.points[:, 0].sort()
        return points[indices_at(self.weights[order], levels)]

    @functools.cached_property
    def _neighbourly_order(self) -> Tensor:
        return torch.from_numpy(KDTree(self.points.numpy(), leafsize=1).indices)

    def starting_points(self, count: int, even: bool, generator: torch.Generator | None) -> Tensor:
        if even:
            order = self._neighbourly_order
            points = self.points[
                order[indices_at(self.weights[order], even_levels(count, generator))]
            ]
        else:
            points = self.sample(count, generator)
        # Repeated draws of one point would sit on a singularity of the cost, and never part.
        noise = torch.randn(points.shape, generator=generator, dtype=torch.float64)
        return points + _JITTER * self.length_scales(points) * noise

    def rule(self, degree: int) -> tuple[Tensor, Tensor]:
        return self.points, self.weights

    def loosened(self, points: Tensor) -> Tensor:
        most = min(_MOST_CATEGORIES, len(self.points) // 2)
        discrete = torch.tensor([1 < len(column.unique()) <= most for column in self.points.T])
        generator = torch.Generator().manual_seed(0)
        noise = torch.rand(points.shape, generator=generator, dtype=torch.float64) - 0.5
        return points + noise * self.length_scales(points) * discrete

    def integrate(self, weighted_sum: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        return weighted_sum(self.points, self.weights)
