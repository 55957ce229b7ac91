"""Laws with gaps, tight clusters or very unequal axes."""

import math

import pytest
import torch
from common import moment_error, randn

import torch_mcot as mcot


def test_a_density_in_two_pieces():
    law = mcot.marginals.Density1D(lambda x: (x.abs() > 0.5).double(), -1, 1)
    cost = mcot.costs.Coulomb(0.1)
    result = mcot.solve(mcot.Problem(law, 3, mcot.bases.HyperbolicCross(law, 12), cost), 200)
    exact = mcot.exact.cost(law, 3, cost)
    assert 0.97 * exact < result.cost < exact


def clusters():
    centers = torch.tensor([[0.0, 0], [10, 0], [0, 7]]).repeat_interleave(100, 0)
    return mcot.marginals.Samples(centers + 0.3 * randn(300, 2))


@pytest.mark.parametrize("weights", ["fixed", "squared"])
def test_clustered_samples_keep_one_point_in_each_cluster(weights):
    law, cost = clusters(), mcot.costs.Coulomb(0.1)
    problem = mcot.Problem(law, 3, mcot.bases.TotalDegree(law, 4), cost)
    result = mcot.solve(problem, 150, weights=weights)
    at_centers = sum(1 / (0.1 + distance) for distance in (10, 7, math.hypot(10, 7)))
    assert result.cost == pytest.approx(at_centers, rel=0.01)
    assert moment_error(problem, result) < 1e-10


@pytest.mark.parametrize("weights", ["fixed", "squared"])
def test_axes_of_very_unequal_length(weights):
    variances = torch.tensor([100, 1, 1e-4], dtype=torch.float64)
    law = mcot.marginals.Gaussian([0, 0, 0], variances.diag())
    problem = mcot.Problem(law, 2, mcot.bases.MeanCovariance(law), mcot.costs.Coulomb(0.1))
    # By convexity two points do best opposite each other, always equally far apart.
    expected = 1 / (0.1 + 2 * math.sqrt(variances.sum()))
    assert mcot.solve(problem, 60, weights=weights).cost == pytest.approx(expected, rel=1e-4)
