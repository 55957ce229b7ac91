"""A martingale as a Markov chain: its draws, its laws, and the mean of a payoff under it."""

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import solve_banded
from torch import Tensor

from torch_mcot._formats.declared import PRICE_OBJECT
from torch_mcot._formats.objects import Versioned
from torch_mcot._support import checks
from torch_mcot._support.streams import as_seed
from torch_mcot.finance.prices.market.arbitrage import Market
from torch_mcot.finance.prices.market.expiry import call_prices
from torch_mcot.finance.prices.payoffs.base import Payoff

_MOST_STATES = 300_000  # Pairs of a node and a payoff's state. More make a mean nearer, and slower.
_NEGLIGIBLE = 1e-18  # A transition whose share of the mass and of the mean is less is dropped.


class Martingale(Versioned):
    """A law of paths under which each price over its forward is a martingale.

    It is a Markov chain on finitely many nodes, several of which may have the same price.

    Attributes:
        prices: For each date, the prices of its nodes.
        transitions: For each date, the probabilities of moving to its nodes from those of the date
            before. Today has one node.
    """

    _format = PRICE_OBJECT

    def __init__(self, prices: list[np.ndarray], transitions: list[sparse.csr_array]) -> None:
        """The rows of `transitions` are rescaled to sum to 1."""
        self.prices = prices
        self.transitions = [
            sparse.csr_array(each.multiply(1 / each.sum(1)[:, None])) for each in transitions
        ]

    def __repr__(self) -> str:
        return f"Martingale({len(self.prices)} dates, {sum(map(len, self.prices))} nodes)"

    def draw(self, count: int, seed: int | None = 0) -> Tensor:
        """Independent paths `(count, T)`. A `seed` of None is drawn from PyTorch's generator."""
        generator = np.random.default_rng(as_seed(seed))
        nodes = np.zeros(checks.whole_number("count", count, 0), int)
        columns = []
        for prices, moves in zip(self.prices, self.transitions, strict=True):
            # Each row sums to 1, so the moves from node k share the interval from k to k + 1.
            chosen = np.searchsorted(moves.data.cumsum(), nodes + generator.random(len(nodes)))
            nodes = moves.indices[chosen.clip(moves.indptr[nodes], moves.indptr[nodes + 1] - 1)]
            columns.append(prices[nodes])
        return torch.from_numpy(np.stack(columns, axis=1))

    def marginal(self, date: int) -> tuple[Tensor, Tensor]:
        """The distinct prices on `date`, in rising order, and their probabilities."""
        date = checks.slot("date", date, len(self.prices))
        masses = np.ones(1)
        for moves in self.transitions[: date + 1]:
            masses = masses @ moves
        prices, places = np.unique(self.prices[date], return_inverse=True)
        return torch.from_numpy(prices), torch.from_numpy(np.bincount(places, masses))


def mean_payoff(martingale: Martingale, payoff: Payoff, sign: int) -> tuple[float, bool]:
    """The mean of `payoff`, and whether `sign` times the true mean is sure to be no less.

    The payoff's state is carried along the chain, exactly while that takes few enough values.
    """
    num_dates = len(martingale.prices)
    nodes, states, masses = np.zeros(1, int), payoff.first_state()[None], np.ones(1)
    total, is_bound = 0.0, True
    for date, moves in enumerate(martingale.transitions):
        if len(nodes) > _MOST_STATES and not payoff.state_is_price:
            is_spread = payoff.is_convex and sign < 0
            nodes, states, masses = _binned(nodes, states[:, 0], masses, is_spread)
            is_bound &= payoff.is_convex
        branches = moves[nodes]
        origins = np.repeat(np.arange(len(nodes)), np.diff(branches.indptr))
        nodes, states, masses = branches.indices, states[origins], masses[origins] * branches.data
        prices = martingale.prices[date][nodes]
        total += masses @ payoff.reward(date, num_dates, states, prices)
        states = payoff.update(date, num_dates, states, prices)
        nodes, states, masses = _merged(nodes, states, masses)
    return total + masses @ payoff.settlement(states, martingale.prices[-1][nodes]), is_bound


def _merged(
    nodes: np.ndarray, states: np.ndarray, masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same law, with each pair of a node and a state `(K, d)` once."""
    order = np.lexsort((*states.T, nodes))
    nodes, states = nodes[order], states[order]
    firsts = np.flatnonzero(np.r_[True, (np.diff(nodes) != 0) | np.diff(states, axis=0).any(1)])
    return nodes[firsts], states[firsts], np.add.reduceat(masses[order], firsts)


def _binned(
    nodes: np.ndarray, states: np.ndarray, masses: np.ndarray, is_spread: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fewer states `(K, 1)` at each node, from `states (K,)` that are sorted by node and value.

    Each run of neighbours goes to its mean or, if `is_spread`, to its two ends with the same mean.
    The chain's future does not depend on the state, so by Jensen's inequality the first can only
    lower the mean of a payoff that is convex in it, and the second can only raise it.
    """
    # Runs have equal sums of the root of mass times width, which makes the total error least.
    is_first = np.r_[True, np.diff(nodes) != 0]
    lengths = np.sqrt(masses * np.where(is_first, 0, np.diff(states, prepend=0))).cumsum()
    bins = (lengths * (_MOST_STATES / 4 / (lengths[-1] or 1))).astype(int)
    firsts = np.flatnonzero(is_first | (np.diff(bins, prepend=0) != 0))
    totals = np.add.reduceat(masses, firsts)
    low, high = states[firsts], states[np.r_[firsts[1:], len(states)] - 1]
    moments = np.add.reduceat(masses * states, firsts)
    means = np.divide(moments, totals, out=low.copy(), where=totals > 0).clip(low, high)
    if not is_spread:
        return nodes[firsts], means[:, None], totals
    share = np.divide(means - low, high - low, out=np.zeros(len(low)), where=high > low)
    masses = np.r_[totals * (1 - share), totals * share]
    is_used = masses > 0
    return np.tile(nodes[firsts], 2)[is_used], np.r_[low, high][is_used, None], masses[is_used]


def any_martingale(market: Market) -> Martingale:
    """A martingale with the laws that showed the `market` to be free of arbitrage.

    From one law to the next, the price walks between neighbouring knots without drift, and stops
    at each with a fixed probability. The rise of a knot's call price says how often it is left.
    """
    prices = market.prices
    widths = np.diff(prices)
    transitions = [sparse.csr_array(market.masses[:1])]
    for before, after in zip(market.masses[:-1], market.masses[1:], strict=True):
        rise = (call_prices(prices, after, prices) - call_prices(prices, before, prices))[1:-1]
        down = np.r_[0, rise.clip(0) / widths[:-1], 0]
        up = np.r_[0, rise.clip(0) / widths[1:], 0]
        stop = np.where(down + up > 0, after, 1.0)
        visits = stop + down + up
        bands = [np.roll(-up / visits, 1), np.ones(len(prices)), np.roll(-down / visits, -1)]
        moves = solve_banded((1, 1), np.stack(bands), np.diag(stop / visits))
        transitions.append(sparse.csr_array(moves * (moves * (1 + prices) > _NEGLIGIBLE)))
    return Martingale([forward * prices for forward in market.forwards], transitions)
