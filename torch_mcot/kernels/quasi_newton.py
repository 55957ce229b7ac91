"""The two-loop recursion of L-BFGS on inner products alone."""

import numpy as np

from torch_mcot.kernels.simd import kernel


@kernel
def direction(
    order: np.ndarray, step_change: np.ndarray, change_change: np.ndarray, with_gradient: np.ndarray
) -> np.ndarray:
    """The quasi-Newton direction, as coefficients of the rows `g, s_0, y_0, s_1, y_1, ...`.

    Args:
        order: The slots in use, oldest first.
        step_change: `s_i . y_j`, needed where `i` is not newer than `j`.
        change_change: `y_i . y_j`.
        with_gradient: Each row's inner product with `g`.
    """
    coefficients = np.zeros(len(with_gradient))
    newest = order[-1]
    scale = step_change[newest, newest] / change_change[newest, newest]
    alpha = np.zeros(len(step_change))
    for place in range(len(order) - 1, -1, -1):
        i = order[place]
        total = with_gradient[1 + 2 * i]
        for j in order[place + 1 :]:
            total -= alpha[j] * step_change[i, j]
        alpha[i] = total / step_change[i, i]
    for place, i in enumerate(order):
        total = with_gradient[2 + 2 * i]
        for j in order:
            total -= alpha[j] * change_change[i, j]
        total *= scale
        for j in order[:place]:
            total -= coefficients[1 + 2 * j] * step_change[j, i]
        coefficients[1 + 2 * i] = total / step_change[i, i] - alpha[i]
        coefficients[2 + 2 * i] = scale * alpha[i]
    coefficients[0] = -scale
    return coefficients
