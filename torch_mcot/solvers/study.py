"""Solving over rising degrees, to see how far the basis limits the cost."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch

from torch_mcot._support import checks
from torch_mcot._support.errors import InfeasibleError
from torch_mcot._support.shards import Shards
from torch_mcot._support.streams import generator_for
from torch_mcot.bases import Basis, HyperbolicCross
from torch_mcot.costs import Cost
from torch_mcot.marginals import Marginal
from torch_mcot.marginals.base import even_levels, indices_at
from torch_mcot.problems.problem import Problem
from torch_mcot.problems.starts import Start
from torch_mcot.solvers import schedule
from torch_mcot.solvers.checkpoint import CheckpointFile
from torch_mcot.solvers.result import Result
from torch_mcot.solvers.solve import default_num_particles, solve

_LOOSENING = 0.1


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
    count = default_num_particles(problems[-1]) if num_particles is None else num_particles
    problems[-1].require_room(count, options.get("weights", "fixed") != "fixed")
    return Study(degrees, tuple(solve_in_turn([(each, count) for each in problems], **options)))


def solve_in_turn(
    stages: Iterable[tuple[Problem, int]], checkpoint: Any = None, **options: Any
) -> Iterator[Result]:
    """Solve each problem with its number of particles, starting from the plan before."""
    file = None
    if checkpoint is not None:
        file = CheckpointFile(checkpoint, Shards.of(options.get("process_group")))
    options["callbacks"] = list(options.get("callbacks", ()))
    result = None
    for index, (problem, count) in enumerate(stages):
        section = file.section(index) if file else None
        try:
            warm: dict[str, Any] = {} if result is None else {"start": _loosened(result, count)}
            result = solve(problem, count, checkpoint=section, **options | warm)
        except InfeasibleError:
            if result is None:
                raise
            result = solve(problem, count, checkpoint=section, **options)
        yield result


def _loosened(result: Result, count: int) -> Start:
    """`count` equally weighted draws from a plan, each a little out of place.

    An optimal plan gathers on few configurations, which could not meet further constraints.
    """
    generator = generator_for(result.settings["seed"], count)
    positions = result.positions[indices_at(result.weights, even_levels(count))].cpu().double()
    noise = torch.randn(positions.shape, generator=generator, dtype=torch.float64)
    return Start(positions=positions + _LOOSENING * schedule.spacing(positions) * noise)
