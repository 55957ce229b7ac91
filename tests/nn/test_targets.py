"""`MCOTLoss` on the targets of a training loop: narrow, shifted, oddly shaped and ever new."""

import copy

import pytest
import torch
from clouds import PLANE
from common import randn
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_mcot as mcot
from torch_mcot import bases, costs, marginals
from torch_mcot.nn import MCOTLoss, Moments

LINE = marginals.Gaussian(0.0)
CLOUD = randn(200, 1)


def repulsion(basis, **options):
    return MCOTLoss(basis, costs.Coulomb(), 3, 30, **options)


def passes(basis, x):
    x = x.detach().requires_grad_()
    value = repulsion(basis)(Moments(basis)(x))
    return value, torch.autograd.grad(value, x)[0]


@settings(max_examples=6)
@given(st.floats(-2, 2), st.floats(-3, 3))
def test_the_cost_scales_as_one_over_the_width(decades, shift):
    basis, width = bases.HyperbolicCross(LINE, 4), 10**decades
    wide, narrow = (passes(basis, x) for x in (CLOUD, width * (CLOUD + 3 * shift)))
    assert (narrow[0] * width).item() == pytest.approx(wide[0].item(), rel=1e-3)
    assert (narrow[1] * width**2).dist(wide[1]) < 0.05 * wide[1].norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_a_narrow_cloud_in_any_precision(dtype):
    basis, x = bases.HyperbolicCross(LINE, 6), (0.05 * CLOUD + 0.2).to(dtype)
    expected = [each.to(dtype) for each in passes(basis, x.double())]
    torch.testing.assert_close(passes(basis, x), expected)


def test_a_narrow_target_may_be_the_leaf_or_be_overwritten():
    basis, x = bases.MeanCovariance(1), (0.01 * CLOUD + 0.5).float()
    layer, target = MCOTLoss(basis, costs.Coulomb(), 2, 6), Moments(basis)(x).requires_grad_()
    layer(target).backward()
    spread = x.double().std(correction=0).item()
    assert target.grad[1].item() == pytest.approx(-1 / (4 * spread**3), rel=1e-4)
    assert layer(target.detach_().copy_(torch.tensor([0, 4]))).item() == pytest.approx(1 / 4)


def test_moments_that_rounding_has_lost_are_reported():
    basis, x = bases.HyperbolicCross(LINE, 6), 0.05 * CLOUD + 0.2
    target = Moments(basis)(x)
    with pytest.warns(mcot.ConvergenceWarning, match="above degree 2"):
        value = repulsion(basis)(target.float())
    lower = passes(bases.HyperbolicCross(LINE, 2), x)[0]
    assert value.item() == pytest.approx(lower.item(), rel=2e-3)
    with pytest.raises(mcot.InfeasibleError, match="lost in the rounding"):
        repulsion(basis)(target.bfloat16())


def test_a_target_with_tails_beyond_the_confinement_of_the_law():
    basis, x = bases.HyperbolicCross(LINE, 6), torch.cat([CLOUD, torch.tensor([[7.0]])])
    layer = repulsion(basis, weights="squared")
    layer(Moments(basis)(x))
    plan = layer.results[0]
    found = plan.weights @ basis(plan.positions).mean(1)
    torch.testing.assert_close(found, basis(x).mean(0))


@pytest.mark.parametrize("weights", ["fixed", "squared"])
def test_warm_calls_follow_minibatches_to_the_cost_of_cold_ones(weights):
    basis = bases.HyperbolicCross(PLANE, 4)
    fresh = MCOTLoss(basis, costs.Coulomb(0.1), 3, 60, weights=weights)
    clouds = PLANE.sample(4 * 256, torch.Generator().manual_seed(0)).view(4, 256, 2)
    first, *targets = Moments(basis)(clouds)
    (layer := copy.deepcopy(fresh))(first)
    for target in targets:
        cold = copy.deepcopy(fresh)
        assert layer(target).item() == pytest.approx(cold(target).item(), rel=5e-3)
        # Newton's steps often arrive alone, and they count.
        assert layer.results[0].converged and 3 < layer.results[0].steps < cold.results[0].steps / 4


def test_a_used_state_dict_has_the_form_of_a_new_one():
    basis = bases.HyperbolicCross(LINE, 4)
    layer, fresh, target = repulsion(basis), repulsion(basis), Moments(basis)(CLOUD)
    value = layer(target)
    room, state = fresh.state_dict(), layer.state_dict()
    for name, tensor in room.items():  # As savers that load in place do, here from float32.
        tensor.copy_(state[name].float() if name == "_extra_state" else state[name])
    fresh.load_state_dict(room)
    assert fresh(target).item() == pytest.approx(value.item(), rel=1e-7)
    assert fresh.results[0].settings["start"] == "given"


def test_stored_plans_that_are_spoilt_give_a_cold_start():
    basis = bases.HyperbolicCross(LINE, 4)
    layer, target = repulsion(basis), Moments(basis)(CLOUD)
    value, state = layer(target), layer.state_dict()
    layer.load_state_dict(state | {"_extra_state": 0.3 * state["_extra_state"]})
    assert layer(target) == value and layer.results[0].settings["start"] != "given"
