"""Replacing stuck particles by configurations of lower reduced cost.

The model of `gains` chooses the exchanges; the descent that follows judges them.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_mcot.constraints.layout import Measure
from torch_mcot.solvers.search.candidates import SearchResult
from torch_mcot.solvers.search.gains import RestorationPrice

BOLD_ATTEMPTS = 3  # The kinds of exchange that `Swaps.bold` knows.

# The particles that may leave, and the swaps in one exchange. The work grows with their product.
_SHORTLIST = 128
_MOST_SWAPS = 128
_NEGLIGIBLE = 0.05  # Of the mean gain so far. Such swaps only cost the plan its variety.
_BOLD_CAUTION = 0.1  # The share of its modelled price that a swap of rare configurations pays.


@dataclass(frozen=True)
class Exchange(Measure):
    """A changed plan, and by how much the model expects it to lower the cost."""

    gain: float


class Swaps:
    """The ways to replace particles of a plan of equal weights by configurations of a pool.

    The pool holds the search's candidates and the plan's own best particles.
    """

    def __init__(self, findings: SearchResult, price: RestorationPrice) -> None:
        self._findings = findings
        positions = findings.positions
        count = len(positions)
        order = findings.reduced.argsort(descending=True, stable=True)
        stride = max(1, 2 * count // _SHORTLIST)
        # The worst particles, and a spread of the others to make room for rare configurations.
        self._leaving = torch.cat([order[:_SHORTLIST], order[_SHORTLIST::stride]])
        best = order.flip(0)[: count // 2]
        good = torch.cat([best[:16], best[16::stride]])
        usable = findings.values.isfinite()
        self._pool = torch.cat([findings.candidates[usable], positions[good]])
        values = torch.cat([findings.values[usable], findings.reduced[good]])
        self._gains = (findings.reduced[self._leaving, None] - values) / count
        self._old = price(positions[self._leaving]) / count
        self._new = price(self._pool) / count
        self._prices = torch.cdist(self._old, self._new).square_()

    def _exchange(self, places: list[int], picks: list[int], gain: float) -> Exchange:
        changed = self._findings.positions.clone()
        changed[self._leaving[places]] = self._pool[picks]
        return Exchange(changed, self._findings.weights, gain)

    def gentle(self, caution: float) -> Exchange:
        """Many greedy swaps, of which later ones can undo what earlier ones did to the moments.

        Each pays `caution` times the modelled price of restoring the constraints.
        """
        old, new = self._old, self._new
        table = (caution * self._prices - self._gains).nan_to_num_(torch.inf).numpy(force=True)
        across, among_old, among_new = (
            (2 * caution * each).numpy(force=True)
            for each in (old @ new.T, old @ old.T, new @ new.T)
        )
        gain = 0.0
        places, picks = [], []
        for swaps in range(max(1, min(_MOST_SWAPS, len(self._findings.weights) // 2))):
            i, j = divmod(int(table.argmin()), len(new))
            if not table[i, j] < -_NEGLIGIBLE * gain / max(1, swaps):
                break
            gain -= float(table[i, j])
            table += among_new[j] - across[i]
            table -= (across[:, j] - among_old[i])[:, None]
            table[i] = np.inf
            places.append(i)
            picks.append(j)
        return self._exchange(places, picks, gain)

    def bold(self, attempt: int) -> Exchange:
        """A change among the rare configurations: the first, second or third `attempt`.

        A few such particles carry the top moments, and they move far when one more joins them. The
        model overrates that price, so two attempts swap with little caution, and the one between
        makes a single swap, which counts with what a fraction of it would gain.
        """
        if attempt != 1:
            return self.gentle(_BOLD_CAUTION if attempt else 3 * _BOLD_CAUTION)
        gains = self._gains.clamp_min(0)
        prices = _BOLD_CAUTION * self._prices
        fractions = (gains / (2 * prices)).clamp_max_(1)
        net_gains = (fractions * (gains - fractions * prices)).nan_to_num_(0, 0, 0)
        i, j = divmod(int(net_gains.argmax()), len(self._new))
        return self._exchange([i], [j], float(net_gains[i, j]))


def insert(findings: SearchResult, price: RestorationPrice, num_failures: int) -> Exchange:
    """With adaptive weights: the most promising candidates take the least needed places.

    After `num_failures` exchanges that did not lower the cost, they are fewer and lighter.
    """
    positions, weights = findings.positions.clone(), findings.weights.clone()
    most = max(1, min(_MOST_SWAPS, len(weights) // 2) // (4 * 3**num_failures))
    advantage = (weights @ findings.reduced - findings.values).clamp_min(0)
    stiffness = 0.3 * 3**num_failures * price(findings.candidates).square().sum(1)
    masses = (advantage / (2 * stiffness)).nan_to_num(0).clamp_max(1 / len(weights))
    gains = (masses * (advantage - masses * stiffness)).nan_to_num(0)
    picks = gains.argsort(descending=True, stable=True)[:most]
    picks = picks[gains[picks] > 0]
    need: Tensor = weights * price(positions).norm(dim=1)
    places = need.argsort(stable=True)[: len(picks)]
    positions[places], weights[places] = findings.candidates[picks], masses[picks]
    return Exchange(positions, weights / weights.sum(), float(gains[picks].sum()))
