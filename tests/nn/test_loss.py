import copy
import io
import math
import pickle

import pytest
import torch
from common import preset_problem, randn
from torch import nn

import torch_mcot as mcot
from torch_mcot.nn import MCOTLoss, Moments


def two_charges(**options):
    """With variance v they sit at -sqrt(v) and sqrt(v), and cost 1 / (eps + 2 sqrt(v))."""
    cost = mcot.costs.Coulomb(nn.Parameter(torch.tensor(0.5, dtype=torch.float64)))
    return MCOTLoss(mcot.bases.MeanCovariance(1), cost, 2, 6, **options)


@pytest.mark.parametrize("weights", ["fixed", "squared"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_values_and_gradients_match_the_closed_form(dtype, weights):
    layer = two_charges(weights=weights)
    target = torch.tensor([[[0.0, 0.5, -0.3]], [[1.0, 1.5, 0.4]]], dtype=dtype).permute(2, 1, 0)
    inputs = (target.requires_grad_(), layer.cost.eps)
    found = layer(target)
    expected = 1 / (layer.cost.eps + 2 * (target[..., 1] - target[..., 0] ** 2).sqrt())
    torch.testing.assert_close(found, expected)
    gradients = (torch.autograd.grad(each.square().sum(), inputs) for each in (found, expected))
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "size", "degree"), [("cosine-1d", 4, 6), ("two-gaussians-3d", 4, 4)]
)
def test_the_gradient_matches_finite_differences_of_solves(name, size, degree):
    problem = preset_problem(name, size, degree)
    layer = MCOTLoss(problem.basis, problem.cost, size, 200)
    target = (problem.target + 0.02 * randn(problem.num_constraints)).requires_grad_()
    layer(target).backward()
    cold = layer.results[0].steps
    step = 1e-3 * (target.grad / target.grad.norm() + 0.2 * randn(len(target), seed=1))
    with torch.no_grad():
        difference = (layer(target + step) - layer(target - step)) / 2
    assert difference == pytest.approx(float(target.grad @ step), rel=1e-3)
    assert 0 < layer.results[0].steps < cold / 2


def test_gradients_reach_samples_and_a_learned_basis():
    class Shifted(nn.Module):
        def __init__(self):
            super().__init__()
            self.shift = nn.Parameter(torch.tensor(0.3))

        def forward(self, x):
            return torch.cat([x, (x - self.shift) ** 2], dim=1)

    basis, x = mcot.bases.Custom(Shifted(), 1), randn(30, 1).requires_grad_()
    MCOTLoss(basis, mcot.costs.Coulomb(), 2, 6)(Moments(basis)(x)).backward()
    expected = torch.autograd.grad(1 / (2 * x.std(correction=0)), x)[0]
    torch.testing.assert_close(x.grad, expected, rtol=1e-3, atol=1e-6)
    # The shift leaves the span alone: its paths through the target and the plan must cancel.
    assert abs(basis.function.shift.grad) < 1e-5


def test_second_derivatives_raise():
    layer, target = two_charges(), torch.tensor([0.0, 1.0], requires_grad=True)
    for first in target, layer.cost.eps:
        gradient = torch.autograd.grad(layer(target), first, create_graph=True)[0]
        with pytest.raises(RuntimeError, match="first derivatives only"):
            torch.autograd.grad(gradient.sum(), target)


def test_modes_copies_and_stored_warm_starts():
    layer, target = two_charges(), torch.tensor([0.0, 1.0])
    for mode in torch.inference_mode, torch.no_grad, torch.enable_grad:
        with mode():
            value = layer(target)
        assert value.item() == pytest.approx(0.4) and value.requires_grad == (
            mode is torch.enable_grad
        )
    stream, loaded = io.BytesIO(), two_charges()
    torch.save(layer.state_dict(), stream)
    loaded.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))
    for twin in loaded, copy.deepcopy(layer).float(), pickle.loads(pickle.dumps(layer)):
        twin.cost.eps.data.fill_(2)
        assert twin(target).item() == pytest.approx(0.25)
        assert twin.results[0].settings["start"] == "given"
    assert layer(target).item() == pytest.approx(0.4)


def test_inside_a_compiled_model():
    layer, x = two_charges(), randn(20, 1).requires_grad_()
    model = nn.Sequential(nn.Tanh(), Moments(layer.basis), layer)
    compiled = torch.compile(model, backend="aot_eager")
    torch.testing.assert_close(*(torch.autograd.grad(each(x), x) for each in (compiled, model)))


def test_a_bad_element_is_named():
    with pytest.raises(mcot.ProjectionError, match=r"Element \[1\].*residual"):
        two_charges()(torch.tensor([[0.0, 1.0], [2.0, 1.0]]))
    with pytest.raises(ValueError, match=r"NaN or infinity at index \[1, 0\]"):
        two_charges()(torch.tensor([[0.0, 1.0], [math.nan, 1.0]]))
    with pytest.raises(ValueError, match=r"shape \(..., 2\)"):
        two_charges()(torch.zeros(3))


def test_a_learned_cost_in_inference_mode():
    class Scaled(nn.Module):
        def __init__(self):
            super().__init__()
            self.factor = nn.Parameter(torch.tensor(2.0, dtype=torch.float64))

        def forward(self, x, y):
            return 1 / (0.5 + (self.factor * (x - y)).norm(dim=-1))

    layer = MCOTLoss(mcot.bases.MeanCovariance(1), mcot.costs.CustomPair(Scaled()), 2, 6)
    with torch.inference_mode():
        assert layer(torch.tensor([0.0, 1.0])).item() == pytest.approx(1 / 4.5)


def test_stale_multipliers_do_not_make_an_old_plan_look_converged():
    numbers, problem = [1.0, 0.1], preset_problem("cosine-1d", 3, 4)
    cost = mcot.costs.CustomPair(lambda x, y: numbers[0] / (numbers[1] + (x - y).square().sum(-1)))
    warm, cold = (MCOTLoss(problem.basis, cost, 3, 30) for _ in range(2))
    warm(problem.target)
    numbers[:] = 1e-6, 3.0
    assert warm(problem.target).item() == pytest.approx(cold(problem.target).item(), rel=1e-4)
    assert warm.results[0].steps > 0


@pytest.mark.parametrize("order", [1, -1])
def test_warm_starts_load_into_a_layer_with_other_weights(order):
    first, second = [two_charges(), two_charges(weights="squared")][::order]
    first(torch.tensor([0.0, 1.0]))
    second.load_state_dict(first.state_dict())
    assert second(torch.tensor([0.0, 1.0])).item() == pytest.approx(0.4)


def test_a_warm_call_follows_a_cost_whose_minimum_has_become_its_maximum():
    factor = nn.Parameter(torch.tensor(1.0))
    loss = MCOTLoss(mcot.bases.MeanCovariance(1), lambda x: factor * x.prod(1)[:, 0], 2, 20)
    for value in 1, -1, -0.3, 0.1:
        factor.data.fill_(value)
        assert loss(torch.tensor([0.0, 1.0])).item() == pytest.approx(-abs(value), abs=1e-4)


def test_a_warm_call_finds_a_payoff_that_its_plan_has_left():
    def stop_loss(x):
        return -(x.sum((1, 2)) - 6).relu()

    loss = MCOTLoss(mcot.bases.MeanCovariance(1), stop_loss, 2, 40, weights="squared")
    for mean in 2.0, 0.0:
        scarf = (math.hypot(2, 6 - 2 * mean) - (6 - 2 * mean)) / 2
        target = torch.tensor([mean, 1 + mean**2], dtype=torch.float64)
        assert loss(target).item() == pytest.approx(-scarf, abs=1e-4)
