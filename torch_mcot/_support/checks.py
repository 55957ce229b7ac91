"""Checks of users' arguments, with messages that name the cause."""

import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor

from torch_mcot._support.precision import float64_home


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as an int of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def slot(name: str, value: Any, size: int) -> int:
    """`value` as one of `size` slots. A negative one counts from the end."""
    if whole_number(name, value, -size) >= size:
        raise ValueError(f"{name} must be below {size}, the number of slots, not {value}.")
    return int(value) % size


def non_negative(name: str, value: Any) -> float:
    """`value` as a finite float of at least zero."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not math.isfinite(value) or value < 0:
        raise ValueError(f"{name} must be finite and not negative, not {value}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """`value` as a finite float above zero."""
    number = non_negative(name, value)
    if number == 0:
        raise ValueError(f"{name} must be positive, not 0.")
    return number


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """`value`, if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def instance(name: str, value: Any, kind: type, advice: str) -> None:
    """Raise unless `value` is a `kind`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, not {type(value).__name__}. {advice}")


def split_mask(value: Any) -> tuple[Any, np.ndarray | None]:
    """The data of a masked array or tensor, and where they are masked; else `value` and None."""
    if isinstance(value, MaskedTensor):
        return value.get_data().to_dense(), ~value.get_mask().to_dense().numpy(force=True)
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.stack(value)
    if np.ma.isMaskedArray(value):
        return value.data, np.ma.getmaskarray(value)
    return value, None


def tracked(value: Any) -> Tensor | None:
    """`value` as one tensor, if it is or lists tensors that require a gradient; else None."""
    if isinstance(value, Tensor):
        return split_mask(value)[0] if value.requires_grad else None
    if not isinstance(value, list | tuple) or not _holds_tensors(value):
        return None
    parts = [tracked(each) for each in value]
    like = next((each for each in parts if each is not None), None)
    if like is None:
        return None
    pairs = zip(value, parts, strict=True)
    options: dict[str, Any] = {"dtype": like.dtype, "device": like.device}
    return torch.stack([torch.as_tensor(a, **options) if b is None else b for a, b in pairs])


def _holds_tensors(items: Sequence[Any]) -> bool:
    """Whether nested lists hold a tensor. It goes by types, which is quick on long lists."""
    kinds = set(map(type, items))
    if any(issubclass(kind, Tensor) for kind in kinds):
        return True
    if kinds.isdisjoint({list, tuple}):
        return False
    return _holds_tensors([x for each in items if type(each) in (list, tuple) for x in each])


def any_tracked(*values: Any) -> bool:
    """Whether any of `values` is or lists a tensor that requires a gradient."""
    return any(tracked(value) is not None for value in values)


def real_array(name: str, value: Any) -> np.ndarray:
    """A float64 copy of `value`, which must hold real numbers."""
    if type(value) in (Tensor, torch.nn.Parameter) and value.is_meta:
        raise ValueError(f'{name} is on the meta device, and has no values. Give it device="cpu".')
    try:
        if isinstance(value, list | tuple) and (stacked := tracked(value)) is not None:
            value = stacked
        if isinstance(value, Tensor) and value.dtype is torch.bfloat16:  # NumPy has none.
            value = value.float()
        array = value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
        if array.dtype.kind not in "fiub":
            raise TypeError(f"its type is {array.dtype}")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a regular array of real numbers: {error}") from error
    return np.array(array, dtype=np.float64, order="C")


def require_finite(name: str, array: np.ndarray) -> None:
    """Raise unless `array` holds no NaN and no infinity."""
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ValueError(f"{name} holds NaN or infinity at index {index}.")


def finite_tensor(name: str, value: Any) -> Tensor:
    """A float64 CPU copy of `value`, which must hold finite real numbers, none of them masked."""
    value, is_masked = split_mask(value)
    array = real_array(name, value)
    if is_masked is not None and is_masked.any():
        raise ValueError(f"{name} has masked entries, but all of its values are needed.")
    require_finite(name, array)
    return torch.from_numpy(array)


def last_axis(name: str, value: Tensor, size: int) -> None:
    """Raise unless `value` has shape `(..., size)`."""
    if value.shape[-1:] != (size,):
        raise ValueError(f"{name} must have shape (..., {size}), not {tuple(value.shape)}.")


def probabilities(name: str, value: Any, size: int) -> Tensor:
    """`size` non-negative weights, rescaled to sum to 1; equal ones for None. Masked ones are 0."""
    value, is_masked = split_mask(value)
    if is_masked is not None:
        value = np.where(is_masked, 0.0, real_array(name, value))
    weights = finite_tensor(name, np.ones(size) if value is None else value)
    if weights.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), not {tuple(weights.shape)}.")
    if (weights < 0).any():
        index = int(weights.argmin())
        raise ValueError(f"{name} must not be negative, but entry {index} is {weights[index]:g}.")
    if not weights.any():
        raise ValueError(f"{name} are all zero. At least one must be positive.")
    weights = weights / weights.max()
    return weights / weights.sum()


def floating_dtype(name: str, dtype: Any) -> torch.dtype:
    """`dtype`, if it is one that the library computes in."""
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"{name} must be float32 or float64, not {dtype}.")
    return dtype


def device(value: Any) -> torch.device:
    """`value` as a device on which plans can be solved."""
    try:
        found = torch.empty(0, device=value).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"The device {value!r} cannot be used: {cause}") from None
    if float64_home(found) != found:
        raise ValueError(
            f"The device {found} has no float64, in which a problem's constraints are held. Keep "
            "plans and solves on the CPU; the layers of torch_mcot.nn work on any device."
        )
    return found
