"""Whether any martingale fits the options and, if none does, the least widening that lets one."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult, linprog

from torch_mcot._support.errors import InfeasibleError
from torch_mcot.finance.prices.market.expiry import Expiry, call_prices
from torch_mcot.running import budget

HIGHEST_PRICE = 1e6
"""The end of every grid, in forwards. Further out, rounding would exceed 1e-10 of the forward."""

_ROUNDING = 2e-8  # Of the forward. Laws and parity are no more exact, so less is no arbitrage.
_MOST_NAMED = 12  # Options in a message.
_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


@dataclass(frozen=True)
class Market:
    """Options that a martingale fits.

    Attributes:
        prices: Zero, the knots of all dates, and a very high price `(n,)`.
        masses: Laws `(T, n)` on those, in convex order, which fit the options.
        widening: By how much bids were lowered and asks raised, in all, in today's money.
    """

    expiries: list[Expiry]
    prices: np.ndarray
    masses: np.ndarray
    widening: float

    @property
    def forwards(self) -> np.ndarray:
        """The forward of each date `(T,)`."""
        return np.array([each.forward for each in self.expiries])


def without_arbitrage(expiries: list[Expiry], widen: bool) -> Market:
    """The market of `expiries`, whose spreads may be widened if `widen` says so.

    Raises:
        InfeasibleError: The options hold an arbitrage, which the message lists.
    """
    programme = _CallCurves(expiries)
    found = programme.solve(is_shared=True)
    is_arbitrage = found.fun > _ROUNDING
    if is_arbitrage and not widen:
        raise InfeasibleError(programme.describe(found), found.fun)
    if is_arbitrage:
        found = programme.solve(is_shared=False)
    masses = programme.masses(found)
    widened, widening = [], 0.0
    for expiry, law in zip(expiries, masses, strict=True):
        calls = call_prices(programme.prices, law, expiry.knots)
        fair = np.stack([calls, calls - 1 + expiry.knots])
        excess = (expiry.bids - fair).clip(0).sum() + (fair - expiry.asks).clip(0).sum()
        widening += float(excess) * expiry.discount * expiry.forward
        bids = np.minimum(expiry.bids, fair)
        widened.append(dataclasses.replace(expiry, bids=bids, asks=np.maximum(expiry.asks, fair)))
    return Market(widened, programme.prices, masses, widening if is_arbitrage else 0.0)


class _CallCurves:
    """The linear programme for call prices that are convex in the strike and rise with the date.

    Its variables are, for each date, the price at each knot and then minus the slope of each
    cell, which is the mass above it. Last come the amounts by which quotes are missed.
    """

    def __init__(self, expiries: list[Expiry]) -> None:
        self._expiries = expiries
        knots = np.unique(np.concatenate([each.knots for each in expiries]))
        self.prices = np.r_[0, knots, max(HIGHEST_PRICE, 2 * knots[-1])]
        size = len(self.prices) - 1  # At the last price, a call is worth nothing.
        self._size = size
        identity = sparse.eye_array(size, format="csr")
        fall = identity - sparse.eye_array(size, k=1, format="csr")
        dates = sparse.eye_array(len(expiries), format="csr")
        widths = sparse.diags_array(np.diff(self.prices))
        self._slopes = sparse.kron(dates, sparse.hstack([fall, -widths]))
        convex = sparse.kron(dates, sparse.hstack([0 * identity, -fall]))
        rising = sparse.kron(dates[:-1] - dates[1:], sparse.hstack([identity, 0 * identity]))
        self._shape = sparse.vstack([convex, rising])
        # One row for each quote: its date, side (-1 for a bid), kind, strike, variable and limit.
        rows = []
        for date, expiry in enumerate(expiries):
            columns = 2 * size * date + np.searchsorted(self.prices, expiry.knots)
            for side, quotes in (-1, expiry.bids), (1, expiry.asks):
                limits = expiry.as_calls(quotes)
                for kind, i in zip(*np.isfinite(quotes).nonzero(), strict=True):
                    rows.append((date, side, kind, expiry.strikes[i], columns[i], limits[kind, i]))
        self._quotes = np.array(rows).reshape(-1, 6)

    def solve(self, is_shared: bool) -> OptimizeResult:
        """Minimise the largest miss of a quote if `is_shared`, and otherwise their sum in money."""
        dates, sides, _, _, columns, limits = self._quotes.T
        count, width = len(dates), self._slopes.shape[1]
        quoted = sparse.csr_array((sides, (np.arange(count), columns.astype(int))), (count, width))
        if is_shared:
            misses, costs = sparse.csr_array(np.ones((count, 1))), np.ones(1)
        else:
            units = np.array([each.discount * each.forward for each in self._expiries])
            misses, costs = sparse.eye_array(count), units[dates.astype(int)] / units.max()
        bounds = np.tile([0.0, 1.0], (width + len(costs), 1))
        bounds[: width : 2 * self._size, 0] = 1  # A call at zero is worth the forward.
        bounds[width:, 1] = np.inf
        unused = sparse.csr_array((self._slopes.shape[0], len(costs)))
        found = budget.in_own_thread(
            lambda: linprog(
                np.r_[np.zeros(width), costs],
                sparse.block_array([[quoted, -misses], [self._shape, None]]),
                np.r_[sides * limits, np.zeros(self._shape.shape[0])],
                sparse.hstack([self._slopes, unused]),
                np.zeros(self._slopes.shape[0]),
                bounds,
                options=_TOLERANCES,
            )
        )
        if not found.success:
            raise RuntimeError(f"The options could not be checked for arbitrage: {found.message}")
        return found

    def masses(self, found: OptimizeResult) -> np.ndarray:
        """The laws `(T, n)` of a solution, with mass and mean 1 in spite of its rounding."""
        variables = found.x[: self._slopes.shape[1]].reshape(-1, 2, self._size)
        above = variables[:, 1].clip(0, 1)
        above[:, -1] = variables[:, 0, -1].clip(0) / (self.prices[-1] - self.prices[-2])
        above = np.maximum.accumulate(above[:, ::-1], axis=1)[:, ::-1]
        above /= (above @ np.diff(self.prices))[:, None]
        return -np.diff(above.clip(0, 1), axis=1, prepend=1, append=0)

    def describe(self, found: OptimizeResult) -> str:
        """The arbitrage that the multipliers of a solution with a shared miss make up."""
        amounts = -found.ineqlin.marginals[: len(self._quotes)]
        is_used = amounts > 1e-7 * amounts.max()
        dates = self._quotes[is_used, 0].astype(int)
        units = np.array([each.discount * each.forward for each in self._expiries])[dates]
        amounts = amounts[is_used] / units
        legs = [
            f"{'buy' if side > 0 else 'sell'} {amount:.4g} of the {'put' if kind else 'call'} at "
            f"strike {strike:.8g} of date {date:.0f}"
            for (date, side, kind, strike, _, _), amount in zip(
                self._quotes[is_used], amounts / amounts.max(), strict=True
            )
        ]
        if len(legs) > _MOST_NAMED:
            legs[_MOST_NAMED:] = [f"and {len(legs) - _MOST_NAMED} more"]
        cause = "The quotes hold an arbitrage"
        if all(self._expiries[date].is_law for date in dates):
            cause = "The laws, each over its mean, are not in convex order, which is an arbitrage"
        elif len(legs) == 2 and not np.ptp(self._quotes[is_used][:, [0, 2, 3]], axis=0).any():
            cause = "A bid is above its ask (bids come first), which is an arbitrage"
        return (
            f"{cause}: {', '.join(legs)}. With trades in the asset, that earns at least "
            f"{found.fun / amounts.max():.3g} today. Dates count from 0, and must be in order of "
            "time. Pass widen=True to widen the spreads by the least amount that removes it."
        )
