"""An estimate of how far an end moves because laws were replaced by options at some strikes."""

import dataclasses
from collections.abc import Callable

import numpy as np

from torch_mcot.finance.prices.induction.lattice import Lattice
from torch_mcot.finance.prices.market.expiry import Expiry
from torch_mcot.finance.prices.master import ColumnGeneration
from torch_mcot.finance.prices.portfolios import Portfolios

_RADIUS = 0.02  # Of the first box, in typical payoffs. Small, as the start is near the answer.


def search_with_half_the_strikes(
    lattice: Lattice,
    expiries: list[Expiry],
    multipliers: np.ndarray,
    spend: Callable[[float], None],
) -> ColumnGeneration:
    """A search without the laws' alternate strikes, from the best `multipliers` with all strikes.

    On a `lattice` that has few prices besides the strikes, all strikes pin each law, and half of
    them do not. So the rise of the capital is about the whole error of half the strikes. All
    strikes leave a quarter of that where the price is smooth in the laws, and half of it at worst,
    as at a jump of the payoff or between two equal laws.
    """
    fewer, rows = [], []
    for expiry in expiries:
        is_kept = ~np.isin(expiry.strikes, expiry.alternate_strikes)
        fewer.append(
            dataclasses.replace(
                expiry,
                strikes=expiry.strikes[is_kept],
                bids=expiry.bids[:, is_kept],
                asks=expiry.asks[:, is_kept],
            )
        )
        rows.append(np.r_[True, is_kept, True])  # With the value at zero, and the last slope.
    start = multipliers[np.concatenate(rows)]
    return ColumnGeneration(lattice, Portfolios(fewer), start, _RADIUS, spend)
