"""The optimizer with sparse gradients, half precision and autocast."""

import copy

import pytest
import torch
from common import descend, preset_problem, randn
from torch import nn

import torch_mcot as mcot
from torch_mcot.optim import ConstrainedLangevin


def unit_rows(weight):
    return weight.square().sum(1) - 1


def test_sparse_gradients_take_the_steps_of_dense_ones():
    def trained(sparse):
        start = nn.functional.normalize(randn(5, 3))
        table = nn.Embedding.from_pretrained(start.clone(), freeze=False, sparse=sparse)
        optimizer = ConstrainedLangevin(table.parameters(), unit_rows, lr=1e-2)
        descend(lambda: table(torch.tensor([1, 3, 1]))[:, 0].sum(), optimizer, 3)
        assert table.weight.grad.is_sparse == sparse and table.weight[1, 0] < start[1, 0]
        return table.weight

    torch.testing.assert_close(trained(True), trained(False), rtol=0, atol=0)


def on_the_sphere(dtype):
    x = nn.Parameter(torch.tensor([[0.0, 0.0, 1.0]], dtype=dtype))
    return x, ConstrainedLangevin([x], unit_rows, lr=2**-13, adapt_lr=False)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_steps_below_the_rounding_add_up_and_survive_a_checkpoint(dtype):
    (x, optimizer), (exact, reference) = on_the_sphere(dtype), on_the_sphere(torch.float32)
    descend(lambda: x[0, 0], optimizer, 20)
    twin, resumed = on_the_sphere(dtype)
    twin.data.copy_(x)
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    descend(lambda: twin[0, 0], resumed, 20)
    descend(lambda: exact[0, 0], reference, 40)
    assert twin.equal(exact.to(dtype))
    torch.testing.assert_close(twin + resumed.state[twin]["remainder"], exact, rtol=0, atol=1e-9)


def test_a_plan_under_autocast_and_in_half_precision():
    def trained(dtype, autocast):
        plan = mcot.ParticlePlan(preset_problem("gaussian-3d", 3, 3), 20, dtype=dtype)
        optimizer = ConstrainedLangevin(plan.parameters(), plan.constraint, lr=1e-2, adapt_lr=False)
        with torch.autocast("cpu", enabled=autocast):
            descend(plan, optimizer, 5)
        assert plan.positions.dtype is dtype and optimizer.report(plan()).residual < 1e-5
        return plan.positions

    expected = trained(torch.float32, False)
    assert trained(torch.float32, True).equal(expected)
    torch.testing.assert_close(trained(torch.bfloat16, False).float(), expected, rtol=0, atol=0.03)
