"""The optimal plans of `MCOTLoss` as an operator, and the guard on its second derivatives."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_mcot.nn.operators import Tensors, operator
from torch_mcot.nn.state import state_of


class _Calling(nn.Module):
    """Lets `functional_call` run any function while `layer` holds other tensors."""

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, function: Callable[[], Tensors]) -> Tensors:
        return function()


def empty_plans(target: Tensor, shape: tuple[int, ...]) -> Tensors:
    """Room for the results of `optimal_plans`."""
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
        if not state.names:
            return layer.solve_batch(target, precision)
        pairs = zip(state.names, state.split(constants), strict=True)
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
        return None if change is None else change * _refusal(kept[0])

    jvp = backward


first_order = operator(_FirstOrder)


class _Refusal(_Identity):
    """Ones, tied to `value`, so that any second derivative comes this way."""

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


_refusal = operator(_Refusal)
