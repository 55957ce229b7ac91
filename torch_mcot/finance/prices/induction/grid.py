"""The prices and states at which the backward induction is done, and their refinement."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from torch_mcot.finance.prices.market.arbitrage import Market
from torch_mcot.finance.prices.market.expiry import call_prices
from torch_mcot.finance.prices.payoffs.base import Payoff

_FIRST_SCORES = np.sinh(np.linspace(-2.2, 2.2, 31))  # Of the log price, for a first grid.
_SMALL_TABLE = 1e6  # Entries. States follow all strikes at once if their tables stay within it.
_SAME = 1e-14  # Relative. Knots that differ by less are one, rounded in two ways.
_FINEST = 1e-9  # Relative to its place. A narrower cell is not split, as rounding would show.
_MOST_PARTS = 8  # Of one cell in one refinement. More would trust one model's support too far.


@dataclass(frozen=True)
class Grid:
    """One grid of prices over their forwards for all dates, so that a martingale can stay put.

    Attributes:
        scales: What the nodes are multiplied by for a state that is a price; mostly the `forwards`.
        knots: The prices that it must hold: strikes, and the payoff's kinks and jumps.
        nodes: The prices that are refined. A state that is a price has only these.
        states: The nodes of the state after each date, if they are refined apart from the prices.
        is_discrete: Whether `states` are all that there are, with nothing between them.
    """

    forwards: np.ndarray
    scales: np.ndarray
    knots: np.ndarray
    nodes: np.ndarray
    states: list[np.ndarray]
    is_discrete: bool

    @classmethod
    def first(
        cls, market: Market, payoff: Payoff, limits: tuple[float, float], paths: np.ndarray
    ) -> "Grid":
        """A coarse grid between `limits`, dense where the `market` and its `paths` have mass."""
        forwards = market.forwards
        keys = np.outer(payoff.key_prices(), 1 / forwards).ravel()
        knots = np.unique(np.r_[market.prices[1:-1], keys, 1.0])
        knots = knots[np.diff(knots, prepend=0) > _SAME * knots]
        low, high = limits
        high = max(high, 2 * knots[-1])
        knots = knots[knots > low]
        # For a lognormal law, the call at the forward is worth 0.4 deviations.
        calls = call_prices(market.prices, market.masses[-1], np.ones(1))
        bulk = np.exp(np.clip(2.5 * calls[0], 0.01, 0.7) * _FIRST_SCORES)
        above = bulk[-1] * np.cumprod(
            np.r_[1.3, 1.5, 2, 2, 3, np.full(24, 4 if high > 1e4 else 1.5)]
        )
        below = bulk[0] / np.cumprod(np.r_[1.3, 2, np.full(12 if low else 0, 3)])
        nodes = np.r_[below, bulk, above]
        nodes = _snapped(nodes[(nodes > 1.1 * low) & (nodes < high / 1.1)], knots)
        nodes = np.union1d(nodes, [low, high])
        states = payoff.discrete_states(in_money(forwards, np.union1d(nodes, knots), payoff))
        is_discrete = states is not None
        if states is None:
            states = payoff.first_nodes(in_money(forwards, nodes, payoff), paths)
        whole = cls(forwards, forwards, knots, np.union1d(nodes, knots), states, is_discrete)
        if states or whole.size(payoff) <= _SMALL_TABLE:
            return whole
        return dataclasses.replace(whole, nodes=nodes)

    @functools.cached_property
    def prices(self) -> np.ndarray:
        """The nodes and the knots."""
        return np.union1d(self.nodes, self.knots)

    @property
    def today(self) -> int:
        """The place of the forward among the `prices`."""
        return int(np.abs(self.prices - 1).argmin())

    def size(self, payoff: Payoff) -> int:
        """The number of pairs of a state and a price, over all dates."""
        prices = in_money(self.forwards, self.nodes, payoff)
        axes = [payoff.state_axes(date, prices, self.states) for date in range(len(prices) - 1)]
        return len(self.prices) * (1 + sum(int(np.prod([*map(len, each)])) for each in axes))

    def with_prices(self, prices: np.ndarray) -> "Grid":
        """The same grid, with nodes at those of `prices` that are not next to one already."""
        prices = np.unique(prices)
        is_new = np.abs(prices[:, None] - self.prices).min(1) > _FINEST * prices
        is_new &= np.diff(prices, prepend=0) > _FINEST * prices
        return dataclasses.replace(self, nodes=np.union1d(self.nodes, prices[is_new]))

    def refined(
        self, growth: float, price_errors: np.ndarray, state_errors: list[np.ndarray]
    ) -> "Grid":
        """A grid with about `growth` times the nodes on each axis, where the errors are largest.

        The errors are those of each cell of `nodes`, and of each of `states`.
        """
        nodes = np.union1d(self.nodes, _new_nodes(self.nodes, price_errors, growth, self.knots))
        states = list(self.states)
        for date, errors in enumerate(state_errors):
            added = _new_nodes(states[date], errors, growth, np.zeros(0))
            states[date] = np.union1d(states[date], added)
        return dataclasses.replace(self, nodes=nodes, states=states)


def in_money(forwards: np.ndarray, prices: np.ndarray, payoff: Payoff) -> np.ndarray:
    """`prices (n,)` times each of the `forwards`, with the payoff's key prices hit exactly."""
    scaled = np.outer(forwards, prices)
    for key in payoff.key_prices():
        scaled[np.abs(scaled - key) <= 2 * _SAME * key] = key
    return scaled


def _new_nodes(
    nodes: np.ndarray, errors: np.ndarray, growth: float, knots: np.ndarray
) -> np.ndarray:
    """Points that split the cells of `nodes`, each into parts as the root of its error.

    That makes the total least if a cell's error falls in proportion to its width.
    """
    widths = np.diff(nodes)
    weights = np.sqrt(errors) * (widths > _FINEST * np.abs(nodes[1:]))
    # The next model would move its mass to a neighbouring cell that was left as it is.
    padded = np.pad(weights, 1)
    weights = np.maximum(weights, np.maximum(padded[:-2], padded[2:]) * (weights > 0) / 2)
    if not weights.any():
        return np.zeros(0)
    offers = weights[:, None] / (np.arange(1, _MOST_PARTS) + 0.5)
    count = min(int((growth - 1) * len(nodes)) + 1, int(np.count_nonzero(offers)))
    parts = 1 + (offers >= np.sort(offers, axis=None)[-count]).sum(1)
    added = []
    for cell in np.flatnonzero(parts > 1):
        low, high = nodes[cell : cell + 2]
        spacing = np.geomspace if high > 1.5 * low > 0 else np.linspace
        inside = knots[(low < knots) & (knots < high)]
        added.append(_snapped(spacing(low, high, parts[cell] + 1), inside)[1:-1])
    return np.concatenate(added)


def _snapped(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The sorted `points`, each moved to a knot that is less than half way to its neighbours."""
    points = np.sort(points)
    if not len(knots):
        return points
    gaps = np.diff(points, prepend=-np.inf, append=np.inf)
    nearest = knots[np.abs(points[:, None] - knots).argmin(1)]
    return np.where(np.abs(nearest - points) < np.minimum(gaps[:-1], gaps[1:]) / 2, nearest, points)
