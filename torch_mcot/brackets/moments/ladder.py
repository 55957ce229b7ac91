"""Lower ends from solves, with allowances for their searches and their moments.

Every coupling of the laws has their moments, so the least cost under those moments alone is a lower
bound. A solve finds only a local minimum of that problem. The end therefore allows for what a
search says may still be gained, and for the error of the moments.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_mcot._support.errors import ProjectionError
from torch_mcot._support.shards import Shards
from torch_mcot.bases import Basis, Radial
from torch_mcot.brackets.ends import (
    ROUNDING,
    Ends,
    LowerEnd,
    Rung,
    Source,
    UpperEnd,
    with_total_mean,
)
from torch_mcot.brackets.moments.atoms import HeldToAtoms, num_atoms
from torch_mcot.brackets.moments.functions import MOST_AXES_FOR_PRODUCTS, Joined, tail_polynomials
from torch_mcot.brackets.potentials import Arrays, Expansion, Potential
from torch_mcot.brackets.transport import Transport
from torch_mcot.constraints.conditions.known_slots import is_point_mass
from torch_mcot.constraints.layout import Measure
from torch_mcot.constraints.weights import Squared
from torch_mcot.costs import Cost
from torch_mcot.marginals import Marginal, Samples
from torch_mcot.problems.general import GeneralProblem
from torch_mcot.problems.problem import Problem
from torch_mcot.running import budget, work
from torch_mcot.running.log import logger
from torch_mcot.solvers.ladder import solve_rung
from torch_mcot.solvers.result import Result
from torch_mcot.solvers.search.candidates import Region, relax
from torch_mcot.solvers.settings import Settings
from torch_mcot.solvers.task import Task
from torch_mcot.solvers.warm_starts import WarmStart, WarmStartedSolver

_FIRST_FUNCTIONS = 10  # For each law and each of up to four dimensions.
_MOST_FUNCTIONS = 1500  # For each law. A Gram matrix of more takes seconds, at every iteration.
# The particles: a fixed number, and more for each test function of a law. The optimum needs fewer,
# but a solve finds it sooner with room to spare.
_LEAST_PARTICLES = 60
_COORDINATES_PER_FUNCTION = 20
_LEAST_PARTICLES_PER_FUNCTION = 0.15
_MOST_PARTICLES_PER_FUNCTION = 3.0
# The cost errs by about the square of the stationarity, which the gap then allows for.
_STATIONARITY = 1e-3
_USUAL_STEPS = 150  # Of a solve, for the estimate of its work.
_MOST_STEPS = 3000  # Of a solve. One that needs more has stalled, and is judged as it stands.
_GAP_FACTOR = 3.0  # The gap of a solve is an estimate, which was within this factor on the presets.
# Times the cost's spread. An allowance beyond it comes from particles that fall into a pole.
_WORTHLESS = 1e6
_NUM_STARTS = 256  # Sorted draws from which the reduced cost is descended. More find rarer faults.


class Moments(Source):
    """Solves in `Radial` functions and a few polynomials. Its size is their number for one law."""

    name = "moments"
    most_growth = 2.5  # The work grows like the cube, so a larger step may overshoot by far.

    def __init__(self, transport: Transport, seed: int, shards: Shards) -> None:
        super().__init__()
        self._transport = transport
        self._shards = shards
        settings = Settings(
            weights="squared",
            seed=seed,
            tolerance=_STATIONARITY,
            steps=_MOST_STEPS,
            search_rounds=1,
            device=transport.device,
            shards=shards,
        )
        self._solver = WarmStartedSolver(settings)
        self._num_steps = _USUAL_STEPS  # Or those of the last solve, if it took more.
        self._num_atoms = {id(law): num_atoms(law) for law in transport.distinct_laws}
        # The error is about the square of that in the potential's slope, which falls like the
        # square of the spacing of the functions. The tails keep it from falling any faster.
        self.rate = min(2.0, 4 / transport.dim)

    def _size(self, growth: float) -> int:
        first = _FIRST_FUNCTIONS * min(self._transport.dim, 4)
        wanted = round(growth * self.rungs[-1].size) if self.rungs else first
        return max(self._size_for(law, wanted) for law in self._transport.distinct_laws)

    def _num_particles(self, size: int) -> int:
        transport = self._transport
        coordinates = transport.dim * (transport.num_slots if transport.is_pooled else 1)
        each = min(_COORDINATES_PER_FUNCTION / coordinates, _MOST_PARTICLES_PER_FUNCTION)
        each = max(each, _LEAST_PARTICLES_PER_FUNCTION)
        num_polynomials = min(transport.dim, MOST_AXES_FOR_PRODUCTS) * (transport.dim + 3) / 2
        return round(_LEAST_PARTICLES + each * (size + num_polynomials))

    def work(self, growth: float) -> float:
        transport, size = self._transport, self._size(growth)
        if size > _MOST_FUNCTIONS or (self.rungs and size <= self.rungs[-1].size):
            return math.inf
        num_laws = 1 if transport.is_pooled else transport.num_slots
        shape = self._num_particles(size), transport.num_slots, transport.dim
        return work.rung(*shape, size, num_laws, self._num_steps)

    def step(self, growth: float, lower: LowerEnd, upper: UpperEnd, accuracy: float) -> Ends:
        size = self._size(growth)
        try:
            problem, radials = self._problem(size)
            result = solve_rung(self._solver, problem, self._num_particles(size))
            if result.status == "time limit":
                raise budget.BudgetSpent
            search_error = self._search_error(problem, result, upper.positions)
            self._require_time()
        except (ValueError, ProjectionError) as error:
            self._require_time()
            logger.info("No rung with %d test functions could be solved: %s", size, error)
            self.failure = str(error)
            self.is_spent = True
            return Ends()
        if problem.dim > 1:
            # The next centers are all elsewhere. With many slots, fresh draws meet their moments
            # up to ten times sooner than this plan would, and they search anew.
            self._solver.warm = None
        self._num_steps = max(result.steps, _USUAL_STEPS)
        potentials, mean, mean_error = _potentials(problem, radials, result)
        allowance = search_error + mean_error + ROUNDING * abs(result.cost)
        value = result.cost - allowance
        logger.info("%d test functions give %.8g, less %.2g.", size, result.cost, allowance)
        self.rungs.append(Rung(size, value, allowance))
        if not allowance < _WORTHLESS * (self._transport.spread() or abs(result.cost) or 1):
            self.failure = (
                "The cost is flat wherever the particles went, or falls without end near the laws."
            )
            self.is_spent = True
            return Ends()
        shifted = with_total_mean(potentials, problem.num_marginals, mean - mean_error, value)
        return Ends(LowerEnd(value, False, shifted, 2 * mean_error, problem.num_constraints))

    def state(self) -> dict[str, Any]:
        arrays: dict[str, Any] = {"num_steps": self._num_steps}
        if (warm := self._solver.warm) is not None:
            arrays["positions"] = warm.positions.numpy(force=True)
            arrays["weights"] = warm.weights.numpy(force=True)
        return arrays

    def load_state(self, arrays: Arrays) -> None:
        self._num_steps = int(arrays["num_steps"])
        if "positions" in arrays:
            positions, weights = (torch.from_numpy(arrays[n]) for n in ("positions", "weights"))
            self._solver.warm = WarmStart(positions, weights, searched=weights[:0])

    def _require_time(self) -> None:
        """Raise `BudgetSpent` if none is left. A search that was cut short finds too little."""
        if self._shards.on_first(lambda: not budget.current().seconds_left()):
            raise budget.BudgetSpent

    def _problem(self, size: int) -> tuple[Problem | GeneralProblem, dict[int, Radial]]:
        """The problem in `size` radial functions for each law, and those by the law's `id`."""
        transport = self._transport
        sizes = ((law, self._size_for(law, size)) for law in transport.distinct_laws)
        radials = {id(law): Radial(law, own) for law, own in sizes if not is_point_mass(law)}
        held = {
            slot: law
            for slot, law in enumerate(transport.laws)
            if isinstance(law, Samples) and id(law) in radials and self._resolves(law, size)
        }
        cost = HeldToAtoms(transport.cost, held, transport.spread()) if held else transport.cost

        def joined(law: Marginal) -> Basis:
            # Beside splines, or functions that fix every atom's mass, they would add nothing.
            is_needless = law.dim == 1 or self._resolves(law, size)
            polynomials = None if is_needless else tail_polynomials(law)
            return Joined([radials[id(law)], polynomials]) if polynomials else radials[id(law)]

        try:
            return _moment_problem(transport, cost, joined), radials
        except ValueError as error:  # Such as for samples that lie on a circle or in a plane.
            logger.info("The polynomials are left out: %s", error)
            return _moment_problem(transport, cost, lambda law: radials[id(law)]), radials

    def _resolves(self, law: Marginal, size: int) -> bool:
        """Whether `size` functions are enough to fix the mass of each atom of `law`."""
        count = self._num_atoms[id(law)]
        return count is not None and count <= size + 1 and not self._transport.is_pooled

    def _size_for(self, law: Marginal, size: int) -> int:
        """As near to `size` as `law` allows. Nearly as many as it has atoms would be dependent."""
        if (count := self._num_atoms[id(law)]) is None:
            return size
        return max(1, count - 1 if self._resolves(law, size) else min(size, count // 2))

    def _search_error(
        self, problem: Problem | GeneralProblem, result: Result, sorted_draws: Tensor
    ) -> float:
        """How far the solve's cost may be above the least one under its moments.

        The solve's own search starts near its plan, and would miss a better arrangement far from
        it. The `sorted_draws (K, M, d)` are near the true optimal plan, so the reduced cost is
        descended from those too.
        """
        warm = self._solver.warm
        assert warm is not None and warm.multipliers is not None
        if result.gap == math.inf:
            return math.inf
        task = Task(problem, len(result.weights), replace(self._solver.settings, shards=Shards()))
        objective = task.objective(len(result.weights), Squared())
        level = float(result.weights @ objective.reduced(result.positions, warm.multipliers)[0])
        starts = sorted_draws[:: -(-len(sorted_draws) // _NUM_STARTS)]
        region = Region(problem.as_plan(Measure(starts, starts.new_ones(len(starts)))))
        values = relax(objective, starts, warm.multipliers, region, result.gap)[1]
        gains = (level - values).nan_to_num(0, math.inf).clamp_min(0)
        # Away from a stationary plan, the multipliers are sound only as those of a dual bound.
        found = float(gains.mean() if result.converged else gains.max())
        logger.info("The solve's gap is %.2g, and sorted draws gain %.2g.", result.gap, found)
        error = _GAP_FACTOR * result.gap + found
        return self._shards.on_first(lambda: error)


def _moment_problem(
    transport: Transport, cost: Cost, basis_for: Callable[[Marginal], Basis]
) -> Problem | GeneralProblem:
    laws = transport.laws
    if transport.is_pooled:
        return Problem(laws[0], len(laws), basis_for(laws[0]), cost).to(transport.device)
    return GeneralProblem(laws, basis_for, cost).to(transport.device)


def _potentials(
    problem: Problem | GeneralProblem, radials: dict[int, Radial], result: Result
) -> tuple[list[Potential], float, float]:
    """Each slot's potential or the shared one, the sum of their means, and that sum's error."""
    if isinstance(problem, Problem):
        slots = [(problem.marginal, problem.basis, result.multipliers)]
    else:
        multipliers = result.multipliers.split(result.slot_sizes)
        slots = list(zip(problem.marginals, problem.bases, multipliers, strict=True))
    potentials = []
    error = 0.0
    for law, basis, coefficients in slots:
        parts = list(basis.parts) if isinstance(basis, Joined) else [basis]
        pieces = coefficients.split([part.num_functions for part in parts])
        if (radial := radials.get(id(law))) is not None:
            error += float((radial.means_with_errors(law)[1] @ pieces[0].cpu()).abs().max())
        shape = Expansion(tuple(parts), pieces, factor=len(slots) / problem.num_marginals)
        # The stored form holds no law, and so no function of the user's that cannot be pickled.
        potentials.append(Potential.from_arrays(shape.to_arrays()))
    return potentials, float(result.multipliers @ result.target), error
