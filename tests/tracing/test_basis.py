"""A basis that traces must agree with autograd, and any other must be left to PyTorch."""

import contextlib
import math
import warnings

import numpy as np
import pytest
import torch
from common import randn
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

import torch_mcot as mcot
from torch_mcot._support.dispatch import as_array
from torch_mcot.bases import Basis, Custom
from torch_mcot.tracing import traced_basis

LAW = mcot.marginals.Gaussian(torch.zeros(3))
POINTS = randn(150, 3)
MATRIX = randn(3, 4, seed=1)
KINKS = torch.cartesian_prod(*[torch.tensor([-1.0, 0.0, 0.5, 1.0], dtype=torch.float64)] * 3)


def network(width, *activations):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = [each for f in activations for each in (f, nn.Linear(width, width))]
        return nn.Sequential(nn.Linear(3, width), *layers)


def columns(*functions):
    return lambda x: torch.column_stack([function(x) for function in functions])


def written_in_place(x):
    out = torch.empty(len(x), 5, dtype=x.dtype)
    out[:, 4], out[:, 0] = 2.0, x[:, 0] * x[:, 1]
    out[:, 1:4].copy_(x).mul_(3).sin_()
    out[:, [4, 0]] += x[:, :2]
    out[out > 1.5] = 0.25
    return out


class Laplace(Basis):
    def forward(self, points):
        return torch.cat([points**2, (-points).exp()], dim=-1)


BASES = {
    "monomials": lambda x: (x[:, None] ** torch.tensor([[1, 0, 0], [2, 1, 0], [0, 3, 5]])).prod(-1),
    "fourier": lambda x: torch.cat([(x @ MATRIX).sin(), (2 * math.pi * x @ MATRIX).cos()], 1),
    "gaussians": lambda x: (-((x[:, None] - MATRIX.T) ** 2).sum(-1) / 0.7).exp(),
    "distances": lambda x: torch.cdist(x, MATRIX.T) + torch.cdist(x, MATRIX.T, p=3),
    "network": network(5, nn.Tanh(), nn.SiLU(), nn.GELU(), nn.Softplus(2, 1), nn.Sigmoid()),
    "rectifiers": network(4, nn.ReLU(True), nn.ELU(), nn.LeakyReLU(), nn.GELU("tanh")),
    "polynomials": mcot.bases.HyperbolicCross(LAW, 6),
    "multipoles": mcot.bases.Multipoles(MATRIX.T, [1, 2, 1, 3], [0, 1, 2, 3], [3, 2, 1, 0]),
    "in place": written_in_place,
    "repeated and constant": columns(lambda x: x, lambda x: x, torch.ones_like, torch.exp),
    "products": columns(
        lambda x: torch.einsum("pi,pj->pij", x, x).triu().flatten(1),
        lambda x: torch.linalg.cross(x, x.roll(1, 1).flip(1) ** 2),
        lambda x: x @ MATRIX[:, 0],
        lambda x: F.pad(x, (1, 0)).cumsum(1).repeat(1, 2),
        lambda x: x.cumprod(1),
    ),
    "reductions": columns(
        lambda x: x.logsumexp(1),
        lambda x: x.softmax(1) * x.log_softmax(1) + x.logaddexp(x * x),
        lambda x: x.var(1) * x.mean(1) + x.std(1, correction=0),
        lambda x: x * (x > 0).all(1, keepdim=True) + x * x * (x > 1).any(1, keepdim=True),
        lambda x: x.T.norm(p=3, dim=0, keepdim=True).T,
        lambda x: F.normalize(x),
    ),
    "special": columns(
        *(torch.tan, torch.atan, torch.sinh, torch.cosh, torch.erfc, torch.expm1, torch.exp2),
        lambda x: (x / 5).asin() * (x / 6).acos() + x.atan2(x.roll(1, 1)),
        lambda x: (x * x + 1).log2() + (x * x + 2).log10() * (x * x + 1).rsqrt(),
        lambda x: 2**x + (1 + x * x) ** x + (1 + x * x) ** -1.3 + (9 + x) ** -3,
        lambda x: x.lerp(x * x, 0.3).addcmul(x, x, value=2).addcdiv(x, 1 + x * x).sub(x, alpha=3),
        lambda x: (1 - x) * x.floor() + x.ceil(),
    ),
}
KINKED = {
    "abs": lambda x: x.abs() + x.sign() * x * x,
    "norms": columns(*(lambda x, p=p: x.norm(p=p, dim=1) for p in (1, 2, 3, math.inf))),
    "relu": lambda x: x.relu() + F.leaky_relu(x) + F.hardtanh(x),
    "elu": lambda x: F.elu(x, 0.5),
    "clamp": lambda x: x.clamp(0, 1) + 2 * x.clamp_min(0.5) + 4 * x.clamp(max=0),
    "clamp by tensors": lambda x: x.clamp(min=x.roll(1, 1)) + 2 * x.clamp(max=x.flip(1)),
    "ties": lambda x: x.maximum(x.roll(1, 1)) + 3 * torch.min(x, x.flip(1)),
    "extremes": columns(
        lambda x: x.amax(1), lambda x: x.amin(1), lambda x: x.max(1)[0], lambda x: x.min(1)[0]
    ),
    "root of a mask": lambda x: x.relu().sqrt() + (x - 0.25).clamp(min=0) ** 0.3,
    "masks": lambda x: (
        torch.where((x > 0) & ~(x >= 1) | (x == -1), x * x, 3.0) * (x != 0.5).float()
        + x.masked_fill(x <= 0, 1).log()
    ),
    "overflow": lambda x: (1000 * x).sigmoid() + F.softplus(1000 * x) + (1000 * x).tanh(),
}


def assert_close(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-10)


def assert_matches(basis, points, order=2):
    traced = traced_basis(basis, POINTS)
    assert traced.has_kernels
    weights, factors = randn(len(points), seed=2), randn(*points.shape, seed=3)
    coefficients = randn(basis.num_functions, seed=4)
    leaf = points.clone().requires_grad_()
    values = basis(leaf)

    def slope(y, **options):
        if not y.requires_grad:
            return torch.zeros_like(leaf)
        options |= {"retain_graph": True, "materialize_grads": True}
        return torch.autograd.grad(y.sum(), leaf, **options)[0]

    assert_close(traced(points), values)
    assert_close(traced.values(points), values)
    assert_close(traced.moments(points, weights), weights @ values)
    for squared in (False, True):
        total = (values**2 if squared else values) @ coefficients
        assert_close(traced.potential(points, coefficients, squared), (total, slope(total)))
    jacobian = torch.stack([(slope(each) * factors).T for each in values.T])
    assert_close(traced.jacobian(points, factors), jacobian)
    if order == 2:
        gradients = slope(values @ coefficients, create_graph=True)
        out = np.empty((len(points), 3, 3))
        arrays = as_array(points), as_array(coefficients)
        traced.kernels.hessians(traced._tables(), *arrays, out, 0, len(points))
        expected = torch.stack([slope(each) for each in gradients.T], 1)
        known = expected.isfinite()
        assert_close(torch.from_numpy(out)[known], expected[known])


@pytest.mark.parametrize("name", BASES)
def test_a_basis_agrees_with_autograd(name):
    order = 1 if name == "distances" else 2  # PyTorch has no second derivative of cdist.
    assert_matches(Custom(BASES[name], 3), randn(131, 3, seed=5), order)


@pytest.mark.parametrize("name", KINKED)
def test_kinks_have_the_slopes_of_pytorch(name):
    # At 0, PyTorch takes the first derivative of elu from the left and the second from the right.
    assert_matches(Custom(KINKED[name], 3), KINKS, order=1 if name == "elu" else 2)
    assert_matches(Custom(KINKED[name], 3), randn(9, 3, seed=5))


def test_a_subclass_traces_from_a_single_point():
    assert_close(traced_basis(Laplace(3, 6), POINTS[:1]).values(POINTS), Laplace(3, 6)(POINTS))


def test_long_sums_and_slices_on_threads(two_threads):
    basis, points, weights = Laplace(3, 6), randn(70_001, 3), randn(70_001, seed=1)
    traced = traced_basis(basis, points)
    assert_close(traced.moments(points, weights), basis.moments(points, weights))
    assert_close(traced.potential(points, weights[:6]), basis.potential(points, weights[:6]))
    assert_close(traced.jacobian(points, points), basis.jacobian(points, points))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_tracing_works_without_autograd(mode):
    with mode():
        basis = Custom(nn.Sequential(network(3, nn.Tanh()), mcot.bases.TotalDegree(LAW, 2)), 3)
        points = POINTS.clone()
        assert_close(traced_basis(basis, points).values(points), basis(points))
        assert traced_basis(Custom(REFUSED["detach"], 3), points) is None
        calls = torch.zeros(())
        assert traced_basis(Custom(lambda x: x * calls.add_(1).clamp(max=1), 3), points) is None


def test_tracing_leaves_no_mark():
    module = network(3, nn.Tanh()).double()
    basis, noisy = Custom(module, 3), Custom(REFUSED["random"], 3)
    state = torch.get_rng_state()
    assert traced_basis(basis, POINTS) is not None and traced_basis(noisy, POINTS) is None
    assert torch.equal(state, torch.get_rng_state())
    assert all(each.grad is None for each in module.parameters())


def test_nothing_traces_without_the_dispatcher(monkeypatch):
    monkeypatch.delattr("torch.utils._python_dispatch.TorchDispatchMode")
    assert traced_basis(Laplace(3, 6), POINTS) is None


class Clipped(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x

    @staticmethod
    def backward(ctx, upstream):
        return upstream.clamp(-1e9, 1e9)


def hooked(x):
    y = x * 2
    if y.requires_grad:
        y.register_hook(lambda gradient: gradient.clamp(-1e9, 1e9))
    return y


def forgiving(x):
    with contextlib.suppress(Exception):
        if x[0, 0] > 50:
            return -x
    return x


def clamped_without_autograd(x):
    y = x * 1
    with torch.no_grad():
        y.clamp_(max=50)
    return y


def warning(x):
    warnings.warn("A remark.", stacklevel=1)
    return x.sort(1)[0]


CALLS = torch.zeros(())

# Most differ from a traceable function only far from the probes, where no check would see it.
REFUSED = {
    "unknown operator": lambda x: x.lgamma(),
    "warning": warning,
    "branch": lambda x: -x if x[0, 0] > 50 else x,
    "caught branch": forgiving,
    "item": lambda x: x * max(50, x[0, 0].item()),
    "list": lambda x: x * max(50, x.tolist()[0][0]),
    "list of elements": lambda x: x * torch.tensor([x[0, 0]]).clamp(min=50),
    "numpy": lambda x: x * torch.from_numpy(np.maximum(x.detach().numpy(), 50)),
    "own backward": Clipped.apply,
    "gradient hook": hooked,
    "random": lambda x: x + 1e-14 * torch.rand_like(x),
    "state": lambda x: x * CALLS.add_(1).clamp(max=1),
    "other rows": lambda x: x + (x.amax(0) - 50).relu(),
    "shifted rows": lambda x: (x.roll(1, 0) - 50).relu(),
    "row number": lambda x: x + 1e-14 * torch.arange(len(x))[:, None],
    "batch size": lambda x: x / len(x),
    "single precision": lambda x: x + (x - 50).relu().float(),
    "detach": lambda x: x + (x.detach() - 50).relu(),
    "new leaf": lambda x: x + (x.detach().requires_grad_() - 50).relu(),
    "data": lambda x: x + (x.data - 50).relu(),
    "no_grad": clamped_without_autograd,
    "chosen index": lambda x: x.gather(1, x.max(1, keepdim=True)[1]),
    "rounded quotient": lambda x: x + (x - 50).relu().div(2, rounding_mode="floor"),
    "wide network": network(64, nn.Tanh()),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_proved_is_left_alone(name):
    with warnings.catch_warnings(action="ignore"):
        basis = Custom(REFUSED[name], 3)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert traced_basis(basis, POINTS) is None
    # Silencing the function's own warnings would take a filter, which all threads share.
    assert {str(each.message) for each in caught} == ({"A remark."} if name == "warning" else set())


UNARY = [
    *(torch.neg, torch.sin, torch.cos, torch.tanh, torch.abs, torch.relu, torch.square),
    *(lambda a: (-a * a).exp(), lambda a: (1 + a * a).log(), lambda a: (1 + a * a).sqrt()),
    *(lambda a: a * 0, lambda a: 1 - a, lambda a: -1 * a, lambda a: a / 2, lambda a: a - a),
]
BINARY = [
    *(torch.add, torch.sub, torch.mul, torch.maximum),
    *(lambda a, b: a / (1 + b * b), lambda a, b: torch.where(a > 0.3, a, b)),
    *(lambda a, b: a * b - b, lambda a, b: a - a * b, lambda a, b: torch.hypot(a, b * b + 1)),
]


@settings(max_examples=60)
@given(st.randoms(use_true_random=False))
def test_random_expressions(random):
    steps = []
    for count in range(3, 15):
        arity = random.choice([1, 2])
        operands = [random.randrange(count) for _ in range(arity)]
        steps.append((random.choice(UNARY if arity == 1 else BINARY), operands))
    outputs = [14, *(random.randrange(15) for _ in range(3))]

    def function(x):
        values = list(x.unbind(1))
        for step, operands in steps:
            values.append(step(*(values[i] for i in operands)))
        return torch.stack([values[i] for i in outputs], 1)

    assert_matches(Custom(function, 3), randn(11, 3, seed=6))
