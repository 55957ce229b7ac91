"""The martingales that attain the capital of a backward induction, as flows of mass."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from torch_mcot.finance.prices.induction.lattice import Envelope, Lattice
from torch_mcot.finance.prices.martingale import Martingale
from torch_mcot.kernels.prices.envelopes import advance


@dataclass(frozen=True)
class Splits:
    """Before one date: the `masses` at `nodes`, and the two price nodes that each is split between.

    Node `j * n + i` is state `j` at price `i`. A `right` of -1 stands for infinity.
    """

    nodes: np.ndarray
    masses: np.ndarray
    left: np.ndarray
    right: np.ndarray


@dataclass(frozen=True)
class Flows:
    """C martingales, each from one price on the first date.

    Attributes:
        values: Their mean payoffs `(C,)` on the lattice.
        laws: Their laws `(T, C, n)` on each date.
        escaped: The part `(T, C)` of their means that is at infinity on each date.
        splits: For each date, those of all martingales; `starts (T, C + 1)` tells them apart.
    """

    values: np.ndarray
    laws: np.ndarray
    escaped: np.ndarray
    splits: list[Splits]
    starts: np.ndarray

    def splits_of(self, which: int) -> list[Splits]:
        """Copies of the splits of one martingale."""
        parts = [slice(*starts[which : which + 2]) for starts in self.starts]
        return [
            Splits(*(array[part].copy() for array in (s.nodes, s.masses, s.left, s.right)))
            for s, part in zip(self.splits, parts, strict=True)
        ]


def flows_from(lattice: Lattice, envelopes: list[Envelope], origins: np.ndarray) -> Flows:
    """The martingales that start at the price nodes `origins (C,)`, and follow the envelopes."""
    prices = lattice.grid.prices
    count, size, num_dates = len(origins), len(prices), len(envelopes)
    values = np.zeros(count)
    laws = np.zeros((num_dates, count, size))
    escaped = np.zeros((num_dates, count))
    starts = np.tile(np.arange(count + 1), (num_dates + 1, 1))
    nodes, masses = origins.astype(np.int32), np.ones(count)
    sums = np.zeros(max(lattice.settlement.size, *(each.values.size for each in envelopes)))
    splits = []
    for date, step in enumerate(lattice.steps):
        left, right = envelopes[date].left, envelopes[date].right
        if date == 0:  # How the origins are mixed is for the caller to choose.
            left = np.arange(size, dtype=left.dtype)[None]
            right = np.full_like(left, -1)
        splits.append(Splits(nodes, masses, left.ravel()[nodes], right.ravel()[nodes]))
        next_nodes, next_masses = np.empty(4 * len(nodes), np.int32), np.empty(4 * len(nodes))
        advance(
            prices,
            step.index,
            step.fraction,
            step.rewards,
            step.far_gains,
            left,
            right,
            starts[date],
            nodes,
            masses,
            starts[date + 1],
            next_nodes,
            next_masses,
            laws[date],
            values,
            escaped[date],
            sums,
        )
        nodes, masses = next_nodes[: starts[date + 1, -1]], next_masses[: starts[date + 1, -1]]
    values += np.add.reduceat(masses * lattice.settlement.ravel()[nodes], starts[-1, :-1])
    return Flows(values, laws, escaped.cumsum(0), splits, starts[:-1])


@dataclass(frozen=True)
class Moves:
    """On one date: the `masses` that go from the nodes `sources` to the price nodes `targets`."""

    sources: np.ndarray
    targets: np.ndarray
    masses: np.ndarray


def mixed(prices: np.ndarray, parts: list[list[Splits]], weights: np.ndarray) -> list[Moves]:
    """The moves on each date of a mixture of martingales, less any that go to infinity."""
    moves = []
    for splits in zip(*parts, strict=True):
        nodes = np.concatenate([each.nodes for each in splits]).astype(np.int64)
        left = np.concatenate([each.left for each in splits])
        right = np.concatenate([each.right for each in splits])
        masses = np.concatenate([w * s.masses for w, s in zip(weights, splits, strict=True)])
        widths = np.where(right < 0, np.inf, prices[right] - prices[left])
        share = (prices[nodes % len(prices)] - prices[left]) / widths
        masses = np.r_[masses * (1 - share), masses * share]
        keys = np.r_[nodes * len(prices) + left, nodes * len(prices) + right][masses > 0]
        keys, places = np.unique(keys, return_inverse=True)
        sources, targets = np.divmod(keys, len(prices))
        moves.append(Moves(sources, targets, np.bincount(places, masses[masses > 0])))
    return moves


def best_moves(lattice: Lattice, envelopes: list[Envelope]) -> list[Moves]:
    """The moves of the martingale that follows the envelopes from today's price."""
    prices, today = lattice.grid.prices, lattice.grid.today
    low, high = envelopes[0].left[0, today], envelopes[0].right[0, today]
    share = 0.0 if high < 0 else (prices[today] - prices[low]) / (prices[high] - prices[low])
    flows = flows_from(lattice, envelopes, np.array([low, max(low, high)]))
    return mixed(prices, [flows.splits_of(0), flows.splits_of(1)], np.array([1 - share, share]))


def as_martingale(lattice: Lattice, moves: list[Moves], prices: np.ndarray) -> Martingale:
    """The Markov chain on the nodes that `moves` visit, whose `prices (T, n)` are in money."""
    size = prices.shape[1]
    nodes = np.zeros(1, int)
    node_prices, transitions = [], []
    for date, (step, move) in enumerate(zip(lattice.steps, moves, strict=True)):
        rows = np.searchsorted(nodes, move.sources) if date else np.zeros_like(move.sources)
        places = move.sources // size, move.targets
        fraction = step.fraction[places] * (date < len(moves) - 1)
        reached = (
            step.index[places].astype(np.int64) * (date < len(moves) - 1) * size + move.targets
        )
        masses = np.r_[move.masses * (1 - fraction), move.masses * fraction]
        is_used = masses > 0
        count = len(nodes)
        nodes, columns = np.unique(np.r_[reached, reached + size][is_used], return_inverse=True)
        entries = masses[is_used], (np.tile(rows, 2)[is_used], columns)
        transitions.append(sparse.csr_array(entries, (count, len(nodes))))
        node_prices.append(prices[date, nodes % size])
    return Martingale(node_prices, transitions)
