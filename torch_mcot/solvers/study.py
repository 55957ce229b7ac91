"""Solving over rising degrees, to see how far the basis limits the cost."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from torch_mcot._support import checks
from torch_mcot.bases import Basis, HyperbolicCross
from torch_mcot.costs import Cost
from torch_mcot.marginals import Marginal
from torch_mcot.problems.problem import Problem
from torch_mcot.solvers.result import Result
from torch_mcot.solvers.sequence import Sequence
from torch_mcot.solvers.settings import Settings
from torch_mcot.solvers.solve import count_particles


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
    marginal: Marginal,
    num_marginals: int,
    cost: Cost,
    degrees: Iterable[int],
    num_particles: int | None = None,
    *,
    basis: Callable[[Marginal, int], Basis] = HyperbolicCross,
    **options: Any,
) -> Study:
    """Solve with `basis(marginal, degree)` for each of the rising `degrees`, warm-started.

    `options` go to `solve`. One checkpoint file serves the whole study.
    """
    degrees = tuple(checks.whole_number("Each degree", degree) for degree in degrees)
    if not degrees or sorted(set(degrees)) != list(degrees):
        raise ValueError(f"degrees must be one or more, and rising, not {list(degrees)}.")
    problems = [Problem(marginal, num_marginals, basis(marginal, n), cost) for n in degrees]
    count = count_particles(problems[-1], num_particles)
    watchers = options.pop("callbacks", ()), options.pop("checkpoint", None)
    sequence = Sequence(Settings.of(**options), *watchers)
    problems[-1].require_room(count, sequence.settings.adaptive)
    problems[-1].warn_of_outliers()
    return Study(degrees, tuple(sequence.with_new_basis(each, count) for each in problems))
