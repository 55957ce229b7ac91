"""Sums of squared distances and their gradients, in time linear in the slots and the edges.

Each kernel fills `values (K,)`, and `gradients (K, M, d)` times `factors (K,)`, from `positions`.
`axes` is `unrolled_axes(d)`.
"""

import numpy as np

from torch_mcot.kernels.compiling import MOST_UNROLLED_AXES, kernel


@kernel
def about_the_mean(
    weights: np.ndarray,
    axes: tuple[int, ...],
    positions: np.ndarray,
    factors: np.ndarray,
    values: np.ndarray,
    gradients: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """The variance of each configuration under `weights (M,)`, which sum to 1."""
    dim = len(axes) if len(axes) <= MOST_UNROLLED_AXES else positions.shape[2]
    for k in range(start, stop):
        total = 0.0
        twice = 2.0 * factors[k]
        for axis in range(dim):
            # Offsets from one of the points keep their digits far from the origin.
            origin = positions[k, 0, axis]
            mean = 0.0
            for m in range(len(weights)):
                mean += weights[m] * (positions[k, m, axis] - origin)
            for m in range(len(weights)):
                offset = positions[k, m, axis] - origin - mean
                total += weights[m] * offset * offset
                gradients[k, m, axis] = twice * weights[m] * offset
        values[k] = total


@kernel
def along_edges(
    edges: np.ndarray,
    weights: np.ndarray,
    axes: tuple[int, ...],
    positions: np.ndarray,
    factors: np.ndarray,
    values: np.ndarray,
    gradients: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """The squared lengths of `edges (E, 2)`, summed with `weights (E,)`."""
    dim = len(axes) if len(axes) <= MOST_UNROLLED_AXES else positions.shape[2]
    for k in range(start, stop):
        total = 0.0
        twice = 2.0 * factors[k]
        for m in range(positions.shape[1]):
            for axis in range(dim):
                gradients[k, m, axis] = 0.0
        for edge in range(len(edges)):
            i = edges[edge, 0]
            j = edges[edge, 1]
            squared = 0.0
            for axis in range(dim):
                difference = positions[k, i, axis] - positions[k, j, axis]
                squared += difference * difference
                pull = twice * weights[edge] * difference
                gradients[k, i, axis] += pull
                gradients[k, j, axis] -= pull
            total += weights[edge] * squared
        values[k] = total
