"""Symmetric multi-marginal optimal transport by moment constraints, in PyTorch."""

from torch_mcot.errors import ConvergenceWarning, InfeasibleError, ProjectionError

__all__ = ["ConvergenceWarning", "InfeasibleError", "ProjectionError"]
