"""Converting tensors for the compiled kernels, and choosing between those and plain PyTorch."""

import contextlib
import contextvars
import functools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from torch_mcot._support import internals
from torch_mcot._support.kernel_switch import kernel_switch

CHUNK = 2**20
"""Elements in the largest temporary of a chunk. More would trade memory for fewer calls."""

_HUGE = 2**22  # The bytes from which NumPy asks for huge pages.
_ALIGNMENT = 64  # Bytes, as in PyTorch's own allocations.
_compiled = contextvars.ContextVar("compiled", default=True)


@contextlib.contextmanager
def plain_pytorch() -> Iterator[None]:
    """Inside this context, CPU tensors take the plain PyTorch path, as they would on a GPU."""
    token = _compiled.set(False)
    try:
        yield
    finally:
        _compiled.reset(token)


def is_traced() -> bool:
    """Whether `torch.compile` or a `torch.func` transform is at work, which see no raw memory."""
    return torch.compiler.is_compiling() or internals.is_transforming()


def fits_kernels(tensor: Tensor) -> bool:
    """Whether the compiled kernels are in use, and may read `tensor`."""
    plain = type(tensor) is Tensor or type(tensor) is torch.nn.Parameter
    if not (plain and tensor.is_cpu) or is_traced():
        return False
    return _compiled.get() and kernel_switch.is_on()


@functools.cache
def _inherits(kind: type, anchor: str, names: tuple[str, ...]) -> bool:
    owner = next(each for each in kind.__mro__ if anchor in vars(each))
    return all(getattr(kind, name, None) is getattr(owner, name, None) for name in names)


def is_unchanged(module: nn.Module, anchor: str, *names: str) -> bool:
    """Whether the methods `names` are still those of the class that defines `anchor`.

    A subclass, a mixin or an assignment may replace one, and a kernel would not know.
    """
    kind: type = type(module)
    return _inherits(kind, anchor, names) and vars(module).keys().isdisjoint(names)


def is_called_plainly(module: nn.Module) -> bool:
    """Whether calling `module` is calling its `forward`, and no more."""
    return type(module).__call__ is nn.Module.__call__ and not internals.has_forward_hooks(module)


def as_array(tensor: Tensor, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """`tensor` as a contiguous float64 array, sharing its memory where it already is one.

    Kernels check no bounds, so pass the `shape` that the kernel assumes.
    """
    if shape is not None and tensor.shape != shape:
        raise ValueError(f"Expected a tensor of shape {shape}, not {tuple(tensor.shape)}.")
    if tensor.dtype is torch.bfloat16:  # NumPy has none.
        tensor = tensor.double()
    return np.ascontiguousarray(
        tensor.numpy(force=tensor.requires_grad or not tensor.is_cpu), float
    )


def as_tensor(array: np.ndarray, like: Tensor) -> Tensor:
    """A kernel's output in the dtype of its input."""
    tensor = torch.from_numpy(array)
    return tensor if like.dtype is torch.float64 else tensor.to(like.dtype)


def empty(like: Tensor, *shape: int) -> Tensor:
    """`like.new_empty(shape)`, but a large one is on huge pages where the system has them.

    NumPy asks for those and PyTorch does not. The faults of small pages would take a third of the
    time of a large step, and they slow the other ranks of a machine too.
    """
    size = math.prod(shape) * like.element_size()
    if size < _HUGE or not fits_kernels(like):
        return like.new_empty(shape)
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % _ALIGNMENT  # The rounding of BLAS depends on the alignment.
    return torch.from_numpy(memory[first : first + size]).view(like.dtype).view(shape)


def chunks(size: int, elements_per_item: int) -> Iterator[slice]:
    """Slices of `range(size)` whose temporaries hold about `CHUNK` elements; at least one."""
    length = max(1, CHUNK // max(1, elements_per_item))
    return (slice(first, first + length) for first in range(0, max(1, size), length))
