"""Bounds on risks and prices that hold whatever the dependence."""

from torch_mcot.finance.prices.hedge import Hedge
from torch_mcot.finance.prices.market.quotes import Quotes
from torch_mcot.finance.prices.payoffs.exotics import Asian, Barrier, Lookback
from torch_mcot.finance.prices.payoffs.functions import RunningState, SumOverSteps
from torch_mcot.finance.prices.result import PriceEnd, PriceRange
from torch_mcot.finance.prices.solve import price_range
from torch_mcot.finance.risk.result import RiskEnd, RiskRange
from torch_mcot.finance.risk.solve import expected_shortfall, value_at_risk

__all__ = [
    "Asian",
    "Barrier",
    "Hedge",
    "Lookback",
    "PriceEnd",
    "PriceRange",
    "Quotes",
    "RiskEnd",
    "RiskRange",
    "RunningState",
    "SumOverSteps",
    "expected_shortfall",
    "price_range",
    "value_at_risk",
]
