import pytest
import torch
from common import randn
from torch.nn import functional

import torch_mcot as mcot
from torch_mcot.costs.kinks import Rounded, kink_scales
from torch_mcot.tracing import traced_cost

PROBES = randn(64, 2, 2)


def step(x):
    return x[:, 1] - x[:, 0]


# Each has a kink where the two points coincide.
KINKED = [
    lambda x: abs(step(x)).sum(1),
    lambda x: step(x).norm(dim=1),
    lambda x: step(x).norm(1, 1),
    lambda x: torch.linalg.vector_norm(step(x), ord=1, dim=-1),
    lambda x: torch.linalg.norm(step(x), dim=1),
    lambda x: step(x).square().sum(1).sqrt(),
    lambda x: functional.relu(step(x)).sum(1),
    lambda x: step(x).clamp(min=0).sum(1),
    lambda x: torch.clamp(step(x), -torch.inf, 0).sum(1),
    lambda x: step(x).clamp_max(0).sum(1),
    lambda x: torch.maximum(x[:, 0], x[:, 1]).sum(1),
    lambda x: torch.min(x[:, 0], x[:, 1]).sum(1),
    lambda x: x.amax(1).sum(1),
    lambda x: x.min(dim=1).values.sum(1),
    lambda x: x.max(1, True)[0].sum((1, 2)),
]


@pytest.mark.parametrize("function", KINKED)
@pytest.mark.parametrize("unit", [1, 1e-4])
def test_a_rounded_cost_is_close_and_smooth(function, unit):
    cost, probes = mcot.costs.Custom(function), PROBES * unit
    rounded = Rounded(cost, kink_scales(cost, probes), 1e-3)
    assert 0 < (rounded(probes) - cost(probes)).abs().max() < 3e-3 * unit
    sides = torch.stack([torch.tensor([[0, 0], [t, t]]) for t in (-1e-6, 1e-6)]).double() * unit
    jump, left = (
        c.values_and_gradients(sides, torch.ones(2))[1].diff(dim=0) for c in (cost, rounded)
    )
    assert jump.abs().max() > 0.9 and left.abs().max() < 0.01
    assert traced_cost(rounded, probes) is not None


@pytest.mark.parametrize(
    "function",
    [
        lambda x: step(x).square().sum(1),
        lambda x: step(x).sum(1) * torch.tensor([-1.0, 2.0]).abs().sum().double(),
        lambda x: step(x).sum(1).clamp(0, 1e-3) ** 1.5,  # Rounded, the base would be negative.
    ],
)
def test_what_cannot_or_need_not_be_rounded_is_not(function):
    assert kink_scales(mcot.costs.Custom(function), PROBES) == []
