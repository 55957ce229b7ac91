"""Derivatives of the layers, against finite differences."""

import pytest
import torch
from torch.autograd import gradcheck

from torch_mcot import bases
from torch_mcot.nn import MomentProjection, Moments


def test_gradcheck_away_from_the_manifold(case):
    size = case.basis.num_functions + 1
    layer, x = MomentProjection(case.basis), 1.5 * case.sample(size) + 0.4
    inputs = [each.requires_grad_() for each in (x, case.target(), case.weights(size))]
    assert (layer(*inputs) - x).abs().max() > 0.3
    # Second derivatives by autograd are slow, so those bases are checked along random directions.
    slow = type(case.basis).hessians is bases.Basis.hessians
    assert gradcheck(layer, inputs, atol=1e-6, rtol=1e-5, fast_mode=slow)


def test_gradcheck_of_a_batch_of_plans(cross):
    inputs = (1.5 * cross.sample(2, 6, 3), cross.target(), cross.weights(2, 6))
    layer = MomentProjection(cross.basis, plans=True)
    assert gradcheck(layer, [each.requires_grad_() for each in inputs], fast_mode=True)


def test_gradcheck_with_a_point_of_negative_curvature():
    layer = MomentProjection(bases.Custom(lambda p: p**4, 1))
    x = torch.tensor([[1.0], [0.5], [-0.2]], dtype=torch.float64, requires_grad=True)
    target = torch.tensor([27.0], dtype=torch.float64, requires_grad=True)
    y = layer(x, target)
    assert 1 - 3 * (y[0] - x[0]) / y[0] < 0
    assert gradcheck(layer, (x, target))


def test_gradcheck_by_the_tensors_of_the_basis(case):
    layer, arguments = MomentProjection(case.basis), (1.5 * case.sample(2, 12), case.target())
    state = {name: each.detach() + 0.01 for name, each in layer.state_dict().items()}

    def project(*tensors):
        return torch.func.functional_call(layer, dict(zip(state, tensors, strict=True)), arguments)

    assert gradcheck(project, [each.requires_grad_() for each in state.values()], fast_mode=True)


@pytest.fixture(params=["moments", "projection"])
def apply(request):
    """Either layer, on a basis of two functions in one dimension."""
    x = torch.linspace(-0.5, 1.5, 6, dtype=torch.float64)[:, None]

    def call(function):
        basis = bases.Custom(function, 1)
        if request.param == "moments":
            return Moments(basis)(x)
        return MomentProjection(basis)(x, torch.tensor([0.2, 0.3]))

    return call


def wave(frequency):
    return lambda points: torch.cat([points, (frequency * points).sin()], dim=1)


def test_gradients_reach_a_closure(apply):
    def function(parameter):
        return apply(wave(parameter.exp())).sin().sum()

    parameters = torch.tensor([0.1, 0.3], dtype=torch.float64, requires_grad=True)
    assert gradcheck(function, parameters[0])
    (expected,) = torch.autograd.grad(sum(map(function, parameters)), parameters)
    assert expected.abs().min() > 1e-3
    torch.testing.assert_close(torch.vmap(torch.func.grad(function))(parameters), expected)


def test_a_closure_that_was_rebound_raises(apply):
    frequency = torch.tensor(1.1, dtype=torch.float64, requires_grad=True)
    output = apply(lambda points: wave(frequency)(points))
    frequency = 2 * frequency
    with pytest.raises(RuntimeError, match="no longer reads"):
        output.sum().backward()


def test_a_closure_hidden_from_the_layer_raises(apply):
    class Identity(torch.autograd.Function):
        forward = backward = staticmethod(lambda ctx, tensor: 1 * tensor)

    frequency = torch.tensor(1.1, dtype=torch.float64, requires_grad=True)
    with pytest.raises(TypeError, match="gradient would be lost"):
        apply(lambda points: wave(Identity.apply(frequency))(points))


@pytest.mark.parametrize("loss", [lambda y: y[0, 0], lambda y: y.sin().sum()])
def test_second_derivatives_of_the_projection_raise(cross, loss):
    layer, x = MomentProjection(cross.basis, cross.marginal), cross.sample(20).requires_grad_()
    (gradient,) = torch.autograd.grad(loss(layer(x)) + x.square().sum(), x, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        torch.autograd.grad(gradient.sum(), x)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        torch.func.jacrev(torch.func.grad(lambda x: loss(layer(x))))(x)


def test_dependent_test_functions_change_nothing():
    x = torch.tensor([[-1.0], [0.2], [0.5], [2.0]], dtype=torch.float64)
    redundant = MomentProjection(bases.Custom(lambda p: torch.cat([p, 3 * p, p * p], dim=1), 1))
    minimal = MomentProjection(bases.MeanCovariance(1))
    found = torch.autograd.functional.jacobian(lambda x: redundant(x, torch.tensor([1, 3, 4])), x)
    expected = torch.autograd.functional.jacobian(lambda x: minimal(x, torch.tensor([1, 4])), x)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-12)
