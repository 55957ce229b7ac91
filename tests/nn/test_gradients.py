"""Derivatives of the layers, against finite differences."""

import functools
import itertools

import pytest
import torch
from clouds import BUILDERS, PLANE, Case
from common import randn
from torch.autograd import gradcheck, gradgradcheck
from torch.autograd.functional import hessian
from torch.func import grad, jacfwd, jacrev

from torch_mcot import bases, marginals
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


def flattened(layer):
    """The layer as a function of `x`, the target, any weights, and then its own tensors."""
    state = {name: each.detach() + 0.01 for name, each in layer.state_dict().items()}

    def project(*tensors):
        own = dict(zip(state, tensors[-len(state) :], strict=True))
        return torch.func.functional_call(layer, own, tensors[: -len(state)])

    return project, list(state.values())


def test_gradcheck_by_the_tensors_of_the_basis(case):
    (project, state), given = flattened(MomentProjection(case.basis)), case.sample(2, 12)
    bound = functools.partial(project, 1.5 * given, case.target())
    assert gradcheck(bound, [each.requires_grad_() for each in state], fast_mode=True)


@pytest.mark.parametrize(
    ("name", "weighted"), [("Custom", 1), ("Legendre", 1), ("MeanCovariance", 0)]
)
def test_forward_mode_and_second_derivatives_by_everything(name, weighted):
    case = Case(*BUILDERS[name]())
    project, state = flattened(MomentProjection(case.basis))
    inputs = [1.2 * case.sample(2, 12), case.target(), *[case.weights(12)] * weighted, *state]
    inputs = [each.requires_grad_() for each in inputs]
    options = {"fast_mode": True, "check_batched_grad": True}
    assert gradcheck(project, inputs, check_forward_ad=True, **options)
    assert gradgradcheck(project, inputs, check_fwd_over_rev=True, **options)


@pytest.mark.parametrize("degree", [2, 3])
def test_every_nesting_of_modes_gives_the_same_derivatives(degree):
    layer = MomentProjection(bases.TotalDegree(PLANE, degree), PLANE)
    x, directions = randn(12, 2), randn(2, 12, 2, seed=1)

    def loss(t):
        return layer(x + torch.tensordot(t, directions, 1)).sin().sum()

    def differences(function, step=1e-5):
        moves = step * torch.eye(2, dtype=torch.float64)
        return torch.stack([function(move) - function(-move) for move in moves]) / (2 * step)

    origin, expected = torch.zeros(2, dtype=torch.float64), differences(grad(loss))
    for outer, inner in itertools.product([jacfwd, jacrev], repeat=2):
        torch.testing.assert_close(outer(inner(loss))(origin), expected, rtol=1e-6, atol=1e-7)
    for strategy in ("reverse-mode", "forward-mode"):
        found = hessian(loss, origin, vectorize=True, outer_jacobian_strategy=strategy)
        torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-7)
    third = jacrev(jacfwd(grad(loss)))(origin)
    torch.testing.assert_close(third, differences(jacrev(grad(loss))), rtol=1e-5, atol=1e-6)


def test_whitening_has_finite_derivatives_at_repeated_eigenvalues():
    layer = MomentProjection(bases.MeanCovariance(4), marginals.Gaussian(torch.zeros(4)))
    x = (2 * layer(randn(9, 4))).requires_grad_()
    torch.testing.assert_close(x.T @ x / 9, 4 * torch.eye(4, dtype=torch.float64))
    assert gradcheck(layer, x, check_forward_ad=True)
    assert gradgradcheck(layer, x, fast_mode=True)


@pytest.mark.parametrize("name", ["Custom", "MeanCovariance", "HyperbolicCross"])
def test_a_failed_element_spoils_no_derivative(name):
    case = Case(*BUILDERS[name]())
    layer, x, target = MomentProjection(case.basis), case.sample(3, 14), case.target(3)
    x[0, 0], target[2, 0] = torch.nan, torch.inf

    def derivatives(rows, kept):
        inputs = [x[rows].requires_grad_(), target[rows].requires_grad_(), *layer.parameters()]
        loss = layer.attempt(*inputs[:2]).points[kept].sin().sum()
        first = torch.autograd.grad(loss, inputs, create_graph=True)
        second = torch.autograd.grad(sum(each.square().sum() for each in first), inputs)
        assert all(each.isfinite().all() for each in (*first, *second))
        return [(each[0][kept], each[1][kept], *each[2:]) for each in (first, second)]

    torch.testing.assert_close(derivatives([0, 1, 2], 1), derivatives([1], 0))


def test_dependent_test_functions_change_nothing():
    x = torch.tensor([[-1.0], [0.2], [0.5], [2.0]], dtype=torch.float64)
    redundant = MomentProjection(bases.Custom(lambda p: torch.cat([p, 3 * p, p * p], dim=1), 1))
    minimal = MomentProjection(bases.MeanCovariance(1))
    found = torch.autograd.functional.jacobian(lambda x: redundant(x, torch.tensor([1, 3, 4])), x)
    expected = torch.autograd.functional.jacobian(lambda x: minimal(x, torch.tensor([1, 4])), x)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-12)
