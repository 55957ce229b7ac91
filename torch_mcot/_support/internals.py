"""The private parts of PyTorch that we use, each with a public stand-in for when it is gone."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn


def _find(path: str, fallback: Any) -> Any:
    found: Any = torch
    for name in path.split("."):
        found = getattr(found, name, None)
    return fallback if found is None else found


class _Probe(torch.autograd.Function):
    """It has no `setup_context`, so `torch.func` refuses it."""

    @staticmethod
    def forward(ctx: Any) -> None:
        return None


def _probe_for_transforms() -> bool:
    try:
        _Probe.apply()
    except RuntimeError:
        return True
    return False


def _lacks_memory(tensor: Tensor) -> bool:
    try:
        tensor.data_ptr()
    except RuntimeError:  # A wrapper has no memory of its own.
        return True
    return False


is_transforming: Callable[[], bool] = _find(
    "_C._are_functorch_transforms_active", _probe_for_transforms
)
"""Whether a `torch.func` transform is at work."""

is_wrapped: Callable[[Tensor], bool] = _find(
    "_C._functorch.is_functorch_wrapped_tensor", _lacks_memory
)
"""Whether such a transform follows a tensor."""

not_compiled: Callable[[Any], Any] = _find("_disable_dynamo", torch.compiler.disable)
"""`torch.compiler.disable`, without the seconds that importing the compiler takes."""

NATIVE_LIBRARY: str | None = _find("_C.__file__", None)
"""A library that links PyTorch's OpenMP runtime, if it has one."""


def has_forward_hooks(module: nn.Module) -> bool:
    """Whether a hook may change what calling `module` gives. If that cannot be told, yes."""
    own = vars(module)
    return bool(own.get("_forward_hooks", True) or own.get("_forward_pre_hooks", True))
