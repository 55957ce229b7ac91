"""The layers in compiled, exported and traced graphs."""

import copy
import io
import subprocess
import sys

import pytest
import torch
from clouds import BUILDERS, PLANE, Case
from common import randn
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from torch_mcot import ProjectionError, bases, costs
from torch_mcot.nn import MCOTLoss, MomentProjection, Moments


class Weighted(nn.Module):
    """Both moment layers, with weights that the model computes."""

    def __init__(self, basis, marginal):
        super().__init__()
        self.projection, self.moments = MomentProjection(basis, marginal), Moments(basis)

    def forward(self, x):
        y = self.projection(x, weights=x[..., 0].sigmoid())
        return y + self.moments(y, x[..., 1].exp())[..., None, :2]


def loss_of(basis, marginal):
    eps = nn.Parameter(torch.tensor(0.3, dtype=torch.float64))
    return nn.Sequential(Moments(basis), MCOTLoss(basis, costs.Coulomb(eps), 2, 12, tolerance=1e-9))


MODELS = {
    "polynomials": (MomentProjection, "HyperbolicCross"),
    "closed form": (MomentProjection, "MeanCovariance"),
    "learned and weighted": (Weighted, "Custom"),
    "loss": (loss_of, "MeanCovariance"),
}


@pytest.fixture(params=MODELS)
def model(request):
    torch.compiler.reset()
    build, name = MODELS[request.param]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        linear = nn.Linear(2, 2, dtype=torch.float64)
    linear.weight.data += torch.eye(2)
    return nn.Sequential(linear, build(*BUILDERS[name]()))


def passes(model, x):
    output = model(x.requires_grad_())
    parameters = [each for _, each in sorted(model.named_parameters())]
    return output, torch.autograd.grad(output.sin().sum(), [x, *parameters])


def assert_same(graph, model, x):
    torch.testing.assert_close(passes(graph, x), passes(model, x), rtol=1e-6, atol=1e-7)


def test_one_compiled_graph(model):
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    x = randn(3, 20, 2)
    torch._dynamo.mark_dynamic(x, 1)
    assert_same(compiled, model, x)
    assert_same(compiled, model, randn(3, 25, 2))


def test_export_with_any_number_of_points(model):
    sizes = ({1: torch.export.Dim("points", min=10)},)
    program = torch.export.export(copy.deepcopy(model), (randn(2, 20, 2),), dynamic_shapes=sizes)
    assert_same(program.module(), model, randn(2, 31, 2, seed=1))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_trace_holds_no_values_of_its_example(model):
    assert_same(torch.jit.trace(model, randn(2, 20, 2)), model, randn(2, 20, 2, seed=1))


def test_vectorised_jacobians(model):
    x, jacobian = randn(12, 2), torch.autograd.functional.jacobian
    expected = jacobian(model, x)
    found = [torch.func.jacrev(model)(x), torch.func.jacfwd(model)(x)]
    found += [jacobian(model, x, False, False, True, s) for s in ("reverse-mode", "forward-mode")]
    torch.testing.assert_close(found, [expected] * 4, rtol=1e-6, atol=1e-7)


def test_graphs_keep_forward_derivatives_and_transforms():
    torch.compiler.reset()
    layer, x = MomentProjection(bases.Legendre(3), BUILDERS["Legendre"]()[1]), randn(9, 1)

    def tangent(function):
        return torch.func.jvp(function, (x,), (x.cos(),))[1]

    expected = (layer(x + 1e-6 * x.cos()) - layer(x - 1e-6 * x.cos())) / 2e-6
    exported = torch.export.export(layer, (x,)).module()
    found = tangent(exported), torch.compile(tangent, backend="aot_eager")(layer)
    torch.testing.assert_close(found, (expected, expected), rtol=1e-6, atol=1e-7)
    torch.testing.assert_close(torch.func.jacrev(exported)(x), torch.func.jacrev(layer)(x))


def test_compiled_layers_keep_their_own_bases():
    torch.compiler.reset()
    x = randn(30, 2)
    functions = [lambda p: torch.cat([p, p * p], 1), lambda p: torch.cat([p, p.cosh()], 1)]
    built_in = [bases.TotalDegree(PLANE, 3), bases.HyperbolicCross(PLANE, 4)]
    for basis in [*built_in, *(bases.Custom(each, 2) for each in functions)]:
        layer = MomentProjection(basis, PLANE)
        compiled = torch.compile(layer, backend="eager", fullgraph=True)
        torch.testing.assert_close(compiled(x), layer(x))


def test_a_compiled_model_keeps_the_gradient_of_a_closure():
    frequency = torch.tensor(1.1, dtype=torch.float64, requires_grad=True)
    layer = MomentProjection(bases.Custom(lambda p: torch.cat([p, (frequency * p).sin()], 1), 1))
    x, target = randn(9, 1), torch.tensor([0.2, 0.3])
    found, expected = (
        torch.autograd.grad(each(x, target).square().sum(), frequency)
        for each in (torch.compile(layer, backend="aot_eager"), layer)
    )
    torch.testing.assert_close(found, expected)


def test_graphs_still_check_their_input(cross):
    layer = MomentProjection(cross.basis, cross.marginal)
    compiled, x = torch.compile(layer, backend="aot_eager", fullgraph=True), randn(20, 2)
    with pytest.raises(ProjectionError, match="points hold NaN"):
        compiled(x / 0)
    with pytest.raises(ValueError, match="not negative"):
        compiled(x, weights=x[:, 0])


def test_an_exported_program_runs_in_another_process(cross, tmp_path):
    layer, x = MomentProjection(cross.basis, cross.marginal), randn(20, 2)
    torch.export.save(torch.export.export(layer, (x,)), tmp_path / "model.pt2")
    script = (
        "import sys, torch, torch_mcot.nn; x = torch.load(sys.argv[1] + '/x.pt');"
        "torch.save(torch.export.load(sys.argv[1] + '/model.pt2').module()(x), sys.stdout.buffer)"
    )
    torch.save(x**3, tmp_path / "x.pt")
    done = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, check=True)
    torch.testing.assert_close(torch.load(io.BytesIO(done.stdout)), layer(x**3))


def test_a_graph_from_a_process_that_is_gone_says_so():
    x, one = randn(9, 1), torch.ones(1, dtype=torch.float64)
    with pytest.raises(RuntimeError, match="process that made it"):
        torch.ops.torch_mcot.nearest(x, one, one.expand(9), one[:0], "0" * 32, x.dtype, True)


class Calls(TorchDispatchMode):
    """Collects the first call of each of the library's operators."""

    def __init__(self):
        super().__init__()
        self.found = {}

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.namespace == "torch_mcot":
            self.found.setdefault(function, args)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    ("name", "weighted", "operators"),
    [
        ("HyperbolicCross", True, {"nearest", "solve", "sensitivities", "checked_weights"}),
        ("MeanCovariance", False, {"whiten", "sylvester"}),
    ],
)
def test_opcheck(name, weighted, operators):
    case = Case(*BUILDERS[name]())
    inputs = [case.sample(2, 12), case.target(), *[case.weights(12)] * weighted]
    with Calls() as calls:
        MomentProjection(case.basis)(*(each.requires_grad_() for each in inputs)).sum().backward()
    assert {each.__name__.removesuffix(".default") for each in calls.found} == operators
    for function, arguments in calls.found.items():
        learned = "sensitivities" not in function.__name__

        def leaf(each, learned=learned):
            return each.detach().clone().requires_grad_(learned and each.is_floating_point())

        report = torch.library.opcheck(function, tree_map_only(torch.Tensor, leaf, arguments))
        assert set(report.values()) == {"SUCCESS"}
