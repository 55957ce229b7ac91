"""A cost that traces must agree with autograd, and any other must be left to PyTorch."""

import math

import pytest
import torch
from common import randn

import torch_mcot as mcot
from torch_mcot.costs import Cost, CustomPair
from torch_mcot.tracing import traced_cost

POSITIONS = randn(70, 4, 3)


def assert_close(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-10)


def distance(x, y):
    return (x - y).norm(dim=-1)


class Yukawa(Cost):
    def evaluate(self, positions):
        i, j = torch.triu_indices(positions.shape[1], positions.shape[1], 1)
        distances = distance(positions[:, i], positions[:, j])
        return ((-distances).exp() / (0.1 + distances)).sum(1)


class Doubled(CustomPair):
    def evaluate(self, positions):
        return 2 * super().evaluate(positions)


PAIRS = {
    "coulomb": lambda x, y: 1 / (1e-3 + distance(x, y)),
    "yukawa": lambda x, y: torch.exp(-distance(x, y)) / (distance(x, y) + 0.1),
    "lennard-jones": lambda x, y: (distance(x, y) + 0.5) ** -12 - 2 * (distance(x, y) + 0.5) ** -6,
    "inner product": lambda x, y: (x * y).sum(-1),
    "one axis": lambda x, y: x[..., 0] + y[..., 0],
}
COSTS = {
    **{name: CustomPair(function) for name, function in PAIRS.items()},
    "indices": Yukawa(),
    "changed pairs": Doubled(PAIRS["coulomb"]),
    "cdist": mcot.costs.Custom(lambda x: (1 / (1 + torch.cdist(x, x))).triu(1).sum((1, 2))),
    "broadcast": mcot.costs.Custom(lambda x: (-distance(x[:, None], x[:, :, None])).mean((1, 2))),
    "barycenter": mcot.costs.Custom(lambda x: (x - x.mean(1, keepdim=True)).square().sum((1, 2))),
    "gram": mcot.costs.Custom(lambda x: (x @ x.mT).flatten(1).logsumexp(1)),
    "built in": mcot.costs.Custom(mcot.costs.Coulomb(0.1)),
}


@pytest.mark.parametrize("name", COSTS)
def test_a_cost_agrees_with_autograd_for_any_number_of_points(name):
    cost = COSTS[name]
    traced = traced_cost(cost, POSITIONS)
    for size in (4, 2, 7):
        positions, factors = randn(67, size, 3, seed=size), randn(67)
        positions[0, 0] = positions[0, 1]
        with mcot.plain_pytorch():
            expected = cost.values_and_gradients(positions, factors)
            assert_close(traced(positions), expected[0])
        assert_close(traced.values_and_gradients(positions, factors), expected)
        found = traced.on_arrays(size, 3)(positions.numpy(), factors.numpy())
        assert_close(tuple(map(torch.from_numpy, found)), expected)


def test_one_pair_serves_any_number_of_points_without_the_function():
    cost = CustomPair(PAIRS["coulomb"])
    traced, positions, factors = traced_cost(cost, POSITIONS), randn(3, 60, 3), randn(3)
    cost.function = None
    expected = mcot.costs.Coulomb(1e-3).values_and_gradients(positions, factors)
    assert_close(traced.values_and_gradients(positions, factors), expected)


@pytest.mark.parametrize(
    "cost",
    [
        CustomPair(lambda x, y: distance(x, y) + (distance(x, y).sum(0) - 1e5).relu()),
        CustomPair(lambda x, y: distance(x, y) + (distance(x, y).sum(1, True) - 1e5).relu()),
        CustomPair(lambda x, y: distance(x, y) / x.shape[1]),
        CustomPair(lambda x, y: distance(x, y) * math.nan),
        mcot.costs.Custom(lambda x: x.sum((1, 2)) / len(x)),
        Cost(),
    ],
)
def test_a_cost_that_cannot_be_proved_is_left_alone(cost):
    assert traced_cost(cost, POSITIONS) is None


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_tracing_works_without_autograd(mode):
    cost, factors = COSTS["yukawa"], randn(70)
    expected = cost.values_and_gradients(POSITIONS, factors)
    with mode():
        traced = traced_cost(cost, POSITIONS.clone())
        assert_close(traced.values_and_gradients(POSITIONS, factors), expected)
