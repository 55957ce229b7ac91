"""Replacing stuck particles by configurations of lower reduced cost.

Moving weight `w` from a particle to a candidate gains `w` times the difference of their reduced
costs, and disturbs the moments by some `e`. Restoring them costs about `caution * e . G^-1 e / 2`,
with `G` the Gram matrix. This model chooses the exchanges; the descent that follows judges them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_mcot.constraints.layout import Measure
from torch_mcot.constraints.plans import PlanConstraint
from torch_mcot.solvers.search import Findings

_SHORTLIST = 192
_MOST_SWAPS = 128
_NEGLIGIBLE = 0.05  # Of the mean gain so far. Such swaps only cost the plan its variety.


@dataclass(frozen=True)
class Exchange(Measure):
    """A changed plan, and by how much the model expects it to lower the cost."""

    gain: float


def exchange(
    constraint: PlanConstraint, findings: Findings, gram: Tensor, setbacks: int
) -> Exchange:
    """Put candidates in the place of particles; after `setbacks`, fewer and with more caution."""
    caution, rows, stack = 0.3 * 3**setbacks, constraint.equalities, constraint.stack
    lengths = gram.diagonal()[rows].sqrt()
    values, vectors = torch.linalg.eigh(gram[rows, rows] / torch.outer(lengths, lengths))
    values = values.clamp_min(torch.finfo(gram.dtype).eps * values[-1])
    whitening = vectors * (caution / 2 / values).sqrt() / lengths[:, None]

    def disturbance(positions: Tensor) -> Tensor:
        return (stack.features(positions) - stack.target.to(gram))[:, rows] @ whitening

    most = max(1, min(_MOST_SWAPS, len(findings.weights) // 2) // 3**setbacks)
    if constraint.layout.weight_function is None:
        return _swap(findings, disturbance, most)
    return _insert(findings, disturbance, max(1, most // 4))


def _swap(findings: Findings, disturbance: Callable[[Tensor], Tensor], most: int) -> Exchange:
    """With equal weights: greedy swaps, of which later ones can undo earlier ones' disturbance."""
    positions, count = findings.positions, len(findings.positions)
    order = findings.reduced.argsort(descending=True, stable=True)
    stride = max(1, count // _SHORTLIST)
    # The worst particles, and a spread of the others to make room for rare configurations.
    leaving = torch.cat([order[:_SHORTLIST], order[_SHORTLIST::stride]])
    good = order.flip(0)[: count // 2 : stride]
    usable = findings.values.isfinite()
    pool = torch.cat([findings.candidates[usable], positions[good]])
    pool_values = torch.cat([findings.values[usable], findings.reduced[good]])
    old, new = disturbance(positions[leaving]) / count, disturbance(pool) / count
    changes = (pool_values - findings.reduced[leaving, None]) / count + torch.cdist(old, new) ** 2
    table, across, among_old, among_new = (
        tensor.numpy(force=True) for tensor in (changes, old @ new.T, old @ old.T, new @ new.T)
    )
    gain, slots, picks = 0.0, [], []
    for swaps in range(most):
        i, j = divmod(int(table.argmin()), len(pool))
        if not table[i, j] < -_NEGLIGIBLE * gain / max(1, swaps):
            break
        gain -= float(table[i, j])
        table += 2 * (among_new[j] - across[i])
        table -= 2 * (across[:, j] - among_old[i])[:, None]
        table[i] = np.inf
        slots.append(i)
        picks.append(j)
    changed = positions.clone()
    changed[leaving[slots]] = pool[picks]
    return Exchange(changed, findings.weights, gain)


def _insert(findings: Findings, disturbance: Callable[[Tensor], Tensor], most: int) -> Exchange:
    """With adaptive weights: the most promising candidates take the least needed places."""
    positions, weights = findings.positions.clone(), findings.weights.clone()
    advantage = (weights @ findings.reduced - findings.values).clamp_min(0)
    stiffness = disturbance(findings.candidates).square().sum(1)
    masses = (advantage / (2 * stiffness)).nan_to_num(0).clamp_max(1 / len(weights))
    gains = (masses * (advantage - masses * stiffness)).nan_to_num(0)
    picks = gains.argsort(descending=True, stable=True)[:most]
    picks = picks[gains[picks] > 0]
    need = weights * disturbance(positions).norm(dim=1)
    slots = need.argsort(stable=True)[: len(picks)]
    positions[slots], weights[slots] = findings.candidates[picks], masses[picks]
    return Exchange(positions, weights / weights.sum(), float(gains[picks].sum()))
