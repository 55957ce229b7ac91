"""What moving weight between configurations would gain.

Moving weight `w` from one configuration to another gains `w` times the difference of their reduced
costs, and disturbs the constraints by some `e`. Restoring them costs about
`caution * e . G^-1 e / 2`, with `G` the Gram matrix. A caution of 1 takes the metric at its word;
the true curvature has softer directions, so the price is usually lower.
"""

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torch_mcot._support.dispatch import as_array
from torch_mcot.constraints.plans import PlanConstraint
from torch_mcot.manifold.arrow import whitening
from torch_mcot.solvers.objective import KKTEstimate
from torch_mcot.solvers.search.candidates import SearchResult

_CAUTION = 0.2  # That of the gap. On the presets it brings the gap within 3 times the true excess.
_GROUPS = 96  # Of particles. More sharpen the gap, and slow its least squares.
_PIECE = 2**31  # Products in whitening one piece of a plan, between two looks at the budget.


class RestorationPrice:
    """Maps configurations `(B, M, d)` to vectors whose squared norm is the price of unit weight."""

    def __init__(self, constraint: PlanConstraint, kkt: KKTEstimate) -> None:
        self._stack = constraint.stack
        self._rows = rows = constraint.active(kkt.multipliers)
        gram = kkt.gram
        if isinstance(gram, Tensor):
            self._whiten = whitening(gram[rows][:, rows])
        else:
            self._whiten = whitening(gram.keeping(rows[len(gram.places) :]))

    def __call__(self, positions: Tensor) -> Tensor:
        length = 1 + int(_PIECE / (len(self._stack) * self._stack.rows_per_slot))
        pieces = [self._of_piece(piece) for piece in positions.split(length)]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces)

    def _of_piece(self, positions: Tensor) -> Tensor:
        features = self._stack.features(positions) - self._stack.target.to(positions)
        return self._whiten(features[:, self._rows]) * 0.5**0.5


def estimate_gap(findings: SearchResult, price: RestorationPrice) -> float:
    """The most that any weights on the particles and the candidates would gain, by this model.

    Without the price it would be the duality gap at the present multipliers. But those fit only
    the plan's gradients, and that gap is orders of magnitude too high unless the weights are free.
    """
    usable = findings.values.isfinite()
    alive = findings.weights > 0
    reduced, order = findings.reduced[alive].sort(stable=True)
    weights = findings.weights[alive][order]
    count = len(order)
    # Particles move in groups of like reduced cost, which are single ones at both ends.
    ranks = torch.arange(count).to(weights)
    logits = ((ranks + 1) / (count - ranks)).log()
    bins = ((logits - logits[0]) * _GROUPS / (1 - 2 * logits[0])).long()
    groups = bins.unique(return_inverse=True)[1]
    table = torch.cat([reduced[:, None], price(findings.positions[alive])[order]], dim=1)
    table = torch.cat([table, torch.ones_like(table[:, :1])], dim=1) * weights[:, None]
    sums = table.new_zeros(int(groups[-1]) + 1, table.shape[1]).index_add_(0, groups, table)
    new = torch.cat([findings.values[usable, None], price(findings.candidates[usable])], dim=1)
    mean = sums[:, :-1].sum(0) / sums[:, -1].sum()
    pool = as_array(torch.cat([sums[:, :-1] / sums[:, -1:], new]) - mean)
    pool = pool[np.isfinite(pool).all(1)]
    return _best_gain(pool[:, 0], pool[:, 1:] * _CAUTION**0.5) if len(pool) else np.inf


def _best_gain(values: np.ndarray, vectors: np.ndarray) -> float:
    """The largest `-u . values - |u @ vectors|^2` over probabilities `u`, if it is positive."""
    unit = -values.min()
    if not unit > 0:
        return 0.0
    # As least squares: (s v + 1 / 2s)^2 is v, a constant and a negligible square; the last row
    # holds the sum at 1.
    small, large = 0.1, 1e4
    values = values / unit
    vectors = vectors / unit**0.5
    matrix = np.vstack([vectors.T, small * values, np.full(len(values), large)])
    wanted = np.r_[np.zeros(vectors.shape[1]), -0.5 / small, large]
    try:
        masses = nnls(matrix, wanted, maxiter=30 * len(values))[0]
    except RuntimeError:
        return float(unit)
    masses /= masses.sum()
    return float(unit * max(0.0, -masses @ values - np.square(masses @ vectors).sum()))
