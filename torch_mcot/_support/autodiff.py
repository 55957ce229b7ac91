"""Derivatives of users' functions that work in every autograd mode and leave no graph behind."""

import contextlib
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from torch_mcot._support.dispatch import is_traced
from torch_mcot._support.precision import without_autocast


@contextlib.contextmanager
def _unobserved() -> Iterator[None]:
    """Hide the tensors that a private graph saves from a caller's activation checkpointing."""
    with contextlib.ExitStack() as stack:
        # `torch.func.grad` forbids hooks, even in the parts of it that see plain tensors.
        with contextlib.suppress(RuntimeError):
            stack.enter_context(saved_tensors_hooks(Tensor.detach, lambda tensor: tensor))
        yield


@contextlib.contextmanager
def _recording() -> Iterator[None]:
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
        with _recording():
            value, pull = torch.func.vjp(function, x.detach())[:2]
        return value.detach(), _recording()(lambda v: pull(v)[0].detach())
    # Plain autograd is quicker to start, and accepts every `autograd.Function`.
    leaf = (x.clone() if x.is_inference() else x).detach().requires_grad_()
    with torch.enable_grad(), _unobserved():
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
    if len(picks) > 4:
        with contextlib.suppress(RuntimeError):  # Some backward passes cannot be vectorised.
            return torch.func.vmap(pullback)(picks)
    return torch.stack([pullback(pick) for pick in picks])


def call_like(function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """`function(*inputs)`; a module's own tensors follow the dtype and device of the inputs."""
    like, moved = inputs[0], {}
    if isinstance(function, torch.nn.Module):
        moved = {
            name: tensor.to(like)
            for name, tensor in [*function.named_parameters(), *function.named_buffers()]
            if tensor.is_floating_point()
            and (tensor.dtype != like.dtype or tensor.device != like.device)
        }
    with without_autocast(like.device):
        if moved and isinstance(function, torch.nn.Module):
            return torch.func.functional_call(function, moved, inputs)
        return function(*inputs)


def checked_output(name: str, output: object, like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """What a user's function returned for the input `like`, if it is a tensor of `shape`."""
    if not isinstance(output, Tensor):
        raise TypeError(f"{name} must return a tensor, not {type(output).__name__}.")
    if output.shape != shape:
        raise ValueError(
            f"Given shape {tuple(like.shape)}, {name} must return shape {tuple(shape)}, not "
            f"{tuple(output.shape)}."
        )
    if output.dtype != like.dtype:
        raise TypeError(f"Given {like.dtype}, {name} must return it too, not {output.dtype}.")
    return output
