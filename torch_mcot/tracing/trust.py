"""A trace replaces its function only if it was recorded without error and agrees with PyTorch."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_mcot._support.dispatch import fits_kernels, plain_pytorch
from torch_mcot.running.log import logger
from torch_mcot.tracing.symbols import ITEM_BITS, Untraceable

T = TypeVar("T")

_MOST_PROBES = 1024  # More would check the trace at more points, and delay the solve.
_TOLERANCE = 1e-10  # Far above the rounding of doubles, and far below that of single precision.


def attempt(name: str, build: Callable[[Tensor], T], items: Tensor) -> T | None:
    """`build(probes)` in plain PyTorch for some of `items`, or None if anything goes wrong.

    There are more probes than any trace has items, which exposes a use of the batch size. The log
    says what became of the function called `name`.
    """
    if not fits_kernels(items) or items.dtype != torch.float64 or not items.numel():
        logger.info("The %s is not traced: that needs the kernels, and float64 on the CPU.", name)
        return None
    count = min(max(len(items), ITEM_BITS + 1), _MOST_PROBES)
    try:
        with np.errstate(all="ignore"), plain_pytorch(), _outside_inference_mode():
            traced = build(items.detach()[torch.arange(count) * len(items) // count])
    except Exception as error:  # If the fault is the function's own, PyTorch will meet it again.
        logger.info("The %s runs in PyTorch, since its trace was given up: %r", name, error)
        return None
    logger.info("The %s was traced, and runs as a compiled program.", name)
    return traced


class _OrdinaryCopies(TorchFunctionMode):
    """Swaps tensors that were made in inference mode, which autograd refuses, for copies."""

    def __init__(self) -> None:
        super().__init__()
        self.pairs: dict[int, tuple[Tensor, Tensor]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        options = {key: self._swap(value) for key, value in (kwargs or {}).items()}
        return func(*map(self._swap, args), **options)

    def _swap(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._swap, value))
        if not (isinstance(value, Tensor) and value.is_inference()):
            return value
        if id(value) not in self.pairs:
            self.pairs[id(value)] = value, value.detach().clone()
        return self.pairs[id(value)][1]


@contextlib.contextmanager
def _outside_inference_mode() -> Iterator[None]:
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), _OrdinaryCopies() as copies:
        yield
    if not all(torch.equal(*pair) for pair in copies.pairs.values()):
        raise Untraceable("The function changes a tensor that outlives it.")


def require_agreement(found: np.ndarray, expected: Tensor) -> None:
    """Raise unless the arrays `(P, ...)` agree on the probes where PyTorch's result is finite."""
    if found.shape != expected.shape:
        raise Untraceable("The shapes differ.")
    found, wanted = found.reshape(len(found), -1), expected.numpy().reshape(len(found), -1)
    usable = np.isfinite(wanted).all(1)
    if 2 * usable.sum() <= len(usable):
        raise Untraceable("Too few probes have finite results.")
    found = found[usable]
    wanted = wanted[usable]
    sizes = np.abs(wanted)
    # A result may be small by cancellation, so it is also measured against the rest of its column.
    typical = np.sort(sizes, axis=0)[len(sizes) * 9 // 10]
    if not (np.abs(found - wanted) <= _TOLERANCE * (sizes + typical) + 1e-290).all():
        raise Untraceable("The trace disagrees with PyTorch.")
