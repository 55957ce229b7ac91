"""The layers under autocast, in half precision, and in models that are cast or averaged."""

import copy
import functools

import pytest
import torch
from clouds import PLANE
from common import randn
from elsewhere import DEVICE, elsewhere
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_mcot as mcot
from torch_mcot import bases, costs, marginals
from torch_mcot.nn import MCOTLoss, MomentProjection, Moments

HALVES = [torch.float16, torch.bfloat16]


def passes(layer, x):
    x = x.detach().requires_grad_()
    y = layer(x)
    return y, torch.autograd.grad(y, x, randn(*y.shape).sign().to(y))[0]


def polynomial_layer():
    return MomentProjection(bases.HyperbolicCross(PLANE, 4), PLANE)


@pytest.mark.parametrize("dtype", HALVES)
def test_half_precision_rounds_only_the_result(case, dtype):
    x = case.sample(40).to(dtype)
    for layer in Moments(case.basis), MomentProjection(*case):
        exact, slope = passes(layer, x.double())
        found, gradient = passes(layer, x)
        assert found.equal(exact.to(dtype)) and gradient.equal(slope.to(dtype))
        with torch.autocast("cpu", dtype=dtype):
            assert layer(x).equal(exact.float())


def test_autocast_does_not_reach_a_learned_basis():
    class Features(nn.Linear):
        def forward(self, points):
            return torch.cat([points, super().forward(points).square()], dim=1)

    function = Features(2, 2)
    function.weight.data, function.bias.data = randn(2, 2).float(), torch.zeros(2)
    layer, x = MomentProjection(bases.Custom(function, 2), PLANE), randn(30, 2).float()
    with torch.autocast("cpu"):
        found = passes(layer, x)
    torch.testing.assert_close(found, passes(layer, x), rtol=0, atol=0)


def cast(module):
    return module.half().bfloat16().float()


def cast_behind_its_back(module):
    for buffer in module.buffers():
        buffer.data = buffer.data.bfloat16()
    return module


def averaged(module):
    average = AveragedModel(module, multi_avg_fn=get_ema_multi_avg_fn(0.9), use_buffers=True)
    for _ in range(5):
        average.update_parameters(module)
    return average.module


def loaded_in_half(module, **options):
    module.load_state_dict({k: v.half() for k, v in module.state_dict().items()}, **options)
    return module


def through_the_meta_device(module):
    state = copy.deepcopy(module.state_dict())
    module.to("meta").load_state_dict(state, assign=True)
    return module


ORDEALS = [cast, averaged, loaded_in_half, functools.partial(loaded_in_half, assign=True)]


@pytest.mark.parametrize("ordeal", [*ORDEALS, cast_behind_its_back, through_the_meta_device])
def test_no_definition_is_rounded(case, ordeal):
    if any(True for _ in case.basis.parameters()):
        case.basis.function.frequency.data = torch.tensor([0.875, 1.25], dtype=torch.float64)
    layer, x = nn.Sequential(MomentProjection(*case), Moments(case.basis)), case.sample(30)
    expected = layer[0](x), layer(x)
    layer = ordeal(layer)
    torch.testing.assert_close((layer[0](x), layer(x)), expected, rtol=0, atol=1e-13)


def symmetric_problem():
    return mcot.Problem(PLANE, 3, bases.TotalDegree(PLANE, 2), costs.Riesz(1.3, 0.1))


def general_problem(cost):
    laws = [marginals.Gaussian(0.1, 1 + 1.1 * slot) for slot in range(3)]
    bound = mcot.constraints.Expectation(lambda x: x[:, 0, 0] * x[:, 2, 0] ** 2, at_most=5.1)
    conditions = [mcot.constraints.Martingale(1), bound]
    return mcot.GeneralProblem(laws, lambda law: bases.TotalDegree(law, 3), cost, conditions)


@pytest.mark.parametrize("ordeal", ORDEALS)
@pytest.mark.parametrize(
    "build",
    [
        symmetric_problem,
        lambda: general_problem(costs.Graph([(0, 1), (1, 2)], weights=[0.3, 0.7])),
        lambda: general_problem(costs.Barycenter([0.1, 0.2, 0.7])),
    ],
)
def test_no_problem_is_rounded(build, ordeal):
    plans = [mcot.ParticlePlan(p, 20, weights="squared") for p in (build(), ordeal(build()))]
    for plan in plans:
        plan.positions.data = randn(*plan.positions.shape)
    torch.testing.assert_close(*[(p(), p.constraint()) for p in plans], rtol=0, atol=1e-13)


def test_buffers_that_were_cast_are_whole_in_a_compiled_graph():
    torch.compiler.reset()
    layer, x = cast_behind_its_back(polynomial_layer()), randn(30, 2)
    found = torch.compile(layer, backend="eager", fullgraph=True)(x)
    torch.testing.assert_close(found, polynomial_layer()(x), rtol=0, atol=1e-13)


def test_a_target_that_was_assigned_is_not_rounded():
    layer = polynomial_layer()
    layer.target = target = layer.target.float() + 1e-4
    assert cast(layer).target.equal(target.double())


def test_another_definition_in_half_precision_loads_with_a_warning():
    other = marginals.UniformBox([0, 0], [1, 3])
    saved, layer = MomentProjection(bases.HyperbolicCross(other, 4), other), polynomial_layer()
    with pytest.warns(UserWarning, match="three digits"):
        layer.load_state_dict({k: v.half() for k, v in saved.state_dict().items()})
    assert layer.basis.scale.equal(saved.basis.scale.half().double())


@pytest.mark.parametrize("default", ["meta", torch.bfloat16])
def test_layers_are_built_alike_under_any_default(default):
    def build():
        law = marginals.Gaussian([0.3, -0.2], [[1.0, 0.3], [0.3, 0.6]])
        basis = bases.HyperbolicCross(law, 4)
        return nn.ModuleList([MomentProjection(basis, law), MCOTLoss(basis, costs.Coulomb(), 2, 9)])

    try:
        torch.set_default_dtype(torch.float32 if default == "meta" else default)
        with torch.device("meta" if default == "meta" else "cpu"):
            found = build()
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(found.state_dict(), build().state_dict(), rtol=0, atol=0)


@given(
    st.sampled_from([*HALVES, torch.float32]),
    st.sampled_from([2, 3]),
    st.floats(0.1, 30),
    st.integers(0, 99),
)
def test_rank_is_judged_at_the_precision_of_the_input(dtype, degree, scale, seed):
    law = marginals.preset("gaussian-3d")
    layer = MomentProjection(bases.TotalDegree(law, degree), law)
    axes = torch.linalg.qr(randn(3, 3, seed=seed)).Q
    thickness = torch.tensor([[[1, 1, 0]], [[1, 1, 10 * torch.finfo(dtype).eps ** 0.9]]])
    x = scale * (randn(60, 3, seed=seed) * thickness) @ axes
    assert layer.attempt(x.to(dtype)).converged.tolist() == [False, True]


def test_a_loss_scaler_sees_its_overflow():
    for degree in 2, 4:
        x = randn(30, 2).half().requires_grad_()
        with torch.autocast("cpu", dtype=torch.float16):
            y = MomentProjection(bases.HyperbolicCross(PLANE, degree), PLANE)(x)
        y.backward(torch.full_like(y, torch.inf))
        assert not x.grad.isfinite().any()


class WithoutFloat64(TorchDispatchMode):
    """Makes the imitated device refuse float64, as Apple's does."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        output = function(*args, **(kwargs or {}))
        tensors = [each for each in tree_leaves(output) if isinstance(each, torch.Tensor)]
        if any(each.device == DEVICE and each.dtype is torch.float64 for each in tensors):
            raise TypeError("This device has no float64.")
        return output


def test_a_device_without_float64(monkeypatch):
    monkeypatch.setattr("torch_mcot._support.precision._has_float64", lambda device: False)
    basis, x = bases.MeanCovariance(2), randn(30, 2).float()
    loss = nn.Sequential(Moments(basis), MCOTLoss(basis, costs.Coulomb(0.1), 2, 8))
    for layer in polynomial_layer(), MomentProjection(basis, PLANE), loss:
        expected = copy.deepcopy(layer)(leaf := x.clone().requires_grad_())
        expected.sin().sum().backward()
        with elsewhere(), WithoutFloat64():
            found = layer.to(DEVICE)(moved := x.to(DEVICE).requires_grad_())
            found.sin().sum().backward()
            assert found.device == DEVICE
            found, gradient = found.cpu(), moved.grad.cpu()
        torch.testing.assert_close((found, gradient), (expected, leaf.grad))
    with pytest.raises(ValueError, match="has no float64"):
        mcot.solve(symmetric_problem(), 20, device=DEVICE, dtype=torch.float32)
