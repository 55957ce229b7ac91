"""How a user's payoff grows towards zero and infinity, and whether its price is unbounded."""

import math
from dataclasses import dataclass

import numpy as np

from torch_mcot.finance.prices.induction.grid import Grid, in_money
from torch_mcot.finance.prices.induction.lattice import Lattice
from torch_mcot.finance.prices.market.arbitrage import HIGHEST_PRICE, Market
from torch_mcot.finance.prices.market.expiry import Expiry
from torch_mcot.finance.prices.payoffs.base import Payoff
from torch_mcot.finance.prices.payoffs.functions import NotFinite
from torch_mcot.running.log import logger

# In forwards, for a payoff that is infinite at zero or outgrows the price. Wider limits would hold
# on more paths, but need a finer grid for the same accuracy.
_LOWEST_IF_SINGULAR = 1e-4
_HIGHEST_IF_STEEP = 100.0
_REACHES = (3, 6, 9)  # Powers of ten, on which the growth is compared.
# Factors by which the payoff over the price rises from the first reach to the second. Above the
# first the price may be unbounded; a call at the forward has 1.001. Above the second, a grid that
# reached HIGHEST_PRICE would be too coarse.
_SUPERLINEAR = 1.002
_STEEP = 1.5
_LEAST_GROWTH = 1e-3  # Of the typical payoff, on the last reach. Less may be rounding.
_STILL_GROWING = 0.95  # A logarithm gains equally on each reach. A bounded price gains ever less.
_THIN = 1e-5  # A law with less mass below its first strike is taken to have all negative moments.
_HIGHEST_POWER = 8  # Of the price, in place of the moments of a law that has all of them.


@dataclass(frozen=True)
class Growth:
    """The `limits` of the grid, in forwards, and the signs of the ends that are unbounded."""

    limits: tuple[float, float]
    unbounded: frozenset[int]


def growth_of(payoff: Payoff, market: Market, unit: float) -> Growth:
    """Judge a payoff of typical size `unit` on grids that reach ever further.

    An end is unbounded if the capital that covers it without options grows with the reach: no
    option pays more than in proportion to the price, or anything more near zero.
    """
    if payoff.is_proved:
        return Growth((0.0, HIGHEST_PRICE), frozenset())
    low, high = 0.0, HIGHEST_PRICE
    unbounded: set[int] = set()
    try:
        _lattice(payoff, market, 1 / unit, np.r_[0, _powers(-1, 1)])
    except NotFinite:
        low = min(_LOWEST_IF_SINGULAR, market.prices[1] / 2)
        towards_zero = [_powers(-reach, 1) for reach in _REACHES]
        unbounded = _unbounded_ends(payoff, market, unit, towards_zero)
    far = [_powers(-1, reach) for reach in _REACHES]
    near, further = (_largest(_lattice(payoff, market, 1 / unit, each)) for each in far[:2])
    near_slope, further_slope = near / far[0][-1], further / far[1][-1]
    if further_slope > _SUPERLINEAR * near_slope:
        unbounded_far = _unbounded_ends(payoff, market, unit, far)
        unbounded |= unbounded_far
        if unbounded_far or further_slope > _STEEP * near_slope:
            high = max(_HIGHEST_IF_STEEP, 4 * market.prices[-2])
    if (low, high) != (0.0, HIGHEST_PRICE):
        logger.info("The payoff is hedged for prices from %g to %g forwards.", low, high)
    return Growth((low, high), frozenset(unbounded))


def _unbounded_ends(
    payoff: Payoff, market: Market, unit: float, grids: list[np.ndarray]
) -> set[int]:
    """The signs of the ends whose capital keeps growing over three ever wider `grids` of prices."""
    signs = set()
    for sign in -1, 1:
        lattices = [_lattice(payoff, market, sign / unit, prices) for prices in grids]
        first, second = np.diff([_capital(lattice, market.expiries) for lattice in lattices])
        if second > _LEAST_GROWTH and second > _STILL_GROWING * first:
            signs.add(sign)
    return signs


def _powers(lowest: int, highest: int) -> np.ndarray:
    """Two prices for each power of ten."""
    return 10 ** (np.arange(2 * lowest, 2 * highest + 1) / 2)


def _lattice(payoff: Payoff, market: Market, factor: float, prices: np.ndarray) -> Lattice:
    scaled = in_money(market.forwards, prices, payoff)
    states = payoff.discrete_states(scaled)
    nodes = payoff.first_nodes(scaled, scaled.T) if states is None else states
    grid = Grid(market.forwards, market.forwards, prices, prices, nodes, bool(states))
    return Lattice.of(payoff, grid, factor)


def _largest(lattice: Lattice) -> float:
    tables = [lattice.settlement, *(step.rewards for step in lattice.steps)]
    return max(float(np.abs(table).max()) for table in tables)


def _capital(lattice: Lattice, expiries: list[Expiry]) -> float:
    """The capital that covers the payoff, with claims on the tails whose prices are finite.

    A law, or an option that costs nothing, limits the tail of its own date and of earlier ones.
    """
    prices = lattice.grid.prices
    options = []
    for expiry in expiries:
        calls = expiry.call_bounds()[1]
        masses_below = (calls - 1 + expiry.knots) / expiry.knots
        power = expiry.highest_moment if calls.min() > 0 or expiry.is_law else math.inf
        claim = np.zeros(len(prices))
        if expiry.is_law or power > 1:
            claim += (prices ** (min(power, _HIGHEST_POWER) + 0.5) - 1) * (prices > 1)
        if masses_below.min() <= (_THIN if expiry.is_law else 1e-14):
            claim += (prices**-_HIGHEST_POWER - 1) * (prices < 1)
        options.append(claim)
    return lattice.first_line(lattice.envelopes(options, [0.0] * len(options)))[0]
