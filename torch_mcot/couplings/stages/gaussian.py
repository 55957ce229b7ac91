"""What the means and covariances of the clouds prove of a cost of squared distances.

Take shares `w_m` that sum to 1, and positive definite matrices with `sum_m w_m A_m <= I`. By the
inequality of Cauchy and Schwarz, `|sum_m w_m x_m|^2 <= sum_m w_m x_m' inv(A_m) x_m` for all points.
So the potentials `w_m (|x|^2 - x' inv(A_m) x)` never add up to more than the barycenter cost,
whatever the clouds and whatever the matrices. The best are the linear maps from the barycenter of
Gaussians with the clouds' covariances onto those Gaussians, and then the bound is its cost.
"""

import collections
import functools
import math
from typing import NamedTuple

import numpy as np

from torch_mcot.costs import Barycenter, Graph
from torch_mcot.costs.base import is_plain
from torch_mcot.couplings.clouds import Clouds
from torch_mcot.couplings.incumbent import Incumbent
from torch_mcot.running import budget, work

_EPS = float(np.finfo(float).eps)
# Is added to the covariances, as a share of their mean variance. It loosens the bound for singular
# ones by about its root. With less, rounding would take as much.
_RIDGE = 1e-12
_FARTHEST = 1e140  # Beyond this coordinate, stretched squares could overflow.
_MOST_ITERATIONS = 100  # Stopping early only loosens the bound. Most clouds need about ten.
_SETTLED = 1e-7  # The error of the maps at which they stop. The bound's is about its square.


class Term(NamedTuple):
    """`factor` times the barycenter cost of some `slots`, with positive `shares` that sum to 1."""

    slots: np.ndarray
    shares: np.ndarray
    factor: float


class Alignment(NamedTuple):
    """The rows `(n, d)`, each cloud centered and mapped linearly.

    Attributes:
        mapped: Onto the Gaussian barycenter, so that all clouds have its covariance.
        halfway: By the square root of that map. A swap of two points of a cloud then raises the
            cost of a good plan by about their squared distance.
    """

    mapped: np.ndarray
    halfway: np.ndarray


class GaussianModel:
    """The means and covariances of `clouds`, for a cost that is the sum of `terms`."""

    def __init__(self, terms: list[Term], clouds: Clouds) -> None:
        self._terms = terms
        self._clouds = clouds
        # Offsets from one of the points keep their digits far from the origin.
        self._centered = np.split(clouds.points - clouds.points[0], clouds.starts[1:-1])
        self._means = np.empty((clouds.num_slots, clouds.dim))
        self._covariances = np.empty((clouds.num_slots, clouds.dim, clouds.dim))
        for slot, points in enumerate(self._centered):
            masses = clouds.masses[clouds.rows[slot]]
            self._means[slot] = masses @ points
            points -= self._means[slot]
            self._covariances[slot] = (points.T * masses) @ points

    @classmethod
    def of(cls, cost: object, clouds: Clouds) -> "GaussianModel | None":
        """The model, or None if `cost` is of another kind or the work would be too long."""
        terms = _terms(cost, clouds.num_slots)
        sizes = [clouds.sizes[slot] for term in terms for slot in term.slots]
        nanoseconds = sum(work.gaussian_map(size, clouds.dim) for size in sizes)
        is_in_range = abs(clouds.points).max() < _FARTHEST
        is_affordable = nanoseconds < work.GAUSSIAN_BOUND
        return cls(terms, clouds) if terms and is_in_range and is_affordable else None

    @functools.cached_property
    def potentials(self) -> np.ndarray:
        """Potentials `(n,)` under which no tuple has a negative reduced cost."""
        potentials = np.zeros(self._clouds.num_rows)
        reach = np.linalg.norm(self._means, axis=1).max()
        for slots, shares, factor in self._terms:
            vectors, values = _inverse_maps(self._covariances[slots], shares)
            offsets = self._means[slots] - shares @ self._means[slots]
            for i, slot in enumerate(slots):
                centered = self._centered[slot]
                squares = np.square(centered + offsets[i]).sum(1)
                stretched = np.square(centered @ vectors[i]) @ values[i]
                sizes = squares + stretched + reach * np.sqrt(squares)
                rounding = 8 * _EPS * (self._clouds.dim + len(slots)) * sizes
                own = squares - stretched - rounding
                potentials[self._clouds.rows[slot]] += factor * shares[i] * own
        return potentials

    def offer_bound(self, incumbent: Incumbent) -> None:
        """Offer the potentials, unless rounding has left their mean below zero and so of no use."""
        if self._clouds.masses @ self.potentials >= 0:
            potentials = self.potentials - incumbent.pricer.separable
            incumbent.offer_potentials(potentials, least_reduced_cost=0.0, is_proved=True)

    def alignment(self) -> Alignment:
        """For the cost if it is one barycenter cost of all slots, and else for equal shares."""
        size = self._clouds.num_slots
        first = self._terms[0]
        shares = first.shares if len(first.slots) == size else np.full(size, 1 / size)
        maps = list(zip(self._centered, *_inverse_maps(self._covariances, shares), strict=True))
        return Alignment(
            np.concatenate([own @ (axes * values @ axes.T) for own, axes, values in maps]),
            np.concatenate([own @ (axes * np.sqrt(values)) for own, axes, values in maps]),
        )


def _terms(cost: object, num_slots: int) -> list[Term]:
    """`cost` as a sum of barycenter costs, or an empty list if it is not known to be one."""
    if is_plain(cost, Barycenter):
        shares = cost.shares(num_slots).double().numpy(force=True)
        slots = np.flatnonzero(shares)
        return [Term(slots, shares[slots] / shares.sum(), 1.0)] if shares.min() >= 0 else []
    if not (is_plain(cost, Graph) and cost.is_built_in()):
        return []
    totals: dict[tuple[int, ...], float] = collections.defaultdict(float)
    for edge, weight in zip(cost.edges.tolist(), cost.weights.tolist(), strict=True):
        totals[tuple(sorted(edge))] += weight
    weights = {edge: total for edge, total in totals.items() if total and edge[0] != edge[1]}
    if not weights or min(weights.values()) < 0:
        return []
    whole = _as_one_term(np.array(list(weights)), np.array(list(weights.values())))
    if whole is not None:
        return [whole]
    # The squared distance of two points is four times their barycenter cost.
    return [Term(np.array(edge), np.full(2, 0.5), 4 * weight) for edge, weight in weights.items()]


def _as_one_term(edges: np.ndarray, weights: np.ndarray) -> Term | None:
    """The barycenter cost that equals the sum over distinct `edges (E, 2)` with `weights`, if any.

    A barycenter cost is `sum_{i < j} w_i w_j |x_i - x_j|^2`.
    """
    slots, ends = np.unique(edges.ravel(), return_inverse=True)
    if len(slots) < 3 or len(edges) < math.comb(len(slots), 2):
        return None
    # Among the logarithms of a slot's weights, its own share counts M - 2 times more than another.
    logarithms = np.bincount(ends, np.repeat(np.log(weights), 2)) / (len(slots) - 2)
    shares = np.exp(logarithms - logarithms.max())
    shares /= shares.sum()
    ratios = weights / shares[ends].reshape(-1, 2).prod(1)
    # The least ratio keeps the term below the cost, as for weights that were rounded to float32.
    return Term(slots, shares, ratios.min()) if ratios.max() < 1.00001 * ratios.min() else None


def _power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    """Of symmetric `matrices (..., d, d)`, whose eigenvalues are positive but for rounding."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, _EPS * values[..., -1:])
    return vectors * values[..., None, :] ** exponent @ vectors.mT


def _inverse_maps(covariances: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors `(M, d, d)` and eigenvalues `(M, d)` of the matrices `inv(A_m)`.

    The barycenter's covariance comes from the fixed-point iteration of Alvarez-Esteban, del Barrio,
    Cuesta-Albertos and Matran, on a square root of it.
    """
    dim = covariances.shape[-1]
    scale = shares @ covariances.trace(axis1=1, axis2=2) / dim or 1.0
    roots = _power(covariances / scale + _RIDGE * np.eye(dim), 0.5)
    middle = np.tensordot(shares, roots, 1)
    for _ in range(_MOST_ITERATIONS):
        budget.current().check(grace=True)
        # Singular values keep the digits that the eigenvalues of their squares would lose.
        left, singular, right = np.linalg.svd(roots @ middle)
        previous = middle
        middle = np.tensordot(shares, roots @ left @ right, 1)
        if abs(middle - previous).max() < _SETTLED:
            break
    halves = roots @ left / np.sqrt(singular)[:, None]  # A_m is this times its transpose.
    # Any matrices will do once their mean is scaled to the identity.
    halves = _power(np.tensordot(shares, halves @ halves.mT, 1), -0.5) @ halves
    vectors, lengths, _ = np.linalg.svd(halves)
    lengths = np.maximum(lengths, _RIDGE**0.5)
    maps = vectors * lengths[:, None] ** 2 @ vectors.mT
    excess = np.linalg.eigvalsh(np.tensordot(shares, maps, 1))[-1]
    rounding = 8 * _EPS * dim * (len(shares) + lengths.max() / lengths.min())
    return vectors, excess * (1 + rounding) / lengths**2
