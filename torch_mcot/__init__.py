"""Symmetric multi-marginal optimal transport by moment constraints, in PyTorch."""

from torch_mcot import bases, costs, exact, marginals, optim
from torch_mcot._dispatch import plain_pytorch
from torch_mcot.errors import ConvergenceWarning, InfeasibleError, ProjectionError
from torch_mcot.plan import ParticlePlan
from torch_mcot.problem import Confinement, Problem
from torch_mcot.starts import Start
