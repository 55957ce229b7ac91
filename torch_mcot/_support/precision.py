"""Keeping float64 buffers unrounded when a model is cast, and converting lower precisions."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from torch_mcot._support import internals
from torch_mcot._support.internals import Function

HALVES = (torch.float16, torch.bfloat16)
_LOWER = (torch.float32, *HALVES)
_CPU = torch.device("cpu")


@functools.cache
def _has_float64(device: torch.device) -> bool:
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def float64_home(device: torch.device) -> torch.device:
    """Where to compute in float64 for tensors on `device`: there or, if it cannot, on the CPU."""
    if device.type in ("cpu", "cuda"):
        return device
    if torch.compiler.is_compiling():
        return _CPU if device.type == "mps" else device
    return device if _has_float64(device) else _CPU


def _as(tensor: Tensor, **wanted: Any) -> Tensor:
    """`tensor.to(**wanted)`, with no call where it changes nothing: a trace would record one."""
    same = all(getattr(tensor, name) == value for name, value in wanted.items())
    return tensor if same else tensor.to(**wanted)


def widened(tensor: Tensor) -> Tensor:
    """`tensor` in float64, at its `float64_home`. Gradients pass."""
    return _as(_as(tensor, device=float64_home(tensor.device)), dtype=torch.float64)


def _is_autocast(device: torch.device) -> bool:
    return device.type != "meta" and torch.is_autocast_enabled(device.type)


def returned(result: Tensor, given: Tensor, copy: bool = False) -> Tensor:
    """A layer's float64 `result`, in the dtype and on the device of its input `given`.

    Under autocast that is at least float32, as for PyTorch's own delicate operations.
    """
    dtype = torch.float32 if given.dtype in HALVES and _is_autocast(given.device) else given.dtype
    return _as(
        result.to(dtype, copy=True) if copy else _as(result, dtype=dtype), device=given.device
    )


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager:
    """Inside this context, operations on `device` keep the dtype of their arguments."""
    if _is_autocast(device):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


class Float64Buffers(nn.Module):
    """A module whose own float64 buffers define it, and so are never rounded. List it first.

    They follow it to any device that has float64, but not to another dtype, and a `state_dict`
    that holds them rounded leaves them as they are. Parameters and children are cast as usual.

    Keep integers that define it in plain attributes: moving averages of buffers round those down.
    """

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        super().register_buffer(name, tensor, persistent)
        self._remember()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._remember()

    def __getstate__(self) -> dict[str, Any]:
        self._undo_casts()
        return {key: value for key, value in super().__getstate__().items() if key != "_originals"}

    def _remember(self) -> None:
        """Keep a second name for each buffer's memory, which outlives `buffer.data = rounded`."""
        self._undo_casts()
        own = self._definition().items()
        vars(self)["_originals"] = [(name, each, each.detach()) for name, each in own]

    def _undo_casts(self) -> None:
        originals: list[tuple[str, Tensor, Tensor]] = vars(self).get("_originals", [])
        for name, buffer, original in originals:
            if buffer.dtype is not torch.float64 and getattr(self, name, None) is buffer:
                buffer.data = original.to(float64_home(buffer.device))

    def _definition(self) -> dict[str, Tensor]:
        """The module's own float64 buffers."""
        buffers = self.named_buffers(recurse=False, remove_duplicate=False)
        return {name: buffer for name, buffer in buffers if buffer.dtype is torch.float64}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._undo_casts()
        own = self._definition()
        buffers = internals.buffer_table(self)
        buffers.update(dict.fromkeys(own))
        try:
            super()._apply(fn, recurse)
        finally:
            buffers.update(own)
        buffers.update({name: _moved(buffer, fn) for name, buffer in own.items()})
        self._remember()
        return self

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        self._undo_casts()
        for name, own in self._definition().items():
            given = state_dict.get(prefix + name)
            if isinstance(given, Tensor) and given.shape == own.shape and not given.is_meta:
                # This is `load_state_dict`'s own copy of the caller's dict.
                state_dict[prefix + name] = _restored(prefix + name, given, own)
        super()._load_from_state_dict(state_dict, prefix, *arguments)


@internals.constant_in_graphs
def undo_casts(module: nn.Module) -> None:
    """Restore the float64 buffers in `module` whose `.data` was cast, bypassing `Module.to`.

    Sharding wrappers with mixed precision do that.
    """
    for part in module.modules():
        if isinstance(part, Float64Buffers):
            part._undo_casts()


def built_on_cpu(function: Function) -> Function:
    """For constructors, which integrate on the CPU whatever PyTorch's default device is."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        with contextlib.nullcontext() if torch.empty(0).is_cpu else _CPU:
            return function(*arguments, **options)

    return cast(Function, wrapped)


def _moved(buffer: Tensor, convert: Callable[[Tensor], Tensor]) -> Tensor:
    """`convert(buffer)`, but for any change of dtype."""
    device = convert(torch.empty(0, dtype=torch.float32, device=buffer.device)).device
    if float64_home(device) == device:
        converted = convert(buffer)
        if converted.dtype is torch.float64:
            return converted
    return buffer.to(float64_home(device))


def _restored(name: str, given: Tensor, own: Tensor) -> Tensor:
    """What to load: `own` if `given` is that rounded, and otherwise `given` in float64."""
    wide = widened(given)
    if not own.is_meta:
        exact = own.detach().to(wide.device)
        rounded = any(torch.equal(exact.to(dtype).double(), wide) for dtype in _LOWER)
        if given.dtype in _LOWER and not rounded:  # An average has been rounded more than once.
            limits = torch.finfo(given.dtype)
            rounded = torch.allclose(wide, exact, 2 * limits.eps, limits.tiny * limits.eps)
        if rounded:
            return exact
    if given.dtype in HALVES:
        warnings.warn(
            f"The state_dict holds {name} in {given.dtype}, and its values are not this module's. "
            "They are loaded, but they define test functions, a target or a cost to three digits "
            "only. Save them in float64, or build the module as the saved one was built.",
            stacklevel=2,
        )
    return wide
