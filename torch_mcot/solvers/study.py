"""Solving over rising degrees, to see how far the basis limits the cost."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from torch_mcot._support import checks
from torch_mcot.bases import Basis, HyperbolicCross
from torch_mcot.constraints.conditions.joint import Condition
from torch_mcot.marginals import Marginal
from torch_mcot.marginals.inputs import as_law, as_laws
from torch_mcot.problems.base import BaseProblem
from torch_mcot.problems.general import GeneralProblem
from torch_mcot.problems.problem import Problem
from torch_mcot.solvers.result import Result
from torch_mcot.solvers.settings import Settings
from torch_mcot.solvers.solve import count_particles
from torch_mcot.solvers.warm_starts import WarmStartedSolver

Constraints = Condition | Iterable[Condition]


@dataclass(frozen=True)
class Study:
    """A result for each degree. Printing it gives a table of how the cost moves."""

    degrees: tuple[int, ...]
    results: tuple[Result, ...]

    @property
    def costs(self) -> list[float]:
        """The cost at each degree. True optima rise towards the transport cost."""
        return [result.cost for result in self.results]

    def __str__(self) -> str:
        lines = [f"{'degree':>6} {'N':>5} {'cost':>14} {'change':>10} {'gap':>8}  status"]
        for index, (degree, result) in enumerate(zip(self.degrees, self.results, strict=True)):
            change = f"{result.cost - self.costs[index - 1]:+.2e}" if index else ""
            lines.append(
                f"{degree:>6} {result.num_constraints:>5} {result.cost:>14.8g} {change:>10} "
                f"{result.gap:>8.1e}  {result.status}"
            )
        return "\n".join(lines)


def convergence_study(
    marginal: Any,
    num_marginals: int | None = None,
    cost: Any = None,
    degrees: Iterable[int] = (),
    num_particles: int | None = None,
    *,
    basis: Callable[[Marginal, int], Basis] = HyperbolicCross,
    constraints: Constraints | Callable[[int], Constraints] = (),
    **options: Any,
) -> Study:
    """Solve with `basis(marginal, degree)` for each of the rising `degrees`, warm-started.

    Args:
        marginal: One law of any kind for all `num_marginals` slots, such as an array `(P, d)`; or
            a list with a law for each slot, for which an array `(M, P, d)` may stand.
        constraints: As for `GeneralProblem`, or a function from the degree to them.
        options: These go to each `solve`, a `time_limit` too. One checkpoint file serves them all.
    """
    degrees = tuple(checks.whole_number("Each degree", degree) for degree in degrees)
    if _is_list_of_laws(marginal, num_marginals):
        marginal = as_laws(marginal)
        if num_marginals not in (None, len(marginal)):
            raise ValueError(
                f"There are {len(marginal)} marginals, but num_marginals is {num_marginals!r}. "
                "Leave it out, and pass cost= and degrees= by name."
            )
    elif constraints:
        raise ValueError("constraints need a list of marginals, with a law for each slot.")
    else:
        marginal = as_law(marginal)
    if not degrees or sorted(set(degrees)) != list(degrees):
        raise ValueError(f"degrees must be one or more, and rising, not {list(degrees)}.")

    def problem_of(degree: int) -> BaseProblem:
        if not isinstance(marginal, tuple):
            return Problem(marginal, cast(int, num_marginals), basis(marginal, degree), cost)
        is_function = callable(constraints) and not isinstance(constraints, Condition)
        own: Any = cast(Any, constraints)(degree) if is_function else constraints
        return GeneralProblem(marginal, lambda law: basis(law, degree), cost, own)

    problems = [problem_of(degree) for degree in degrees]
    count = count_particles(problems[-1], num_particles)
    callbacks = options.pop("callbacks", ())
    checkpoint = options.pop("checkpoint", None)
    solver = WarmStartedSolver(Settings.of(**options), callbacks, checkpoint)
    problems[-1].require_room(count, solver.settings.adaptive)
    problems[-1].warn_of_outliers()
    return Study(degrees, tuple(solver.with_new_basis(each, count) for each in problems))


def _is_list_of_laws(given: Any, num_marginals: int | None) -> bool:
    """Whether `given` has a law for each slot, and is not one law's table of points.

    An array `(M, P)` is M laws on the line, unless `num_marginals` asks for another number.
    """
    is_one_law = isinstance(given, Marginal | str) or hasattr(given, "columns")
    if is_one_law or not hasattr(given, "__iter__"):
        return False
    try:
        ndim = given.ndim if hasattr(given, "ndim") else np.array(given, dtype=float).ndim
    except (TypeError, ValueError, RuntimeError):  # It holds laws, or clouds of several sizes.
        return True
    if ndim == 2:
        holds_clouds = not hasattr(given, "ndim") and hasattr(given[0], "ndim")
        return holds_clouds or num_marginals in (None, len(given))
    return bool(ndim != 1)
