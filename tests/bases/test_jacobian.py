"""The plain Jacobian takes a pass for each axis where it can, and one for each function if not."""

import contextlib

import pytest
import torch
from common import randn
from torch.autograd.function import once_differentiable

from torch_mcot.bases import Custom

MATRIX, POINTS, FACTORS = randn(2, 9), randn(20, 2, seed=1), randn(20, 2, seed=2)


def sine_with(decorate):
    class Sine(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x.sin()

        backward = staticmethod(decorate(lambda ctx, g: g * ctx.saved_tensors[0].cos()))

    return lambda x: Sine.apply(x @ MATRIX) + x @ MATRIX


def by_autograd(function):
    slopes = torch.autograd.functional.jacobian(lambda x: function(x).sum(0), POINTS)
    return (slopes * FACTORS).mT


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
def test_one_backward_pass_through_the_function_serves(mode):
    passes = []

    def function(x):
        y = x @ MATRIX
        if y.requires_grad:
            y.register_hook(lambda gradient: passes.append(None))
        return y.sin()

    with mode():
        found = Custom(function, 2).jacobian(POINTS, FACTORS)
    assert len(passes) == 1
    torch.testing.assert_close(found, by_autograd(function))


@pytest.mark.parametrize(
    "function",
    [
        sine_with(once_differentiable),
        sine_with(torch.no_grad()),
        lambda x: (x @ MATRIX).relu().sqrt(),
        lambda x: torch.cdist(x, MATRIX.T),
    ],
)
def test_functions_without_a_sound_second_pass(function):
    torch.testing.assert_close(Custom(function, 2).jacobian(POINTS, FACTORS), by_autograd(function))
