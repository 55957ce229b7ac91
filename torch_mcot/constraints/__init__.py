"""What a `GeneralProblem` or `couple` may ask of a plan beside its marginals.

Behind these are blocks of rows, their stack, and the layout of a plan in a flat point.
"""

from torch_mcot.constraints.conditions.expectation import Expectation
from torch_mcot.constraints.conditions.martingale import Martingale

__all__ = ["Expectation", "Martingale"]
