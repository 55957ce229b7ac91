"""Derivatives of users' functions that work in every autograd mode and leave no graph behind."""

import contextlib
import threading
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks

from torch_mcot._support import internals
from torch_mcot._support.dispatch import is_traced
from torch_mcot._support.precision import without_autocast

_SWAPPING = threading.RLock()  # Held while a user's module holds other tensors than its own.
# Up to so many rows of a Jacobian, a loop over them is done before `vmap` has started.
_MOST_LOOPED_ROWS = 4


@contextlib.contextmanager
def _hidden_from_checkpointing() -> Iterator[None]:
    """Hide the tensors that a private graph saves from a caller's activation checkpointing."""
    with contextlib.ExitStack() as stack:
        # `torch.func.grad` forbids hooks, even in the parts of it that see plain tensors.
        with contextlib.suppress(RuntimeError):
            stack.enter_context(saved_tensors_hooks(Tensor.detach, lambda tensor: tensor))
        yield


@contextlib.contextmanager
def _outside_inference_mode() -> Iterator[None]:
    """Leave inference mode, in which `torch.func` of older releases gives gradients of zero."""
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad():
        yield


def value_and_pullback(
    function: Callable[[Tensor], Tensor], x: Tensor
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """`function(x)`, and the map from `v` of that shape to the gradient of `v . function`."""
    if torch.is_inference_mode_enabled() or is_traced():
        with _outside_inference_mode():
            value, pull = torch.func.vjp(function, x.detach())[:2]
        return value.detach(), _outside_inference_mode()(lambda v: pull(v)[0].detach())
    # Plain autograd is quicker to start, and accepts every `autograd.Function`.
    leaf = (x.clone() if x.is_inference() else x).detach().requires_grad_()
    with torch.enable_grad(), _hidden_from_checkpointing():
        value = function(leaf)

    def pullback(v: Tensor) -> Tensor:
        if not value.requires_grad:
            return torch.zeros_like(leaf)
        return torch.autograd.grad(value, leaf, v, retain_graph=True, materialize_grads=True)[0]

    return value.detach(), pullback


def gradient_of(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """The gradient of a scalar function, in a form that `value_and_pullback` can differentiate."""
    if torch.is_inference_mode_enabled() or is_traced():
        return torch.func.grad(function)
    return lambda x: torch.autograd.grad(function(x), x, create_graph=True)[0]


def dense_jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The Jacobian `(R, n)` of a function from `(n,)` to `(R,)`."""
    value, pullback = value_and_pullback(function, x)
    picks = torch.eye(len(value), dtype=x.dtype, device=x.device)
    if len(picks) > _MOST_LOOPED_ROWS:
        with contextlib.suppress(RuntimeError):  # Some backward passes cannot be vectorised.
            return torch.func.vmap(pullback)(picks)
    return torch.stack([pullback(pick) for pick in picks])


def call_like(function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """`function(*inputs)`; a module's own tensors follow the dtype and device of the inputs.

    Other threads may use the same module, so it is a shallow copy that gets the converted tensors.
    """
    with without_autocast(inputs[0].device):
        if not isinstance(function, nn.Module):
            return function(*inputs)
        if torch.compiler.is_compiling():
            moved = _converted_tensors(function, inputs[0])
            return _call_with(function, moved, inputs) if moved else function(*inputs)
        with _SWAPPING:
            moved = _converted_tensors(function, inputs[0])
        if not moved:
            return function(*inputs)
        # A copy of a compiled module, or of one with bound methods as attributes, still
        # reads the original's tensors, and fails on their dtype. The original is then changed.
        with contextlib.suppress(RuntimeError):
            return internals.shallow_copy(function, moved)(*inputs)
        with _SWAPPING:
            return _call_with(function, moved, inputs)


def _call_with(module: nn.Module, tensors: dict[str, Tensor], inputs: tuple[Tensor, ...]) -> Tensor:
    """Call `module`, which holds `tensors` in place of its own for that time."""
    return torch.func.functional_call(module, tensors, inputs, tie_weights=False)


def _converted_tensors(module: nn.Module, like: Tensor) -> dict[str, Tensor]:
    """By name, the floating-point tensors of `module` that differ from `like`, converted to it."""
    return {
        name: tensor.to(like)
        for name, tensor in tensors_of(module).items()
        if tensor.is_floating_point() and (tensor.dtype, tensor.device) != (like.dtype, like.device)
    }


def tensors_of(module: nn.Module) -> dict[str, Tensor]:
    """The parameters and buffers of `module`, under every name that they have."""
    found: dict[str, Tensor] = dict(module.named_parameters(remove_duplicate=False))
    found.update(module.named_buffers(remove_duplicate=False))
    return found


def checked_output(
    name: str, output: object, like: Tensor, shape: tuple[int, ...], advice: str = ""
) -> Tensor:
    """What a user's function returned for the input `like`, if it is a tensor of `shape`."""
    if not isinstance(output, Tensor):
        raise TypeError(f"{name} must return a tensor, not {type(output).__name__}.")
    if output.shape != shape:
        raise ValueError(
            f"Given shape {tuple(like.shape)}, {name} must return shape {tuple(shape)}, not "
            f"{tuple(output.shape)}. {advice}".rstrip()
        )
    if output.dtype != like.dtype:
        raise TypeError(f"Given {like.dtype}, {name} must return it too, not {output.dtype}.")
    return output
