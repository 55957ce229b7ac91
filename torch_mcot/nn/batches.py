"""Batches of clouds and plans: their checks, their flat form, and `vmap` over them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_mcot._support import checks
from torch_mcot.bases.base import Basis


def check_tensor(name: str, value: Any, device: torch.device) -> None:
    """Raise unless `value` is a real tensor on `device`."""
    checks.instance(name, value, Tensor, "Convert it with torch.as_tensor.")
    if value.is_complex():
        raise TypeError(f"{name} must be real, not {value.dtype}.")
    if value.device != device:
        raise ValueError(f"{name} is on {value.device}, but x is on {device}.")


def as_clouds(
    basis: Basis, x: Tensor, weights: Tensor | None, plans: bool
) -> tuple[Tensor, Tensor]:
    """Checked points `(..., P, d)`, and float64 weights `(..., P)` that sum to 1."""
    checks.instance("x", x, Tensor, "Convert it with torch.as_tensor.")
    checks.floating_dtype("x", x.dtype)
    axes = ("K", "M") if plans else ("P",)
    if x.ndim <= len(axes) or x.shape[-1] != basis.dim or 0 in x.shape[-len(axes) - 1 :]:
        raise ValueError(
            f"x must have shape (..., {', '.join(axes)}, {basis.dim}) with at least one point, "
            f"not {tuple(x.shape)}."
        )
    count = x.shape[-len(axes) - 1]
    points = x.flatten(-3, -2) if plans else x
    size = points.shape[-2]
    if weights is None:
        return points, torch.full((size,), 1 / size, dtype=torch.float64, device=x.device)
    check_tensor("weights", weights, x.device)
    if weights.shape[-1:] != (count,):
        advice = (
            "" if plans or x.ndim < 3 else " For plans (K, M, d), build the layer with plans=True."
        )
        raise ValueError(
            f"Given x of shape {tuple(x.shape)}, weights must have shape (..., {count}), not "
            f"{tuple(weights.shape)}.{advice}"
        )
    weights = weights.double()
    inspect(_check_weights, weights)
    weights = weights.repeat_interleave(size // count, dim=-1)
    return points, weights / weights.sum(-1, keepdim=True)


def _check_weights(weights: Tensor) -> None:
    bad = ~(weights.isfinite() & (weights >= 0))
    if bad.any():
        raise ValueError(
            f"weights must be finite and not negative, but entry {bad.nonzero()[0].tolist()} is "
            f"{float(weights[bad][0]):g}."
        )
    totals = weights.sum(-1)
    bad = (totals == 0) | totals.isinf()
    if bad.any():
        raise ValueError(
            f"The weights of {name_first(bad)} sum to {float(totals[bad][0]):g}. The sum must be "
            "positive and finite."
        )


def name_first(mask: Tensor) -> str:
    """The first batch element that `mask` selects, in words."""
    return f"batch element {mask.nonzero()[0].tolist()}" if mask.ndim else "the cloud"


def broadcast(**tensors: tuple[Tensor, int]) -> tuple[torch.Size, list[Tensor]]:
    """The joint batch shape, and each `(tensor, rank of an element)` with one batch dimension."""
    shapes = {name: each.shape[: each.ndim - rank] for name, (each, rank) in tensors.items()}
    try:
        batch = torch.broadcast_tensors(*(torch.empty(*s, 0) for s in shapes.values()))[0].shape[
            :-1
        ]
    except RuntimeError:
        listed = ", ".join(f"{tuple(shape)} of {name}" for name, shape in shapes.items())
        raise ValueError(f"The batch shapes do not broadcast: {listed}.") from None
    flat = []
    for each, rank in tensors.values():
        element = each.shape[each.ndim - rank :]
        flat.append(each.expand(*batch, *element).reshape(batch.numel(), *element))
    return batch, flat


class _Inspect(torch.autograd.Function):
    @staticmethod
    def forward(check: Callable[..., None], *tensors: Tensor) -> None:
        check(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is differentiated."""

    @staticmethod
    def vmap(info: Any, in_dims: Any, check: Callable[..., None], *tensors: Tensor) -> Any:
        stacks = [
            each.expand(info.batch_size, *each.shape) if dim is None else each.movedim(dim, 0)
            for each, dim in zip(tensors, in_dims[1:], strict=True)
        ]
        return _Inspect.apply(check, *stacks), None


def inspect(check: Callable[..., None], *tensors: Tensor) -> None:
    """Let `check` branch on the values of `tensors`. The dimensions of `vmap` come first."""
    _Inspect.apply(check, *(each.detach() for each in tensors))


class Looped(torch.autograd.Function):
    """A function with a tuple of results, which `vmap` applies to one slice at a time."""

    @classmethod
    def vmap(cls, info: Any, in_dims: Any, *arguments: Any) -> Any:
        def select(index: int) -> list[Any]:
            pairs = zip(arguments, in_dims, strict=True)
            return [
                each.select(dim, index) if isinstance(dim, int) else each for each, dim in pairs
            ]

        results = [cls.apply(*select(index)) for index in range(info.batch_size)]
        columns = zip(*results, strict=True)
        stacks = tuple(None if each[0] is None else torch.stack(each) for each in columns)
        return stacks, tuple(None if each is None else 0 for each in stacks)
