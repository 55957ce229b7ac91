"""Gauss rules on the line: n points that are exact up to degree 2 n - 1."""

import numpy as np
from scipy.linalg import eigh_tridiagonal

Rule = tuple[np.ndarray, np.ndarray]


def compressed(points: np.ndarray, weights: np.ndarray, degree: int) -> Rule:
    """`degree // 2 + 1` weighted points with the moments of the given ones up to `degree`."""
    size = degree // 2 + 1
    if len(points) <= size:
        return points, weights
    center = weights @ points
    offsets = points - center
    # Lanczos's method gives the recurrence of the orthonormal polynomials.
    vectors = np.sqrt(weights)[None]
    beside = []
    for _ in range(size - 1):
        following = offsets * vectors[-1]
        for _ in range(2):
            following -= (vectors @ following) @ vectors
        beside.append(np.linalg.norm(following))
        vectors = np.vstack([vectors, following / beside[-1]])
    diagonal = vectors**2 @ offsets
    if size > 1 and degree % 2 == 0:
        # The last entry sets only the next moment, which may be infinite.
        limit = 100 * (np.abs(diagonal[:-1]).max() + max(beside))
        diagonal[-1] = diagonal[-1].clip(-limit, limit)
    nodes, masses = _from_recurrence(diagonal, np.array(beside))
    return center + nodes, masses


def beta_rule(a: float, b: float, degree: int) -> Rule:
    """The Gauss rule of the law on [0, 1] with the density `x ** (a - 1) * (1 - x) ** (b - 1)`."""
    k = np.arange(1, degree // 2 + 1)
    total = 2 * k + a + b
    # The terms of the law's continued fraction, by odd and by even index.
    odd = np.r_[a / (a + b), (k + a) * (k + a + b - 1) / ((total - 1) * total)]
    even = np.r_[0, k * (k + b - 1) / ((total - 2) * (total - 1))]
    return _from_recurrence(odd + even, np.sqrt(odd[:-1] * even[1:]))


def _from_recurrence(diagonal: np.ndarray, beside: np.ndarray) -> Rule:
    """Golub and Welsch's rule for the Jacobi matrix with these entries."""
    nodes, vectors = eigh_tridiagonal(diagonal, beside)
    weights = vectors[0] ** 2
    # An eigenvector's small entries are lost in rounding, but Christoffel's formula keeps them.
    is_small = weights < 1e-6
    values = [np.zeros(is_small.sum()), np.ones(is_small.sum())]
    with np.errstate(over="ignore", invalid="ignore"):
        for shift, last, length in zip(diagonal, np.r_[0, beside], beside, strict=False):
            values.append(((nodes[is_small] - shift) * values[-1] - last * values[-2]) / length)
        weights[is_small] = np.nan_to_num(1 / np.square(values).sum(0))
    return nodes, weights
