"""Moments, against sums written out from the definition of each basis."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from torch_mcot import bases
from torch_mcot.nn import Moments


def test_mean_and_second_moments_by_hand():
    x = torch.tensor([[1.0, 2.0], [3.0, -2.0]])
    moments = Moments(bases.MeanCovariance(2))(x, torch.tensor([3, 1]))
    torch.testing.assert_close(moments, torch.tensor([1.5, 1.0, 3.0, 0.0, 4.0]))


def test_batches_and_weights_broadcast(case):
    x, weights = case.sample(2, 1, 9), case.weights(3, 9)
    expected = (weights[..., None] * case.basis(x)).sum(-2) / weights.sum(-1, keepdim=True)
    torch.testing.assert_close(Moments(case.basis)(x, weights), expected, rtol=0, atol=1e-13)


def test_plans(case):
    x, weights = case.sample(2, 5, 3), case.weights(5)
    expected = (weights / weights.sum()) @ case.basis(x).mean(-2)
    torch.testing.assert_close(Moments(case.basis, plans=True)(x, weights), expected)


def test_first_and_second_derivatives(case):
    layer = Moments(case.basis)
    state = {name: each.detach().clone() + 0.01 for name, each in layer.state_dict().items()}

    def moments(x, weights, *tensors):
        replaced = dict(zip(state, tensors, strict=True))
        return torch.func.functional_call(layer, replaced, (x, weights))

    inputs = [t.requires_grad_() for t in (case.sample(2, 3), case.weights(3), *state.values())]
    assert gradcheck(moments, inputs)
    assert gradgradcheck(moments, inputs, fast_mode=True)


def test_weights_computed_from_the_points_are_not_counted_twice(cross):
    x = cross.sample(6).requires_grad_()
    weights = x[:, 0].softmax(0)
    (found,) = torch.autograd.grad(Moments(cross.basis)(x, weights).sum(), x, create_graph=True)
    (expected,) = torch.autograd.grad((weights @ cross.basis(x)).sum(), x)
    torch.testing.assert_close(found, expected)


def test_hessian_under_torch_func(cross):
    x = cross.sample(4)
    found = torch.func.hessian(lambda x: Moments(cross.basis)(x).square().sum())(x)
    expected = torch.func.hessian(lambda x: cross.basis(x).mean(0).square().sum())(x)
    torch.testing.assert_close(found, expected)


def test_compiles_as_one_graph(cross):
    x = cross.sample(2, 8)
    compiled = torch.compile(Moments(cross.basis), backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(compiled(x), cross.basis(x).mean(1))


def test_float32_sums_do_not_drift():
    x = torch.full((300_000, 1), 0.1)
    moments = Moments(bases.Custom(lambda points: points, 1))(x)
    assert moments.item() == x[0].item()


@pytest.mark.parametrize(
    ("x", "weights", "error", "message"),
    [
        ([[0.0, 0.0]], None, TypeError, "x must be a Tensor"),
        (torch.ones(4, 2).long(), None, TypeError, "float32 or float64"),
        (torch.ones(4, 3), None, ValueError, r"shape \(..., P, 2\)"),
        (torch.ones(2), None, ValueError, r"shape \(..., P, 2\)"),
        (torch.ones(0, 2), None, ValueError, "at least one point"),
        (torch.ones(2, 2), [1, 1], TypeError, "weights must be a Tensor"),
        (torch.ones(2, 2), torch.ones(2, device="meta"), ValueError, "weights is on meta"),
        (torch.ones(5, 4, 2), torch.ones(5), ValueError, "plans=True"),
        (torch.ones(5, 4, 2), torch.ones(3, 4), ValueError, "do not broadcast"),
        (torch.ones(2, 2), torch.tensor([1.0, -1.0]), ValueError, r"entry \[1\] is -1"),
        (torch.ones(2, 2), torch.tensor([torch.nan, 1.0]), ValueError, r"entry \[0\] is nan"),
        (torch.ones(1, 2), torch.tensor([[1.0], [0.0]]), ValueError, r"element \[1\] sum to 0"),
    ],
)
def test_bad_input_is_named(x, weights, error, message):
    with pytest.raises(error, match=message):
        Moments(bases.MeanCovariance(2))(x, weights)
