"""Minus a cost keeps its values, its gradients and its structure."""

import numpy as np
import pytest
import torch

import torch_mcot as mcot
from torch_mcot.costs import Barycenter, Coulomb, Custom, CustomPair, Graph
from torch_mcot.costs.kinks import kink_scales
from torch_mcot.costs.negation import negated
from torch_mcot.tracing import traced_cost

TRIANGLE = [(0, 1), (1, 2), (2, 0)]
COSTS = {
    "barycenter": Barycenter([1, 2, 3]),
    "coulomb": Coulomb(0.1),
    "graph": Graph(TRIANGLE, weights=[1, -2, 3]),
    "trained graph": Graph(TRIANGLE, weights=torch.nn.Parameter(torch.tensor([1.0, -2, 3]))),
    "pairs": CustomPair(lambda x, y: (x - y).abs().sum(-1)),
    "custom": Custom(lambda x: x.sum((1, 2)).relu()),
}
POINTS = torch.randn(7, 3, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("cost", COSTS.values(), ids=COSTS)
def test_values_and_gradients_change_sign(cost):
    minus = negated(cost)
    factors = torch.arange(7.0, dtype=torch.float64)
    values, gradients = cost.values_and_gradients(POINTS, factors)
    on_arrays = minus.on_arrays(3, 2)(POINTS.numpy(), factors.numpy())
    for found in minus.values_and_gradients(POINTS, factors), on_arrays:
        np.testing.assert_allclose(found[0], -values, atol=1e-13)
        np.testing.assert_allclose(found[1], -gradients, atol=1e-13)
    torch.testing.assert_close(minus(POINTS), -values)
    torch.testing.assert_close(negated(minus)(POINTS), values)
    assert minus.needs_autograd() == cost.needs_autograd()


@pytest.mark.parametrize("name", ["pairs", "custom"])
def test_a_users_cost_keeps_its_kinks_and_its_trace(name):
    minus = negated(COSTS[name])
    assert kink_scales(minus, POINTS) == kink_scales(COSTS[name], POINTS) != []
    assert traced_cost(minus, POINTS) is not None


@pytest.mark.parametrize("cost", COSTS.values(), ids=COSTS)
def test_couple_proves_the_same_optimum_as_for_a_plain_function(cost):
    clouds = list(POINTS.transpose(0, 1))
    structured = mcot.couple(clouds, negated(cost))
    plain = mcot.couple(clouds, lambda x: -cost(x))
    assert structured.certified and structured.cost == pytest.approx(plain.cost, abs=1e-9)


def test_solve_finds_the_largest_spread():
    law = mcot.marginals.Gaussian(0.0)
    problem = mcot.Problem(law, 3, mcot.bases.MeanCovariance(law), negated(Barycenter()))
    assert mcot.solve(problem, 20).cost == pytest.approx(-1, abs=1e-6)
