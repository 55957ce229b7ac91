"""Users' own bases and costs, turned into programs for a compiled interpreter.

A traced object is a snapshot: it does not see later changes to parameters or other state.
"""

from torch_mcot.tracing.basis import traced_basis
from torch_mcot.tracing.cost import traced_cost

__all__ = ["traced_basis", "traced_cost"]
