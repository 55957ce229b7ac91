"""What PyTorch users expect of any layer."""

import copy
import pickle

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from torch_mcot import bases, marginals
from torch_mcot.nn import MomentProjection, Moments


@pytest.fixture(params=["moments", "projection"])
def build(request):
    if request.param == "moments":
        return lambda basis, marginal: Moments(basis)
    return MomentProjection


def value_and_gradient(layer, x, **options):
    x = x.detach().requires_grad_()
    output = layer(x, **options)
    return output, torch.autograd.grad(output.sin().sum(), x)[0]


def test_float32_and_strides(build, case):
    layer, x = build(*case), case.sample(40, 2)[::2].transpose(0, 1).float()
    assert not x.is_contiguous()
    expected = [each.float() for each in value_and_gradient(layer, x.double().contiguous())]
    found = value_and_gradient(layer.to(torch.float32), x)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_gradients(build, case, mode):
    layer, x = build(*case), case.sample(20)
    with mode():
        output = layer(x.clone(), weights=case.weights(20))
    assert not output.requires_grad
    torch.testing.assert_close(output, layer(x, weights=case.weights(20)))


def test_under_activation_checkpointing(build, waves):
    layer, x = build(*waves), waves.sample(20)
    found = value_and_gradient(lambda y: checkpoint(layer, y, use_reentrant=False), x)
    torch.testing.assert_close(found, value_and_gradient(layer, x))


def test_copies(build, case):
    layer, x = build(*case), case.sample(20)
    expected = layer(x)
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        torch.testing.assert_close(twin(x), expected, rtol=0, atol=0)


def test_state_dict_carries_the_basis_and_the_target(build, cross):
    other = marginals.UniformBox([0, 0], [1, 3])
    layer, twin = build(*cross), build(bases.HyperbolicCross(other, 4), other)
    twin.load_state_dict(layer.state_dict())
    torch.testing.assert_close(twin(cross.sample(20)), layer(cross.sample(20)))


def test_vmap_of_grad(build, case):
    layer, x, weights = build(*case), case.sample(3, 20), case.weights(3, 20)

    def loss(x, weights):
        return layer(x, weights=weights).sin().sum()

    found = torch.vmap(torch.func.grad(loss, argnums=(0, 1)), in_dims=(1, 0))(
        x.transpose(0, 1), weights
    )
    inputs = x.requires_grad_(), weights.requires_grad_()
    expected = torch.autograd.grad(loss(*inputs), inputs)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(torch.autograd.grad(torch.vmap(loss)(*inputs).sum(), inputs), found)


def test_vmap_checks_the_weights(build, cross):
    layer, weights = build(*cross), cross.weights(2, 20)
    weights[1, 4] = -1
    with pytest.raises(ValueError, match=r"entry \[1, 4\]"):
        torch.vmap(lambda weights: layer(cross.sample(20), weights=weights), randomness="same")(
            weights
        )


def test_jacrev(build, cross):
    layer, x = build(*cross), cross.sample(12)
    expected = torch.autograd.functional.jacobian(layer, x)
    torch.testing.assert_close(torch.func.jacrev(layer)(x), expected)


def test_an_ensemble_of_bases(build, waves):
    layer, x = build(*waves), waves.sample(20)

    def loss(frequency):
        state = {"basis.function.frequency": frequency}
        return torch.func.functional_call(layer, state, x).sin().sum()

    frequencies = torch.tensor([[0.9, 1.2], [1.0, 1.1]], dtype=torch.float64, requires_grad=True)
    (expected,) = torch.autograd.grad(sum(map(loss, frequencies)), frequencies)
    torch.testing.assert_close(torch.vmap(torch.func.grad(loss))(frequencies), expected)


def test_inside_a_compiled_model(build, cross):
    layer, x, weights = build(*cross), cross.sample(2, 20), cross.weights(20)

    def model(x):
        return 2 * layer(x.tanh(), weights=weights)

    found = value_and_gradient(torch.compile(model, backend="aot_eager"), x)
    torch.testing.assert_close(found, value_and_gradient(model, x))


def test_an_empty_batch(build, cross):
    layer = build(*cross)
    output, gradient = value_and_gradient(layer, torch.empty(0, 20, 2))
    assert output.shape == (0, *layer(cross.sample(20)).shape)
    assert gradient.shape == (0, 20, 2)


def test_the_output_may_be_overwritten(build, cross):
    layer, x = build(*cross), cross.sample(20)
    found = value_and_gradient(lambda x: layer(x).mul_(2), x)
    torch.testing.assert_close(found, value_and_gradient(lambda x: 2 * layer(x), x))


def test_the_graph_holds_only_a_cloud_and_its_weights(build, case):
    x = case.sample(2000).requires_grad_()
    output = build(*case)(x)
    nodes, kept = [output.grad_fn], 0
    while nodes:
        node = nodes.pop()
        saved = [getattr(node, name) for name in dir(node) if name.startswith("_saved_")]
        saved += getattr(node, "saved_tensors", ())
        kept += sum(each.numel() for each in saved if torch.is_tensor(each))
        nodes += [child for child, _ in node.next_functions if child]
    assert x.numel() <= kept < x.numel() + 2000 + 100
