"""Few weighted samples that meet given means."""

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torch_mcot._support.shards import Shards
from torch_mcot.running.budget import is_overdue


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
