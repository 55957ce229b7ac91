"""Helpers that let one piece of code run on tensors and on NumPy arrays.

The operations of a solver's step are small and many. On the CPU it hands arrays to the same code,
since a NumPy operation starts several times sooner than PyTorch's.
"""

from typing import Any

import numpy as np
import torch

Array = Any
"""A tensor, or a contiguous float64 NumPy array."""


def join(parts: list[Array]) -> Array:
    """`parts`, one after another along their first axis."""
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else torch.cat(parts)


def like(tensor: torch.Tensor, other: Array) -> Array:
    """`tensor` as the same kind of array as `other`."""
    return tensor.numpy() if isinstance(other, np.ndarray) else tensor.to(other)


def zeros_like(array: Array, size: int | None = None) -> Array:
    """Zeros in the same kind of array, of the same shape or else `(size,)`."""
    shape = array.shape if size is None else (size,)
    return np.zeros(shape) if isinstance(array, np.ndarray) else array.new_zeros(shape)


def dot(left: Array, right: Array) -> Array:
    """The inner product, shape `(1,)`. NumPy's BLAS would start threads that compete with ours."""
    return (left * right).sum()[None]


def lift(array: Array) -> torch.Tensor:
    """`array` as a tensor, sharing its memory."""
    return torch.from_numpy(array) if isinstance(array, np.ndarray) else array
