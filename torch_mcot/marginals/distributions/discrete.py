"""Discrete laws, as their atoms."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support.errors import warn_unconverged
from torch_mcot.marginals.base import require_settled_tails
from torch_mcot.marginals.integration import tails
from torch_mcot.marginals.samples import Samples
from torch_mcot.running.log import logger

MOST_ATOMS = 2**20  # Of a law that is listed whole. Each call on it takes time in proportion.

_SINGLE_ATOMS = 2**16  # On each side of the middle of a wider law. Further ones are merged.
_MERGED_WIDTH = 2e-3  # Of the distance from the middle. Moments change by about its square.
_FURTHEST = 1e60
_HIGHEST_KEPT = 16  # The order of the moments that a cut tail must leave alone. More keep more.


class Discrete(Samples):
    """A law whose atoms are its true values, and not draws that stand for more."""

    is_exact = True

    def integrate(self, weighted_sum: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        total = weighted_sum(self.points, self.weights)
        if self.highest_moment < _HIGHEST_KEPT:  # Its tail was cut where a higher power sees it.
            is_kept = self.weights > min(1e6 * float(self.weights.min()), 1e-12)
            require_settled_tails(weighted_sum(self.points[is_kept], self.weights[is_kept]), total)
        return total


def on_integers(
    log_mass: Callable[[np.ndarray], np.ndarray],
    low: float,
    high: float,
    middle: float,
    shift: float = 0.0,
) -> Discrete:
    """The law with `exp(log_mass(k))` at `k + shift`, for whole `k` from `low` to `high`.

    Its tails are followed outwards from `middle`, and cut where they no longer change its mass or
    its first 16 moments, so far as those are finite.
    """

    def mass(points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.exp(log_mass(points)), posinf=0)

    if high - low < MOST_ATOMS:
        points = np.arange(low, high + 1)
        masses = mass(points)
    else:
        left, left_masses = _outwards(mass, middle - 1, -1, low)
        right, right_masses = _outwards(mass, middle, 1, high)
        points = np.r_[left[::-1], right]
        masses = np.r_[left_masses[::-1], right_masses]
    if not abs(masses.sum() - 1) < 0.01:
        raise ValueError(
            f"The masses of this law sum to {masses.sum():.6g}, not to 1. Pass draws of the law, "
            "or Samples(points, weights)."
        )
    points, masses = points[masses > 0], masses[masses > 0]
    lower, median, upper = np.quantile(
        points, [0.25, 0.5, 0.75], weights=masses, method="inverted_cdf"
    )
    sizes = (points - median) / max(upper - lower, 1)
    highest = tails.highest_moment(sizes, masses, (math.isinf(low), math.isinf(high)))
    kept = tails.needed_for(sizes, masses, min(highest, _HIGHEST_KEPT))
    law = Discrete(points[kept] + shift, masses[kept])
    law.highest_moment = highest
    logger.info("A discrete law is taken as %d atoms.", len(law.points))
    merged = masses[np.abs(points - middle) > _SINGLE_ATOMS].sum() * (high - low >= MOST_ATOMS)
    if max(merged, abs(masses.sum() - 1)) > 1e-6:
        warn_unconverged(
            f"This law has too many atoms to list: {max(merged, 1 - masses.sum()):.1e} of its mass "
            f"is merged into atoms that are {_MERGED_WIDTH:.1%} of their distance apart, or is cut."
        )
    return law


def _outwards(
    mass: Callable[[np.ndarray], np.ndarray], start: float, sign: int, end: float
) -> tuple[np.ndarray, np.ndarray]:
    """The atoms from `start` towards `end` and their masses, until those underflow."""
    count = math.log(_FURTHEST / _SINGLE_ATOMS) / _MERGED_WIDTH
    # Each merged run has an odd length, so that its middle is an atom.
    runs = 2 * np.floor(
        _SINGLE_ATOMS * _MERGED_WIDTH / 2 * np.exp(_MERGED_WIDTH * np.arange(count))
    )
    edges = np.r_[0, np.r_[np.ones(_SINGLE_ATOMS), runs + 1].cumsum()]
    edges = np.unique(edges.clip(max=sign * (end - start) + 1))
    points = start + sign * np.floor((edges[:-1] + edges[1:]) / 2)
    masses = np.zeros(0)
    while len(masses) < len(points) and (not len(masses) or masses[-32:].any()):
        masses = np.r_[masses, mass(points[len(masses) : 2 * len(masses) + 64])]
    return points[: len(masses)], masses * np.diff(edges)[: len(masses)]


def on_counts(mass: Callable[[np.ndarray], np.ndarray], total: int, dim: int) -> Discrete:
    """The law with `mass(counts (n, dim))` on the ways to split `total` into `dim` counts."""
    size = math.comb(total + dim - 1, dim - 1)
    if size > MOST_ATOMS:
        raise ValueError(f"This law has {size:.3g} atoms, too many to list. Pass draws of it.")
    bars = np.array(list(itertools.combinations(range(total + dim - 1), dim - 1)), dtype=int)
    counts = np.diff(bars, axis=1, prepend=-1, append=total + dim - 1) - 1
    return Discrete(counts, mass(counts))


def discrete_mixture(components: Sequence[Samples], weights: np.ndarray) -> Discrete:
    """The mixture of `components` with `weights`, with each atom once."""
    points, places = torch.cat([each.points for each in components]).unique(
        dim=0, return_inverse=True
    )
    masses = torch.cat([w * each.weights for each, w in zip(components, weights, strict=True)])
    law = Discrete(points, places.bincount(masses))
    law.highest_moment = min(each.highest_moment for each in components)
    return law
