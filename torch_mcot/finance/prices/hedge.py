"""A hedge: cash, options that are held to their expiry, and trades in the asset."""

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mcot._formats.declared import PRICE_OBJECT
from torch_mcot._formats.objects import Versioned
from torch_mcot.finance.prices.induction.lattice import locate
from torch_mcot.finance.prices.market.expiry import option_payoffs
from torch_mcot.finance.prices.payoffs.base import Axes, Payoff, as_paths, like_paths

_CHUNK = 2**16  # Paths at a time, whose temporaries then stay in the cache.


@dataclass(frozen=True, eq=False)
class OptionPositions:
    """The numbers of `calls` and `puts` `(n,)` that are held at the `strikes` of one date.

    Attributes:
        forward: That date's forward price.
        discount: Today's value of 1 paid on that date.
    """

    strikes: Tensor
    calls: Tensor
    puts: Tensor
    forward: float
    discount: float

    def payoff(self, prices: Any) -> Tensor:
        """What they pay at expiry, for `prices` of any shape."""
        held = torch.stack([self.calls, self.puts]).numpy()
        array = torch.as_tensor(prices, dtype=torch.float64).numpy(force=True)
        return like_paths(np.asarray(option_payoffs(self.strikes.numpy(), held, array)), prices)


@dataclass(frozen=True, eq=False)
class TradingRule:
    """The position in the asset before each date, by the payoff's state and the latest price.

    Attributes:
        prices: The grid's prices over their forwards `(n,)`. A higher price counts as the last.
        axes: For each date, the nodes of the state before it.
        positions: For each date a table `(A, n)`. It is interpolated between states, and constant
            from one price to the next.
    """

    payoff: Payoff
    forwards: np.ndarray
    prices: np.ndarray
    axes: list[Axes]
    positions: list[np.ndarray]

    def __call__(self, paths: np.ndarray) -> np.ndarray:
        """The positions `(K, T)` along `paths (K, T)`."""
        count, num_dates = paths.shape
        held = np.zeros((count, num_dates))
        state = np.tile(self.payoff.first_state(), (count, 1))
        latest = np.full(count, 1.0)
        for date, (axes, table) in enumerate(zip(self.axes, self.positions, strict=True)):
            cells = (np.searchsorted(self.prices, latest, "right") - 1).clip(0)
            places = [locate(nodes, values) for nodes, values in zip(axes, state.T, strict=True)]
            for corner in itertools.product((0, 1), repeat=len(axes)):
                rows, weights = np.zeros(count, int), np.ones(count)
                for nodes, (index, fraction), side in zip(axes, places, corner, strict=True):
                    rows = rows * len(nodes) + np.minimum(index + side, len(nodes) - 1)
                    weights *= fraction if side else 1 - fraction
                held[:, date] += weights * table[rows, cells]
            if date < num_dates - 1:
                latest = paths[:, date] / self.forwards[date]
                ends = self.prices[[0, -1]] * self.forwards[date]
                state = self.payoff.update(date, num_dates, state, paths[:, date].clip(*ends))
        return held


@dataclass(frozen=True, eq=False)
class Hedge(Versioned):
    """A portfolio worth at least the payoff on every path or, for the lowest price, at most.

    Attributes:
        cost: Its price today, with options bought at the ask and sold at the bid. For the lowest
            price it is what selling the portfolio brings in.
        cash: The amount that is put in the bank today.
        options: For each date, the options that are bought today and held to their expiry.
        price_limits: The hedge holds while each price over its forward stays between these two.
            They are 0 and infinity for `Asian`, `Lookback` and `Barrier`.
    """

    cost: float
    cash: float
    options: tuple[OptionPositions, ...] = field(repr=False)
    price_limits: tuple[float, float]
    _rule: TradingRule = field(repr=False)

    _format = PRICE_OBJECT

    def trades(self, paths: Any) -> Tensor:
        """The number `(K, T)` of forward contracts that are held up to each date of `paths (K, T)`.

        The contracts deliver on the last date. Column `t` depends only on the prices before date
        `t`, so the first is the same for all paths.
        """
        array = as_paths(paths, len(self.options))
        return like_paths(np.concatenate([*map(self._rule, _chunks(array))]), paths)

    def value(self, paths: Any) -> Tensor:
        """What the hedge is worth `(K,)` on the last date of `paths (K, T)`.

        The cash and what the options pay earn interest until then.
        """
        array = as_paths(paths, len(self.options))
        return like_paths(np.concatenate([*map(self._value, _chunks(array))]), paths)

    def _value(self, paths: np.ndarray) -> np.ndarray:
        forwards = self._rule.forwards
        moves = np.diff(paths / forwards, axis=1, prepend=1) * forwards[-1]
        today = np.full(len(paths), self.cash)
        for prices, options in zip(paths.T, self.options, strict=True):
            today += options.discount * options.payoff(prices).numpy()
        return today / self.options[-1].discount + (self._rule(paths) * moves).sum(1)


def _chunks(paths: np.ndarray) -> list[np.ndarray]:
    return np.array_split(paths, 1 + len(paths) // _CHUNK)
