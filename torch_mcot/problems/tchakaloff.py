"""Few weighted samples that meet given means, by non-negative least squares."""

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torch_mcot._support.deadline import is_overdue
from torch_mcot._support.shards import Shards


def sparse_masses(features: Tensor, target: Tensor, shards: Shards, device: torch.device) -> Tensor:
    """Masses `(P,)`, at most R of them positive, whose sum of `features (P, R)` is near `target`.

    Each round solves on the last support and the R most promising other samples. That is quicker
    than one solve on all of them, and can stop when time is up.
    """
    table, wanted = features.numpy(), target.numpy()
    lengths = np.linalg.norm(table, axis=1)
    support, masses, misfit = np.zeros(0, int), np.zeros(0), wanted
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
