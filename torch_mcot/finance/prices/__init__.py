"""The range of prices that quoted options allow for a payoff, with the hedges that enforce it."""

from torch_mcot.finance.prices.hedge import Hedge
from torch_mcot.finance.prices.market.quotes import Quotes
from torch_mcot.finance.prices.payoffs.exotics import Asian, Barrier, Lookback
from torch_mcot.finance.prices.payoffs.functions import RunningState, SumOverSteps
from torch_mcot.finance.prices.result import PriceBound, PriceRange
from torch_mcot.finance.prices.solve import price_range

__all__ = [
    "Asian",
    "Barrier",
    "Hedge",
    "Lookback",
    "PriceBound",
    "PriceRange",
    "Quotes",
    "RunningState",
    "SumOverSteps",
    "price_range",
]
