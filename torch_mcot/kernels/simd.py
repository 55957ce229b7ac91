"""Short vectors of doubles, so that kernels vectorise by construction.

Kernels put one particle or point in each lane of a vector, and otherwise read like scalar code.
Each primitive is defined here in Python, and `llvm/vectors.py` generates the same in machine code.
Arrays must be contiguous, and no index is checked.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torch_mcot.kernels.compiling import using_numba

HAS_AVX512 = False
with using_numba():
    from numba.core import codegen, config

    # These are the features that Numba compiles for, and part of the key of its cache.
    _chosen = vars(config)["CPU_FEATURES"]  # Numba fills this module from the environment.
    _features = codegen.get_host_cpu_features() if _chosen is None else _chosen
    HAS_AVX512 = "+avx512f" in _features.split(",")

# A vector wider than a register would make the kernels spill, and run at half their speed.
LANES = 8 if HAS_AVX512 else 4

FLUSH = 256 * LANES
"""Points in a partial sum. Summing in two levels keeps the rounding of long sums near one ulp."""

Lanes = Any  # A vector.
Rows = Any  # The memory for several vectors that `scratch` gives.


class _PythonVector(np.ndarray):
    """A vector in plain Python. As in compiled code, `a += b` changes no other variable."""

    __iadd__: Any = np.ndarray.__add__
    __isub__: Any = np.ndarray.__sub__
    __imul__: Any = np.ndarray.__mul__


def vector(numbers: Any) -> Lanes:
    """For the Python definitions of primitives: a vector with a copy of `numbers`."""
    return np.array(numbers, dtype=np.float64).view(_PythonVector)


class VectorMakers(NamedTuple):
    """The primitives that fix the width of a vector. All others suit any width."""

    splat: Callable[..., Lanes]
    load: Callable[..., Lanes]
    gather: Callable[..., Lanes]
    scratch: Callable[..., Rows]


def _makers(width: int) -> VectorMakers:
    def splat(value: float) -> Lanes:
        """`value` in every lane."""
        return vector([value] * width)

    def load(rows: Rows, row: int) -> Lanes:
        """The `row`-th vector in an array, or in `scratch`."""
        return vector(rows.flat[row * width : (row + 1) * width])

    def gather(array: np.ndarray, first: int, stride: int, count: int) -> Lanes:
        """`array.flat[first + lane * stride]`. Lanes from `count` on repeat the last real one."""
        return vector(array.flat[first + np.arange(width).clip(max=count - 1) * stride])

    def scratch(num_rows: int) -> Rows:
        """`num_rows` vectors of zeros, none across cache lines. The kernel must `release` them."""
        return np.zeros(num_rows * width)

    return VectorMakers(splat, load, gather, scratch)


MAKERS = {width: _makers(width) for width in (4, 8)}
splat, load, gather, scratch = MAKERS[LANES]


def release(rows: Rows) -> None:
    """Free what `scratch` gave. In plain Python the garbage collector does that."""


def store(rows: Rows, row: int, value: Lanes) -> None:
    """Make `value` the `row`-th vector of `rows`."""
    write(rows, row * len(value), len(value), value)


def accumulate(rows: Rows, row: int, value: Lanes) -> None:
    """Add `value` to the `row`-th vector of `rows`."""
    rows.flat[row * len(value) : (row + 1) * len(value)] += value


def scatter(array: np.ndarray, first: int, stride: int, count: int, value: Lanes) -> None:
    """Put the first `count` lanes of `value` at `array.flat[first + lane * stride]`."""
    array.flat[first + np.arange(count) * stride] = value[:count]


def write(array: np.ndarray, first: int, count: int, value: Lanes) -> None:
    """`scatter` with a stride of one, for which a full vector takes a single store."""
    array.flat[first : first + count] = value[:count]


def first_lanes(value: Lanes, count: int) -> Lanes:
    """`value` with the lanes from `count` on set to zero."""
    return vector(np.where(np.arange(len(value)) < count, value, 0))


def lane_sum(value: Lanes) -> Any:
    """The sum over the lanes."""
    return np.asarray(value).sum()


def at(array: np.ndarray, index: int) -> Any:
    """`array.flat[index]`, compiled without the test for a negative index."""
    return array.flat[index]


def put(array: np.ndarray, index: int, value: Any) -> None:
    """Set `array.flat[index]`, compiled without the test for a negative index."""
    array.flat[index] = value


def plain(number: int) -> int:
    """`number`, with its value hidden from Numba, which would compile a kernel anew for each."""
    return number
