import copy
import pickle

import numpy as np
import pytest
import torch
from common import randn
from hypothesis import given
from hypothesis import strategies as st

import torch_mcot as mcot
from torch_mcot._support import dispatch
from torch_mcot.costs import Barycenter, Graph
from torch_mcot.tracing import traced_cost

EDGES, WEIGHTS = [(0, 1), (3, 1), (1, 0), (2, 2)], [1.0, -2.0, 0.5, 3.0]


def variance(x, weights):
    """As half the mean squared distance between two of the points."""
    shares = np.array(weights) / np.sum(weights)
    return shares @ ((x[:, None] - x[None]) ** 2).sum(-1) @ shares / 2


def along_edges(x, function):
    return sum(w * function(x[i], x[j]) for (i, j), w in zip(EDGES, WEIGHTS, strict=True))


def lopsided(x, y):
    return (x * x * y).sum(-1)


COSTS = {
    "equal": (Barycenter(), lambda x: variance(x, [1] * 4)),
    "weighted": (Barycenter([1, 0, 2, 5]), lambda x: variance(x, [1, 0, 2, 5])),
    "graph": (
        Graph(EDGES, weights=WEIGHTS),
        lambda x: along_edges(x, lambda a, b: ((a - b) ** 2).sum()),
    ),
    "function": (Graph(EDGES, lopsided, WEIGHTS), lambda x: along_edges(x, lopsided)),
}
every_cost = pytest.mark.parametrize(("cost", "formula"), COSTS.values(), ids=COSTS)


@every_cost
@given(count=st.integers(1, 20), dim=st.sampled_from([1, 3]), shift=st.sampled_from([0, 1e9]))
def test_every_path_gives_the_formula(cost, formula, count, dim, shift):
    x, factors = shift + randn(count, 4, dim), randn(count)
    with mcot.plain_pytorch():
        plain = cost.values_and_gradients(x, factors)
    arrays = cost.on_arrays(4, dim)(x.numpy(), factors.numpy())
    for values, gradients in plain, arrays, cost.values_and_gradients(x, factors):
        np.testing.assert_allclose(values, [formula(each) for each in x.numpy()], rtol=1e-11)
        np.testing.assert_allclose(gradients, plain[1], atol=1e-12 * float(plain[1].abs().max()))
    torch.testing.assert_close(pickle.loads(pickle.dumps(copy.deepcopy(cost)))(x), plain[0])


@every_cost
def test_derivatives_match_finite_differences(cost, formula):
    x = randn(2, 4, 3).requires_grad_()
    assert torch.autograd.gradcheck(cost, x, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(cost, x)


@pytest.mark.parametrize("make", [Barycenter, lambda weights: Graph(EDGES, weights=weights)])
def test_weights_receive_gradients(make):
    x, weights = randn(3, 4, 3), randn(4).exp().requires_grad_()
    assert torch.autograd.gradcheck(lambda w, y: make(w)(y), (weights, x.requires_grad_()))
    cost = make(torch.nn.Parameter(weights.detach().bfloat16()))
    assert len(list(cost.parameters())) == 1
    found = cost.values_and_gradients(x.detach(), torch.ones(3).double())[0]
    torch.testing.assert_close(found, cost(x))


@pytest.mark.parametrize(("kind", "arguments"), [(Barycenter, ()), (Graph, (EDGES,))])
def test_an_override_is_obeyed(kind, arguments):
    class Doubled(kind):
        def evaluate(self, positions):
            return 2 * super().evaluate(positions)

    plain, hooked = kind(*arguments), kind(*arguments)
    hooked.register_forward_hook(lambda module, inputs, output: 2 * output)
    x, factors = randn(5, 4, 3).numpy(), np.ones(5)
    assert not plain.needs_autograd()
    for cost in Doubled(*arguments), hooked:
        assert cost.needs_autograd()
        found, single = (each.on_arrays(4, 3)(x, factors) for each in (cost, plain))
        np.testing.assert_allclose(found[0], 2 * single[0])
        np.testing.assert_allclose(found[1], 2 * single[1])


def test_a_graph_with_a_function_is_traced():
    cost, x, factors = COSTS["function"][0], randn(70, 4, 3), randn(70)
    found = traced_cost(cost, x).values_and_gradients(x, factors)
    torch.testing.assert_close(found, cost.values_and_gradients(x, factors))


def test_chunks_shrink_only_linearly_with_the_slots(monkeypatch):
    monkeypatch.setattr(dispatch, "CHUNK", 1000)
    for cost in Barycenter(), Graph([(m, m + 1) for m in range(99)]):
        assert len(cost._pieces(randn(50, 100, 1))) == 5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Barycenter([1, 2]), "2 weights, but there are 3 slots"),
        (lambda: Barycenter([1, -2, 1]), "must not be negative"),
        (lambda: Barycenter([0, 0, 0]), "all zero"),
        (lambda: Barycenter(1.0), r"shape \(M,\)"),
        (lambda: Graph([(0, 1), (3, 1)]), r"\(3, 1\) names slot 3, but there are only 3"),
        (lambda: Graph([(0, 3)], lopsided), r"\(0, 3\) names slot 3"),
        (lambda: Graph([(0, -1)]), "negative slot"),
        (lambda: Graph([]), "pairs of slots"),
        (lambda: Graph([(0, 1.5)]), "whole numbers"),
        (lambda: Graph([(0, 1)], weights=[1, 2]), "one for each edge"),
        (lambda: Graph([(0, 1)], [1.0]), "must be callable"),
        (lambda: Graph([(0, 1)], lambda x, y: x - y), "must return shape"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()(randn(2, 3, 1))
