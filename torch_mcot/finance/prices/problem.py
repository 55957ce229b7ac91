"""A payoff in a market, with what both ends of its price range need."""

from dataclasses import dataclass

import numpy as np

from torch_mcot.finance.prices.market.arbitrage import Market
from torch_mcot.finance.prices.payoffs.base import Payoff


@dataclass(frozen=True)
class PricingProblem:
    """What both ends share.

    Attributes:
        unit: The typical size of the payoff. All values are computed in multiples of it.
        paths: Typical paths `(K, T)`.
        limits: The ends of the grid, in forwards.
        allowance: The most work for each end.
    """

    market: Market
    payoff: Payoff
    unit: float
    paths: np.ndarray
    limits: tuple[float, float]
    tolerance: float
    allowance: float
