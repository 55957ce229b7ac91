"""A law, shifted and stretched along its axes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_mcot.marginals.base import Marginal


class Image(Marginal):
    """`law`, moved to have the mean `center (d,)` and the standard deviations `scale (d,)`."""

    def __init__(self, law: Marginal, center: Tensor, scale: Tensor) -> None:
        own_center, own_scale = law.center_and_scale()
        self.dim = law.dim
        self.highest_moment = law.highest_moment
        self._law = law
        self._stretch = scale / own_scale
        self._shift = center - self._stretch * own_center

    def _map(self, points: Tensor) -> Tensor:
        return self._shift + self._stretch * points

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        return self._map(self._law.sample(num_samples, generator))

    def starting_points(self, count: int, even: bool, generator: torch.Generator | None) -> Tensor:
        return self._map(self._law.starting_points(count, even, generator))

    def quadrature(self, degree: int, axes: Sequence[int]) -> tuple[Tensor, Tensor]:
        points, weights = self._law.quadrature(degree, axes)
        return self._shift[list(axes)] + self._stretch[list(axes)] * points, weights

    def rule_for_functions(self, degree: int) -> tuple[Tensor, Tensor]:
        points, weights = self._law.rule_for_functions(degree)
        return self._map(points), weights

    def quantile(self, levels: Tensor) -> Tensor:
        return self._shift[0] + self._stretch[0] * self._law.quantile(levels)
