"""A small problem for every exported basis."""

from typing import NamedTuple

import torch

from torch_mcot import bases, marginals

LINE = marginals.Gaussian(0.3, 0.8)
PLANE = marginals.Gaussian([0.3, -0.2], [[1.0, 0.3], [0.3, 0.6]])
SPACE = marginals.preset("gaussian-3d")


class Waves(torch.nn.Module):
    """Test functions with parameters of their own."""

    def __init__(self):
        super().__init__()
        self.frequency = torch.nn.Parameter(torch.tensor([0.9, 1.2], dtype=torch.float64))

    def forward(self, points):
        return torch.cat([points, points.square(), (self.frequency * points).sin()], dim=1)


BUILDERS = {
    "Custom": lambda: (bases.Custom(Waves(), 2), PLANE),
    "HyperbolicCross": lambda: (bases.HyperbolicCross(PLANE, 4), PLANE),
    "Legendre": lambda: (bases.Legendre(4), marginals.preset("uniform-1d")),
    "MeanCovariance": lambda: (bases.MeanCovariance(PLANE), PLANE),
    "Multipoles": lambda: (bases.Multipoles([[0, 0, 0]] * 2, [1.5, 2], [0, 1], [1, 0]), SPACE),
    "Radial": lambda: (bases.Radial(PLANE, 6), PLANE),
    "Radial-1d": lambda: (bases.Radial(LINE, 4), LINE),
    "TotalDegree": lambda: (bases.TotalDegree(PLANE, 3), PLANE),
}


class Case(NamedTuple):
    basis: bases.Basis
    marginal: marginals.Marginal

    def sample(self, *shape, seed=0):
        size = torch.Size(shape).numel()
        points = self.marginal.sample(size, torch.Generator().manual_seed(seed))
        return points.reshape(*shape, self.basis.dim)

    def target(self, *batch):
        return self.basis(self.sample(*batch, 500, seed=99)).mean(-2).detach()

    def weights(self, *shape):
        generator = torch.Generator().manual_seed(7)
        return 1 + torch.rand(shape, generator=generator, dtype=torch.float64)
