"""Symmetric multi-marginal optimal transport by moment constraints, in PyTorch."""

from torch_mcot import bases, callbacks, costs, exact, marginals, optim
from torch_mcot._dispatch import plain_pytorch
from torch_mcot.confinement import Confinement
from torch_mcot.errors import ConvergenceWarning, InfeasibleError, ProjectionError
from torch_mcot.plan import ParticlePlan
from torch_mcot.problem import Problem
from torch_mcot.solvers.result import Interrupted, Result
from torch_mcot.solvers.solve import solve
from torch_mcot.starts import Start

__all__ = [
    "Confinement",
    "ConvergenceWarning",
    "InfeasibleError",
    "Interrupted",
    "ParticlePlan",
    "Problem",
    "ProjectionError",
    "Result",
    "Start",
    "bases",
    "callbacks",
    "costs",
    "exact",
    "marginals",
    "optim",
    "plain_pytorch",
    "solve",
]
