"""A small kernel that tells, before any call relies on kernels, whether Numba can compile them."""

import numpy as np

from torch_mcot.kernels.compiling import inline, kernel
from torch_mcot.kernels.functions import if_tiny, rsqrt
from torch_mcot.kernels.simd import Lanes, gather, lane_sum, load, put, release, scratch, store


@inline
def _inverse_root(x: Lanes) -> Lanes:
    return if_tiny(x, 0.0, rsqrt(x))


@kernel
def _sum_inverse_roots(numbers: np.ndarray, total: np.ndarray) -> None:
    rows = scratch(1)
    store(rows, 0, _inverse_root(gather(numbers, 0, 1, len(numbers))))
    put(total, 0, lane_sum(load(rows, 0) * 2.0))
    release(rows)


def run() -> None:
    """Raise if the kernel cannot be compiled, or if its result is wrong."""
    total = np.zeros(1)
    _sum_inverse_roots.compiled(np.array([4.0, 16.0, 0.0]), total)
    if not abs(total[0] - 1.5) < 1e-12:
        raise ArithmeticError(f"a compiled test gave {total[0]} for 1.5")
