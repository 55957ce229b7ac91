"""The default confining function."""

import numpy as np
from torch import Tensor

from torch_mcot._dispatch import as_array, as_tensor, fits_kernels, launch
from torch_mcot.bases.base import Basis
from torch_mcot.kernels import radial


class RadialPower(Basis):
    """The one function `|(x - center) / scale| ** (2 * half_power)`."""

    center: Tensor
    scale: Tensor

    def __init__(self, center: Tensor, scale: Tensor, half_power: int) -> None:
        super().__init__(len(center), 1)
        self.half_power = half_power
        self.growth = 2 * half_power
        self.register_buffer("center", center)
        self.register_buffer("scale", scale)

    def forward(self, points: Tensor) -> Tensor:
        u = (points - self.center.to(points)) / self.scale.to(points)
        return u.square().sum(-1, keepdim=True) ** self.half_power

    def _fused(self, points: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = np.empty(len(points)), np.empty(points.shape)
        tables = (as_array(self.center), as_array(self.scale), self.half_power)
        arguments = (*tables, as_array(points, (len(points), self.dim)), values, gradients)
        launch(radial.values_and_gradients, arguments, len(points), 3)
        return as_tensor(values, points), as_tensor(gradients, points)

    def moments(self, points: Tensor, weights: Tensor) -> Tensor:
        if not fits_kernels(points):
            return super().moments(points, weights)
        return (weights @ self._fused(points)[0])[None]

    def potential(self, points: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        if not fits_kernels(points):
            return super().potential(points, coefficients)
        values, gradients = self._fused(points)
        return values * coefficients, gradients * coefficients

    def jacobian(self, points: Tensor, factors: Tensor) -> Tensor:
        return (self.potential(points, points.new_ones(1))[1] * factors).T[None]
