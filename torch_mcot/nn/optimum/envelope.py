"""The optimal plans of `MCOTLoss` as an operator, and the guard on its second derivatives."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_mcot._support import internals
from torch_mcot._support.autodiff import tensors_of
from torch_mcot.nn.operators import Tensors, operator
from torch_mcot.nn.state import state_of


class _Calling(nn.Module):
    """Lets `functional_call` run any function while `layer` holds other tensors."""

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, function: Callable[[], Tensors]) -> Tensors:
        return function()


def _is_plain_and_equal(held: Tensor, given: Tensor) -> bool:
    """Whether a solve can read `held`, a tensor of the layer, in place of `given`."""
    if internals.is_wrapped(held) or internals.in_forward_mode():
        return False
    is_plain = type(held) in (Tensor, nn.Parameter) and held.device == given.device
    return is_plain and held.equal(given)


def empty_plans(target: Tensor, shape: tuple[int, ...]) -> Tensors:
    """Empty tensors with the shapes of the results of `optimal_plans`."""
    batch = target.shape[:-1]
    sizes = (*batch, *shape), (*batch, shape[0]), target.shape, batch
    return tuple(target.new_empty(size) for size in sizes)


class _OptimalPlans:
    """`MCOTLoss.solve_batch`, for plans of shape `(count, size, dim)`. Give it detached tensors."""

    schema = (
        "optimal_plans(Tensor target, Tensor constants, str layer, ScalarType precision, "
        "int count, int size, int dim) -> (Tensor, Tensor, Tensor, Tensor)"
    )

    @staticmethod
    def compute(target: Tensor, constants: Tensor, handle: str, precision: Any, *_: int) -> Tensors:
        state = state_of(handle)
        layer: Any = state.module
        pairs = list(zip(state.names, state.split(constants), strict=True))
        held = tensors_of(layer)
        # `functional_call` would change a cost or a basis that other threads may be using.
        if all(_is_plain_and_equal(held[name], tensor) for name, tensor in pairs):
            return layer.solve_batch(target, precision)
        own = {f"layer.{name}": tensor for name, tensor in pairs}
        arguments = (lambda: layer.solve_batch(target, precision),)
        return torch.func.functional_call(_Calling(layer), own, arguments, tie_weights=False)

    @staticmethod
    def shapes(target: Tensor, *rest: Any) -> Tensors:
        return empty_plans(target, rest[-3:])


optimal_plans = operator(_OptimalPlans)


class _Identity:
    @staticmethod
    def compute(value: Tensor, *_: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def shapes(value: Tensor, *_: Tensor) -> Tensor:
        return torch.empty_like(value)

    @staticmethod
    def keep(ctx: Any, inputs: Any, output: Tensor) -> Tensors:
        return inputs[:1]


class _FirstOrder(_Identity):
    """The identity, whose derivative cannot be differentiated by what `value` depends on."""

    schema = "first_order(Tensor value) -> Tensor"

    @staticmethod
    def backward(ctx: Any, kept: Tensors, change: Tensor | None) -> Tensor | None:
        return None if change is None else change * _ones_without_derivative(kept[0])

    jvp = backward


first_order = operator(_FirstOrder)


class _OnesWithoutDerivative(_Identity):
    """Ones that depend on `value` in the graph, and raise when they are differentiated."""

    schema = "refusal(Tensor value) -> Tensor"

    @staticmethod
    def compute(value: Tensor, *_: Tensor) -> Tensor:
        return torch.ones_like(value)

    @staticmethod
    def backward(*_: Any) -> None:
        raise RuntimeError(
            "MCOTLoss has first derivatives only: the envelope theorem does not give second ones."
        )

    jvp = backward


_ones_without_derivative = operator(_OnesWithoutDerivative)
