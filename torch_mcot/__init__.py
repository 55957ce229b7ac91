"""Symmetric multi-marginal optimal transport by moment constraints, in PyTorch."""

from torch_mcot import bases, callbacks, chem, costs, exact, marginals, measures, nn, optim, plots
from torch_mcot._formats import old_paths as _old_paths
from torch_mcot._support.dispatch import plain_pytorch
from torch_mcot._support.errors import ConvergenceWarning, InfeasibleError, ProjectionError
from torch_mcot.constraints.confinement import Confinement
from torch_mcot.problems.plan import ParticlePlan
from torch_mcot.problems.problem import Problem
from torch_mcot.problems.starts import Start
from torch_mcot.solvers.result import Interrupted, Result
from torch_mcot.solvers.solve import solve
from torch_mcot.solvers.study import Study, convergence_study

_old_paths.install()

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
    "Study",
    "bases",
    "callbacks",
    "chem",
    "convergence_study",
    "costs",
    "exact",
    "marginals",
    "measures",
    "nn",
    "optim",
    "plain_pytorch",
    "plots",
    "solve",
]
