"""The options of one date, in units of its forward."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from torch_mcot.finance.prices.market.quotes import Quotes

CALL, PUT = 0, 1


@dataclass(frozen=True)
class Expiry:
    """Options on the price over its forward, which is a martingale of mean 1.

    Attributes:
        strikes: In the user's units `(n,)`, rising and positive.
        bids: Of calls and of puts `(2, n)`, over the discounted forward; `-inf` if there is none.
        asks: Likewise, with `inf`.
        is_law: Whether the options were priced by a law.
        is_complete: False if the options stand for a law that they do not determine.
        highest_moment: The order of the highest moment that is known to be finite.
        alternate_strikes: Every second strike of a law that is not complete. They are left out to
            estimate the error of the others.
    """

    forward: float
    discount: float
    strikes: np.ndarray
    bids: np.ndarray
    asks: np.ndarray
    is_law: bool = False
    is_complete: bool = True
    highest_moment: float = 1
    alternate_strikes: tuple[float, ...] = ()

    @classmethod
    def from_quotes(cls, quotes: Quotes) -> "Expiry":
        """The options of `quotes` that have a positive strike, and a bid or an ask."""
        prices = np.stack([quotes.calls, quotes.puts], 1) / (quotes.discount * quotes.forward)
        is_kept = (quotes.strikes > 0) & ~np.isnan(prices).all((0, 1))
        if not is_kept.any():  # One strike without quotes spares all callers an empty case.
            nothing = np.full((2, 1), math.inf)
            strikes = np.array([quotes.forward])
            return cls(quotes.forward, quotes.discount, strikes, -nothing, nothing)
        bids, asks = prices[:, :, is_kept]
        return cls(
            quotes.forward,
            quotes.discount,
            quotes.strikes[is_kept],
            np.where(np.isnan(bids), -math.inf, bids),
            np.where(np.isnan(asks), math.inf, asks),
        )

    @functools.cached_property
    def knots(self) -> np.ndarray:
        """The strikes over the forward."""
        return self.strikes / self.forward

    def as_calls(self, prices: np.ndarray) -> np.ndarray:
        """`prices (2, n)` of calls and puts, with each put turned into a call by parity."""
        return np.stack([prices[CALL], prices[PUT] + 1 - self.knots])

    def call_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The best bid and the best ask `(n,)` for a call, bought as such or made from a put."""
        return self.as_calls(self.bids).max(0), self.as_calls(self.asks).min(0)

    def best_positions(self, calls: np.ndarray) -> np.ndarray:
        """The cheapest calls and puts `(2, n)` that equal `calls (n,)` up to forwards and cash.

        A position that has no quote is dropped. Of two equal quotes, the one out of the money is
        taken.
        """
        is_bought = calls > 0
        costs = np.where(is_bought, self.as_calls(self.asks), -self.as_calls(self.bids))
        uses_put = costs[PUT] < costs[CALL] + np.where(self.knots < 1, 1e-14, -1e-14)
        held = np.where(np.isfinite(costs.min(0)), calls, 0.0)
        return np.stack([held * ~uses_put, held * uses_put])

    def cost(self, positions: np.ndarray) -> float:
        """What calls and puts `(2, n)` cost, if bought at the ask and sold at the bid."""
        is_held = positions != 0
        return float(positions[is_held] @ np.where(positions > 0, self.asks, self.bids)[is_held])


def option_payoffs(strikes: np.ndarray, positions: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """What calls and puts `(2, n)` at the rising `strikes` pay at `prices (K,)`."""
    calls, puts = positions
    passed = np.searchsorted(strikes, prices)
    slopes = np.r_[0, calls.cumsum()] - np.r_[puts[::-1].cumsum()[::-1], 0]
    offsets = np.r_[(puts * strikes)[::-1].cumsum()[::-1], 0] - np.r_[0, (calls * strikes).cumsum()]
    return offsets[passed] + slopes[passed] * prices


def call_prices(prices: np.ndarray, masses: np.ndarray, strikes: np.ndarray) -> np.ndarray:
    """The values of calls under the law with `masses` at the rising `prices`."""
    passed = np.searchsorted(prices, strikes)
    mass_above = np.r_[masses[::-1].cumsum()[::-1], 0]
    moment_above = np.r_[(masses * prices)[::-1].cumsum()[::-1], 0]
    return (moment_above[passed] - strikes * mass_above[passed]).clip(0)
