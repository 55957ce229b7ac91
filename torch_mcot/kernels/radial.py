"""An even power of the distance to a center."""

import numpy as np

from torch_mcot.kernels.simd import LANES, gather, kernel, scatter, splat


@kernel
def values_and_gradients(
    center: np.ndarray,
    scale: np.ndarray,
    half_power: int,
    points: np.ndarray,
    values: np.ndarray,
    gradients: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill `values (P,)` and `gradients (P, d)` of `|(x - center) / scale| ** (2 * half_power)`."""
    dim = len(center)
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        squared, lower = splat(0.0), splat(1.0)
        for axis in range(dim):
            u = (gather(points, first * dim + axis, dim, count) - center[axis]) * (1 / scale[axis])
            squared += u * u
        for _ in range(half_power - 1):
            lower *= squared
        scatter(values, first, 1, count, lower * squared)
        for axis in range(dim):
            offset = gather(points, first * dim + axis, dim, count) - center[axis]
            slope = lower * offset * (2 * half_power / scale[axis] ** 2)
            scatter(gradients, first * dim + axis, dim, count, slope)
