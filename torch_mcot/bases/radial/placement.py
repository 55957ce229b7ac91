"""Where the functions of `Radial` go: knots on the line, and centers and widths elsewhere.

Distances count in units of the law's *local length*: the radius around a point that holds a set
share of the mass. So a narrow peak gets as many functions as a wide one of the same mass, and a
long tail gets few.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.cluster.vq import vq
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from torch import Tensor

from torch_mcot._support.streams import generator_for
from torch_mcot.marginals import Marginal, Samples

# The points that stand for the law. More would place the functions more evenly, and more slowly.
_POINTS_PER_FUNCTION = 40
_LEAST_POINTS = 2**12
_MOST_POINTS = 2**15  # Unless that would leave a function fewer than the next number.
_FEWEST_PER_FUNCTION = 4
_SIGNIFICANT_BITS = 44  # Points that agree in these differ only by rounding, and count as one.
_LOCAL_SHARE = 0.15  # The mass within a local length. Less would serve smaller peaks at more cost.
_LANDMARKS = 256  # The points of equal mass from which local lengths are measured.

# Half of the knots follow the mass. The density of the others is the law's to this power: less
# serves tails and valleys, and more the peaks.
_KNOT_POWER = 0.15
_CAPPING_ROUNDS = 8  # Each brings the share of an empty stretch, or an atom, nearer to one knot's.
_OUTER_MASS = 0.6  # Beyond each outer knot, times the squared number of knots.

_ACROSS = 2.5  # The centers across the thinnest direction. More would leave fewer along the others.
_BULK = (
    0.95  # The mass that sets the law's shape. The rest is drawn in, as it may have no variance.
)
_NO_EXTENT = 1e-12  # Of the widest direction. A thinner one is taken to be rounding.
# Of the widest direction, for one without extent. Less holds points closer to the law's subspace,
# and makes a solve stiffer.
_STAND_IN_EXTENT = 0.15
_LLOYD_STEPS = 12  # More would even out the centers a little further.
_MOST_TREE_AXES = 6  # In more dimensions a k-d tree is slower than comparing all pairs.
_NEIGHBORS = 4
# A width, over the mean distance to the `_NEIGHBORS` nearest centers, and at most over that to the
# nearest one. Wider functions fit smooth potentials better, and are closer to being dependent.
_OVERLAP = 1.9
_MOST_OVERLAP = 5.0


class _Cloud(NamedTuple):
    """Distinct `points (P, d)` in lexicographic order, with `weights (P,)` that sum to 1."""

    points: np.ndarray
    weights: np.ndarray

    def landmarks(self) -> np.ndarray:
        """Some of the points, perhaps repeated, that each stand for the same mass."""
        levels = (np.arange(_LANDMARKS) + 0.5) / _LANDMARKS
        return self.points[np.searchsorted(self.weights.cumsum(), levels)]

    def local_lengths(self) -> np.ndarray:
        """At each point, `(P,)`. An atom counts as one landmark, however heavy it is."""
        landmarks = np.unique(self.landmarks(), axis=0)
        if len(landmarks) == 1:
            return np.ones(len(self.points))
        rank = max(1, int(_LOCAL_SHARE * len(landmarks)))
        return np.partition(cdist(self.points, landmarks), rank, axis=1)[:, rank].copy()


def knots(law: Marginal, num_functions: int) -> Tensor:
    """`num_functions + 1` rising quantiles of a law on the line."""
    count = num_functions + 1
    cloud = _cloud(law, num_functions)
    points = cloud.points[:, 0]
    scaled = (cloud.points - points[len(points) // 2]) / np.ptp(points)
    lengths = _Cloud(scaled, cloud.weights).local_lengths()
    below = cloud.weights.cumsum()
    masses = cloud.weights[1:] + cloud.weights[:-1]
    gaps = np.diff(points) / np.ptp(points) / (lengths[1:] + lengths[:-1])
    parts = np.stack([masses, masses**_KNOT_POWER * gaps ** (1 - _KNOT_POWER)])
    for _ in range(_CAPPING_ROUNDS):  # No more than one knot can go between neighboring points.
        parts = (parts / parts.sum(1, keepdims=True)).clip(max=1 / count)
    shares = np.r_[0, parts.sum(0).cumsum()]
    outer = _OUTER_MASS / count**2
    first, last = shares[np.searchsorted(below, [outer, 1 - outer]).clip(max=len(points) - 1)]
    wanted = np.interp(np.linspace(first, last, count), shares, np.arange(len(points))).round()
    # Knots that fall on one atom move on to the next ones.
    steps = np.arange(count)
    places = steps + np.maximum.accumulate(wanted.astype(int) - steps).clip(max=len(points) - count)
    return torch.from_numpy(points[places])


def centers_and_widths(law: Marginal, num_functions: int) -> list[Tensor]:
    """The arguments of `Multiquadrics`: an origin, a transform, and centers and widths after it."""
    cloud = _cloud(law, num_functions)
    # A point of the law itself, so that drawing others towards it keeps them in its subspace.
    landmarks = cloud.landmarks()
    origin = landmarks[np.abs(landmarks - np.median(landmarks, axis=0)).sum(1).argmin()].copy()
    offsets = cloud.points - origin
    transform = _transform(_Cloud(offsets, cloud.weights), num_functions)
    cloud = _Cloud(offsets @ transform.T, cloud.weights)
    centers = _k_means(cloud.points, cloud.weights / cloud.local_lengths() ** 2, num_functions)
    widths = np.ones(1)
    if num_functions > 1:
        gaps = KDTree(centers).query(centers, min(_NEIGHBORS + 1, num_functions))[0][:, 1:]
        widths = np.minimum(_OVERLAP * gaps.mean(1), _MOST_OVERLAP * gaps[:, 0])
    return [torch.from_numpy(each) for each in (origin, transform, centers, widths)]


def _cloud(law: Marginal, num_functions: int) -> _Cloud:
    """Points that stand for `law`, more of them than `num_functions`."""
    wanted = min(_POINTS_PER_FUNCTION * num_functions, _MOST_POINTS)
    wanted = max(wanted, _LEAST_POINTS, _FEWEST_PER_FUNCTION * num_functions)
    count = 1 << (wanted - 1).bit_length()  # Sobol points are most even in powers of two.
    if isinstance(law, Samples):
        points, weights = _distinct(law.points.numpy(), law.weights.numpy())
    else:
        draws = law.spread_sample(count, generator_for(0)).numpy()
        points, weights = _distinct(draws, np.ones(count))
    if len(points) <= num_functions:
        advice = f"Use at most {len(points) - 1}" if len(points) > 1 else "Give it more"
        raise ValueError(
            f"The marginal has only {len(points)} distinct point(s), too few for {num_functions} "
            f"radial function(s). {advice}, or use couple, which keeps the points as they are."
        )
    if len(points) > count:
        # Priority sampling, of Duffield, Lund and Thorup, takes no point twice and has no bias.
        priorities = weights / (1 - np.random.default_rng(0).random(len(points)))
        threshold = np.partition(priorities, -count - 1)[-count - 1]
        is_kept = priorities > threshold
        points, weights = points[is_kept], weights[is_kept].clip(min=threshold)
    return _Cloud(points, weights / weights.sum())


def _distinct(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each of `points (P, d)` once, in lexicographic order, with the sum of its `weights`."""
    mantissas, exponents = np.frexp(points)
    rounded = np.ldexp(np.round(mantissas * 2.0**_SIGNIFICANT_BITS), exponents - _SIGNIFICANT_BITS)
    order = np.lexsort(rounded.T[::-1])
    firsts = np.flatnonzero(np.r_[True, np.diff(rounded[order], axis=0).any(1)])
    return points[order[firsts]], np.add.reduceat(weights[order], firsts)


def _transform(cloud: _Cloud, num_functions: int) -> np.ndarray:
    """A matrix `(d, d)` that scales the cloud to a size of about 1, and widens thin directions.

    Round functions suit costs that depend on distances, so a direction is widened only until
    `_ACROSS` centers fit across it.
    """
    points, weights = cloud
    dim = points.shape[1]
    radii = np.abs(points).max(1)
    is_away = radii > 0
    limit = np.quantile(radii[is_away], _BULK, weights=weights[is_away], method="inverted_cdf")
    bulk = points / np.maximum(radii, limit)[:, None]
    rows = np.sqrt(weights)[:, None] * (bulk - weights @ bulk)
    _, extents, axes = np.linalg.svd(np.pad(rows, [(0, dim), (0, 0)]), full_matrices=False)
    widest = extents[0]
    has_extent = extents > _NO_EXTENT * widest
    logs = np.log(extents[has_extent])
    # The directions that are wider than `least` share the centers that the others leave.
    spare = np.log(num_functions) - len(logs) * np.log(_ACROSS)
    least = min(widest, np.exp(((logs.cumsum() - spare) / np.arange(1, len(logs) + 1)).max()))
    stretches = np.maximum(1, least / np.where(has_extent, extents, _STAND_IN_EXTENT * widest))
    return (axes.T * stretches) @ axes / (limit * widest)


def _k_means(points: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """`count` centers of weighted `points (P, d)`, by k-means++ and Lloyd's steps."""
    random = np.random.default_rng(0)
    centers = np.empty((count, points.shape[1]))
    squares = np.full(len(points), np.inf)
    chances = weights
    for center in centers:
        cumulative = chances.cumsum()
        center[:] = points[np.searchsorted(cumulative, (1 - random.random()) * cumulative[-1])]
        squares = np.minimum(squares, cdist(center[None], points, "sqeuclidean")[0])
        chances = weights * squares
    for _ in range(_LLOYD_STEPS):
        has_tree = points.shape[1] <= _MOST_TREE_AXES
        owners = KDTree(centers).query(points)[1] if has_tree else vq(points, centers)[0]
        masses = np.bincount(owners, weights, count)[:, None]
        sums = np.stack([np.bincount(owners, weights * each, count) for each in points.T], axis=1)
        np.divide(sums, masses, out=centers, where=masses > 0)
    return centers
