"""Bounds on risks and prices that hold whatever the dependence."""

from torch_mcot.finance.risk.result import RiskEnd, RiskRange
from torch_mcot.finance.risk.solve import expected_shortfall, value_at_risk

__all__ = ["RiskEnd", "RiskRange", "expected_shortfall", "value_at_risk"]
