"""Few weighted samples that meet given means."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torch_mcot._support.shards import Shards
from torch_mcot.constraints.layout import Measure
from torch_mcot.constraints.plans import PlanConstraint
from torch_mcot.marginals import Marginal
from torch_mcot.running.budget import is_overdue

_PATHS_PER_ROW = 40  # With fewer, the target may lie outside their hull. The work is linear in it.
_WIDEST = 3.5  # Paths are up to this many times as spread out as the laws, to cover the tails.
_LAST_SCORE = 7.5  # Normal scores beyond it have levels that round to 1.


def wide_paths(laws: Sequence[Marginal], num_rows: int, generator: torch.Generator) -> Tensor:
    """Configurations `(P, M, d)` among which some weights meet `num_rows` feasible constraints.

    They crowd the tails, and their slots range from loosely dependent to moving as one.
    """
    count = _PATHS_PER_ROW * num_rows
    like: dict[str, Any] = {"generator": generator, "dtype": torch.float64}
    scores = torch.randn(len(laws), count, laws[0].dim, **like)
    correlations = 1 - 0.7 * torch.rand(count, 1, **like) ** 2
    for slot in range(1, len(laws)):
        scores[slot] *= (1 - correlations**2).sqrt()
        scores[slot] += correlations * scores[slot - 1]
    scores *= 1 + (_WIDEST - 1) * torch.rand(count, 1, **like)
    slots = zip(laws, scores.clamp(-_LAST_SCORE, _LAST_SCORE), strict=True)
    return torch.stack([_at_scores(law, own) for law, own in slots], dim=1)


def _at_scores(law: Marginal, scores: Tensor) -> Tensor:
    """The quantiles at normal `scores (P, d)`, or else the points so many deviations out."""
    with contextlib.suppress(NotImplementedError):
        return law.quantile(torch.special.ndtr(scores[:, 0]))[:, None]
    center, scale = law.center_and_scale()
    return center + scale * scores


def weighted_choice(pool: Tensor, constraint: PlanConstraint) -> Measure:
    """At most R configurations of `pool`, weighted to meet the R equalities as well as they can.

    High powers span dozens of decades over the pool, so the configurations are scaled and the rows
    made orthonormal first.
    """
    stack, rows = constraint.stack, constraint.equalities
    features = stack.features(pool)[:, rows]
    lengths = features.norm(dim=1)
    usable = lengths.isfinite()
    table, triangle = torch.linalg.qr(features[usable] / lengths[usable, None])
    target = stack.target[rows, None].cpu()
    target = torch.linalg.solve_triangular(triangle.T, target, upper=False)[:, 0].nan_to_num(
        0, 0, 0
    )
    masses = sparse_masses(table, target / target.norm(), constraint.shards, stack.target.device)
    masses /= lengths[usable]
    return Measure(pool[usable][masses > 0], masses[masses > 0] / masses.sum())


def subdivide(plan: Measure, count: int) -> Measure:
    """The same measure on `count` particles: each is split in proportion to its weight."""
    weights = plan.weights
    spare = count - len(weights)
    edges = (weights.cumsum(0) / weights.sum() * spare).round().long()
    copies = 1 + edges.diff(prepend=edges.new_zeros(1))
    positions = plan.positions.repeat_interleave(copies, 0)
    return Measure(positions, (weights / copies).repeat_interleave(copies))


def sparse_masses(features: Tensor, target: Tensor, shards: Shards, device: torch.device) -> Tensor:
    """Masses `(P,)`, at most R of them positive, whose sum of `features (P, R)` is near `target`.

    Each round solves on the last support and the R most promising other samples. That is quicker
    than one solve on all of them, and can stop when time is up.
    """
    table, wanted = features.numpy(), target.numpy()
    lengths = np.linalg.norm(table, axis=1)
    support = np.zeros(0, int)
    misfit = wanted
    while True:
        promising = np.argsort(-(table @ misfit) / lengths, kind="stable")[: len(wanted)]
        # Samples at an even stride keep the plan from gathering on the extreme ones.
        spread = np.arange(0, len(table), max(1, len(table) // (2 * len(wanted))))
        chosen = np.union1d(support, promising if len(support) else spread)
        masses, error = nnls(table[chosen].T, wanted, maxiter=100 * len(chosen))
        support, masses = chosen[masses > 0], masses[masses > 0]
        done = error < 1e-12 or error > 0.999 * np.linalg.norm(misfit)
        if done or is_overdue(shards, device):
            return torch.from_numpy(np.bincount(support, masses, len(table)))
        misfit = wanted - masses @ table[support]


def caratheodory(table: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weights with the same `weights @ table`, of which at most `table.shape[1]` are positive."""
    weights = weights.copy()
    size = table.shape[1]
    while len(support := np.flatnonzero(weights)) > size:
        # Whole groups are reweighted at once, so each pass halves the support and the work is
        # linear in K (Litterer and Lyons, 2012).
        groups = np.array_split(support, min(2 * size, len(support)))
        sums = np.stack([weights[group] @ table[group] for group in groups])
        scale = np.abs(sums).sum(0)
        for group, factor in zip(groups, _eliminate(sums / np.where(scale, scale, 1)), strict=True):
            weights[group] *= factor
    return weights


def _eliminate(rows: np.ndarray) -> np.ndarray:
    """Non-negative factors that keep the sum of `rows`, with no more non-zero than columns."""
    factors = np.ones(len(rows))
    null = np.linalg.qr(rows, mode="complete")[0][:, rows.shape[1] :]
    while null.shape[1]:
        direction = null[:, 0] if null[:, 0].max() >= -null[:, 0].min() else -null[:, 0]
        ratios = np.where(direction > 0, factors, np.inf) / np.where(direction > 0, direction, 1)
        leaving = ratios.argmin()
        factors = (factors - ratios[leaving] * direction).clip(min=0)
        # A reflection takes the leaving row out of the null space and keeps it orthonormal.
        mirror = null[leaving].copy()
        mirror[0] += np.copysign(np.linalg.norm(mirror), mirror[0])
        null = (null - np.outer(null @ mirror, mirror * (2 / (mirror @ mirror))))[:, 1:]
        factors[leaving] = null[leaving] = 0
    return factors
