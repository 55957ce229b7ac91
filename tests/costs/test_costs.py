import math

import numpy as np
import pytest
import torch
from common import randn
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import torch_mcot as mcot
from torch_mcot._support import dispatch
from torch_mcot.costs import Coulomb, Custom, CustomPair, Logarithmic, Riesz


def gaussian_overlap(x, y):
    return (-(x - y).square().sum(-1)).exp()


def spread(positions):
    return positions.var(1, correction=0).sum(1) * positions.shape[1] ** 2


COSTS = {
    "coulomb": (Coulomb(0.1), lambda r: 1 / (0.1 + r)),
    "bare": (Coulomb(), lambda r: 1 / r),
    "riesz": (Riesz(2.5, 0.01), lambda r: (0.01 + r) ** -2.5),
    "log": (Logarithmic(), lambda r: -np.log(r)),
    "pair": (CustomPair(gaussian_overlap), lambda r: np.exp(-(r**2))),
    "whole": (Custom(spread), lambda r: r**2),
}
every_cost = pytest.mark.parametrize(("cost", "profile"), COSTS.values(), ids=COSTS)


@every_cost
@given(
    count=st.integers(1, 20),
    size=st.integers(2, 9),
    dim=st.sampled_from([1, 3, 5]),
    scale=st.sampled_from([1e-8, 1, 1e8]),
)
def test_both_paths_count_each_pair_once(cost, profile, count, size, dim, scale):
    x, factors = scale * randn(count, size, dim), randn(count)
    expected = [profile(pdist(each)).sum() for each in x.numpy()]
    values, gradients = cost.values_and_gradients(x, factors)
    with mcot.plain_pytorch():
        plain = cost.values_and_gradients(x, factors)
    for each in values, plain[0], cost(x):
        np.testing.assert_allclose(each, expected, rtol=1e-12)
    np.testing.assert_allclose(gradients, plain[1], atol=1e-12 * float(plain[1].abs().max()))


@every_cost
@pytest.mark.parametrize("chunk", [20, 2**20])
def test_first_and_second_derivatives_match_finite_differences(cost, profile, chunk, monkeypatch):
    monkeypatch.setattr(dispatch, "CHUNK", chunk)
    x = randn(2, 1, 3, 3).requires_grad_()
    assert torch.autograd.gradcheck(cost, x, check_forward_ad=chunk > 20)
    assert torch.autograd.gradgradcheck(cost, x)
    expected = torch.autograd.grad(cost(x).sum(), x)[0]
    torch.testing.assert_close(torch.func.grad(lambda y: cost(y).sum())(x), expected)


@pytest.mark.parametrize("cost", [Coulomb(0.5), Coulomb(), Riesz(1.0), Logarithmic()])
def test_coincident_points_exert_no_force(cost):
    x, one = torch.tensor([[[0.0], [0.0], [2.0]]]).double(), torch.ones(1).double()
    value, gradient = cost.values_and_gradients(x, one)
    with mcot.plain_pytorch():
        torch.testing.assert_close(cost.values_and_gradients(x, one), (value, gradient))
    assert value == pytest.approx(2.8 if cost.eps else math.inf)
    torch.testing.assert_close(gradient[0, 0], cost.values_and_gradients(x[:, 1:], one)[1][0, 0])


@pytest.mark.parametrize("eps", [1e-70, 1e-90])
def test_the_smallest_eps_keeps_coincident_points_finite(eps):
    x, one = torch.tensor([[[0.0], [0.0], [2.0]]]).double(), torch.ones(1).double()
    value, gradient = Coulomb(eps).values_and_gradients(x, one)
    assert value == pytest.approx(1 / eps, rel=1e-12)
    assert gradient.flatten().tolist() == pytest.approx([0.25, 0.25, -0.5])


@pytest.mark.parametrize("name", ["coulomb", "bare", "riesz", "log"])
def test_nan_is_not_hidden(name):
    assert COSTS[name][0](torch.tensor([[0.0], [math.nan]]).double()).isnan()


def test_parameters_receive_gradients():
    x = randn(3, 4, 2)
    exponent, eps = torch.tensor([1.5, 0.2], dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(lambda s, e: Riesz(s, e)(x), (exponent, eps))
    assert len(list(Coulomb(torch.nn.Parameter(torch.tensor(0.1))).parameters())) == 1


def test_float32_in_float32_out():
    x = randn(5, 4, 3)
    torch.testing.assert_close(Coulomb(0.1)(x.float()), Coulomb(0.1)(x).float())


def test_the_plain_path_keeps_no_pair_tensors_for_the_backward_pass():
    x, saved = randn(200, 100, 3).requires_grad_(), []
    hooks = torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t)
    with mcot.plain_pytorch(), hooks:
        Coulomb(0.1)(x)
    assert sum(tensor.numel() for tensor in saved) <= 2 * x.numel()


def test_bad_costs_are_refused():
    with pytest.raises(ValueError, match="eps must be finite and not negative"):
        Coulomb(-1)
    with pytest.raises(ValueError, match="exponent must be positive"):
        Riesz(0)
    with pytest.raises(ValueError, match=r"must return shape \(2, 3\)"):
        CustomPair(lambda x, y: x - y)(randn(2, 3, 1))
