"""Users' functions of two points, and costs in many dimensions."""

import pytest
import torch
import torch.nn.functional as F
from common import general_problem, randn
from hypothesis import given
from hypothesis import strategies as st

import torch_mcot as mcot
from torch_mcot.costs import Barycenter, Coulomb, CustomPair, Graph
from torch_mcot.kernels import pairs
from torch_mcot.kernels.slots import squares

WRONG = {
    "cosine": lambda a, b: 1 - F.cosine_similarity(a, b),
    "normalize": lambda a, b: 1 - (F.normalize(a) * F.normalize(b)).sum(-1),
    "axis 0": lambda a, b: (a - b).square().sum(0),
    "axis 1": lambda a, b: (a - b).square().sum(1),
    "softmax": lambda a, b: (a.softmax(1) - b.softmax(1)).square().sum(-1),
}


def chain(size, function=None):
    return Graph([(i, i + 1) for i in range(size - 1)], function)


@pytest.mark.parametrize("name", WRONG)
@given(st.integers(2, 4), st.integers(2, 4), st.integers(2, 3))
def test_the_wrong_axis_is_caught_at_any_size(name, count, size, dim):
    for cost in chain(size, WRONG[name]), CustomPair(WRONG[name]):
        with pytest.raises(ValueError, match="last axis"):
            cost(randn(count, size, dim))


def test_the_wrong_axis_is_caught_between_slots_in_solve_and_in_couple():
    with pytest.raises(ValueError, match="last axis"):
        chain(2, WRONG["axis 0"]).between(randn(3, 3), randn(3, 3, seed=1))
    clouds = list(randn(3, 12, 2))
    with pytest.raises(ValueError, match="last axis"):
        mcot.couple(clouds, chain(3, WRONG["cosine"]))
    with pytest.raises(ValueError, match="last axis"):
        mcot.solve(general_problem(clouds, 2, chain(3, WRONG["cosine"])), 20)


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: (a - b).norm(dim=2),
        lambda a, b: (a - b).norm(dim=-1) * torch.tensor([1.0, 2.0]),
        lambda a, b: (a - b).norm(dim=-1) + torch.rand(a.shape[:-1]),
        lambda a, b: (a - b).norm(dim=-1).where(a[..., 0] > 0, torch.inf),
        lambda a, b: ((a - b).float() @ torch.ones(2, 2)).square().sum(-1).double(),
    ],
)
def test_a_function_of_each_pair_alone_passes_and_is_tested_once(function):
    calls = []
    cost = chain(3, lambda a, b: calls.append(None) or function(a, b))
    cost(randn(2, 3, 2))
    calls.clear()
    assert cost(randn(5, 3, 2)).shape == (5,) and len(calls) == 1


def test_all_dimensions_above_three_share_one_compilation():
    kernels = pairs.values_and_gradients, squares.about_the_mean, squares.along_edges
    counts = []
    for dim in 4, 5, 1001, 20_000:
        x, factors = randn(9, 3, dim), randn(9)
        for cost in Coulomb(0.1), Barycenter(), chain(3):
            found = cost.values_and_gradients(x, factors)
            with mcot.plain_pytorch():
                torch.testing.assert_close(found, cost.values_and_gradients(x, factors))
        counts.append([len(each.compiled.signatures) for each in kernels])
    assert counts == counts[:1] * 4
