"""A *ladder* solves one problem in ever larger bases, until its error is small enough.

Each solve is a *rung*, and may start from the plan of the one before. `bracket` and `chem.sce`
choose their own bases and estimate their own errors, and climb by the two rules here.
"""

import contextlib

from torch_mcot._support.errors import InfeasibleError
from torch_mcot.problems.base import BaseProblem
from torch_mcot.running.log import logger
from torch_mcot.solvers.result import Result
from torch_mcot.solvers.warm_starts import WarmStartedSolver

LEAST_GROWTH = 1.5
"""Of the size, from one rung to the next. With less, the rise is too small to extrapolate."""

_RETRY_FACTOR = 3  # Times the particles, for the one retry of a rung that misses its moments.


def next_growth(excess: float, rate: float, most: float) -> float:
    """The factor, up to `most`, by which a size must grow to divide its error by `excess`.

    The error is taken to fall like `size ** -rate`. Most of the time goes into the last rung, so
    that is made just large enough.
    """
    return min(max(excess ** (1 / rate), LEAST_GROWTH), most)


def solve_rung(solver: WarmStartedSolver, problem: BaseProblem, num_particles: int) -> Result:
    """Solve with `num_particles`, and with more if so few cannot meet the moments.

    Raises:
        InfeasibleError: Those did not meet them either.
    """
    more = _RETRY_FACTOR * num_particles
    # A checkpoint that holds the second attempt shows that the first one failed.
    if solver.stored_particles() != more:
        with contextlib.suppress(InfeasibleError):
            return solver.with_new_basis(problem, num_particles)
    logger.info("%d particles did not meet the moments, so %d try.", num_particles, more)
    return solver.with_new_basis(problem, more)
