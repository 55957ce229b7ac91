"""Masks of any dtype, padding that is not finite, and gradients that must not get lost."""

import pytest
import torch
from common import randn
from torch.autograd import gradcheck

from torch_mcot import bases, costs, marginals
from torch_mcot.nn import MCOTLoss, MomentProjection, Moments

MASK = torch.arange(30) < torch.tensor([[30], [21]])


def value_and_gradients(function, *inputs):
    leaves = [each.detach().requires_grad_() for each in inputs]
    value = function(*leaves)
    return value, *torch.autograd.grad(value.sin().sum(), leaves)


@pytest.mark.parametrize("padding", [torch.nan, torch.inf, 1e200])
def test_moments_ignore_padding(case, padding):
    layer, x = Moments(case.basis), case.sample(2, 30)
    found = value_and_gradients(
        lambda x: layer(x, MASK.long())[1], x.where(MASK[..., None], padding)
    )
    expected = value_and_gradients(lambda x: case.basis(x[1, :21]).mean(0), x)
    torch.testing.assert_close(found, expected)
    assert all(each.grad is None or each.grad.isfinite().all() for each in layer.parameters())


def test_the_projection_ignores_padding(case):
    layer, x = MomentProjection(*case), case.sample(2, 30)
    weights, padded = case.weights(30) * MASK, x.where(MASK[..., None], torch.nan)
    found = value_and_gradients(lambda x, w: layer(x, weights=w)[1, :21], padded, weights)
    expected = value_and_gradients(lambda x, w: layer(x[1, :21], weights=w[1, :21]), x, weights)
    torch.testing.assert_close(found, expected)
    y = layer(padded, weights=MASK)
    torch.testing.assert_close(y[1, :21], layer(x[1, :21]))
    assert y[1, 21:].isnan().all()


@pytest.mark.parametrize("learned", [False, True])
def test_padding_outside_the_domain_of_the_test_functions(learned):
    rate = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    layer = Moments(bases.Custom(lambda x: rate * x.log(), 1))
    x = torch.tensor([[1.0], [4.0], [0.0]], dtype=torch.float64, requires_grad=True)
    layer(x, torch.tensor([1.0, 1.0, 0.0], requires_grad=learned)).sum().backward()
    assert x.grad.flatten().tolist() == pytest.approx([1, 1 / 4, 0])
    assert float(rate.grad) == pytest.approx(float(torch.tensor(2.0).log()))


def test_a_weight_of_zero_keeps_its_derivative():
    x, weights = torch.tensor([[1.0], [3.0], [7.0]]), torch.tensor([1.0, 1, 0], requires_grad=True)
    Moments(bases.MeanCovariance(1))(x, weights)[0].backward()
    assert weights.grad.tolist() == pytest.approx([-0.5, 0.5, 2.5])


def test_padding_is_ignored_in_many_dimensions_and_under_transforms():
    layer, x = Moments(bases.MeanCovariance(9)), randn(2, 30, 9)
    padded, expected = x.where(MASK[..., None], torch.nan), layer(x[1, :21])
    compiled = torch.compile(layer, fullgraph=True, backend="eager")
    for function in layer, torch.func.vmap(layer), compiled:
        torch.testing.assert_close(function(padded, MASK.float())[1], expected)
        torch.testing.assert_close(function(padded.nan_to_num(1e200), MASK)[1], expected)


@pytest.mark.parametrize("mask", [MASK.long(), MASK.byte(), MASK.bfloat16(), MASK / 21])
def test_a_mask_of_any_dtype_takes_the_closed_form(mask, monkeypatch):
    monkeypatch.delattr("torch_mcot.nn.projection.nearest")
    layer = MomentProjection(bases.MeanCovariance(3), marginals.Gaussian(torch.zeros(3)))
    x = randn(2, 30, 3)
    torch.testing.assert_close(layer(x, weights=mask)[1, :21], layer(x[1, :21]))


def test_counts_are_no_mask():
    basis, counts = bases.MeanCovariance(1), torch.arange(30) % 3
    y = MomentProjection(basis)(randn(30, 1), torch.tensor([0.0, 1.0]), counts)
    assert basis(y.repeat_interleave(counts, 0)).mean(0).tolist() == pytest.approx([0, 1])


def test_the_centers_and_widths_of_multipoles_receive_gradients():
    def moments(centers, widths):
        return Moments(bases.Multipoles(centers, widths, [0, 1], [1, 0]))(randn(5, 3))

    centers, widths = torch.zeros(2, 3).double(), torch.ones(2).double()
    assert gradcheck(moments, (centers.requires_grad_(), widths.requires_grad_()))
    learned = bases.Multipoles(centers.detach(), torch.nn.Parameter(torch.ones(2)), [0, 1], [1, 0])
    assert [name for name, _ in learned.named_parameters()] == ["widths"]


def test_a_list_of_weights_receives_gradients():
    x = randn(4, 2, 3)
    assert gradcheck(lambda w: costs.Barycenter([w, 1.0])(x), randn(1)[0].abs().requires_grad_())
    assert gradcheck(lambda w: costs.Graph([(0, 1)], weights=[w])(x), randn(1)[0].requires_grad_())


@pytest.mark.parametrize(
    "build",
    [
        lambda law: MomentProjection(bases.MeanCovariance(1), law),
        lambda law: Moments(bases.TotalDegree(law, 2)),
        lambda law: MCOTLoss(bases.TotalDegree(law, 2), costs.Coulomb(), 2, 10),
    ],
)
def test_a_layer_built_on_a_learned_law_warns(build):
    with pytest.warns(UserWarning, match="get none") as caught:
        build(marginals.Gaussian(torch.zeros(1, requires_grad=True)))
    assert caught[-1].filename == __file__


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_a_masked_tensor_gets_advice():
    x = torch.masked.masked_tensor(randn(3, 1), torch.ones(3, 1, dtype=torch.bool))
    with pytest.raises(TypeError, match="a mask as weights"):
        Moments(bases.MeanCovariance(1))(x)


def test_the_loss_reaches_a_tensor_that_its_cost_closes_over():
    charge = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    cost = costs.CustomPair(lambda x, y: charge / (x - y).norm(dim=-1))
    MCOTLoss(bases.MeanCovariance(1), cost, 2, 10)(torch.tensor([0.0, 1.0])).backward()
    assert float(charge.grad) == pytest.approx(1 / 2, rel=1e-4)
