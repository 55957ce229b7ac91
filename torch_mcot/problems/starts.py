"""First plans that meet the constraints."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mcot._support import checks, memory
from torch_mcot._support.choices import STARTS
from torch_mcot._support.errors import InfeasibleError, OutOfTime, ProjectionError
from torch_mcot._support.streams import generator_for
from torch_mcot.constraints.confinement import CONFINEMENT
from torch_mcot.constraints.layout import Layout, Measure, as_measure
from torch_mcot.constraints.plans import PlanConstraint
from torch_mcot.manifold.feasibility import gauss_newton, reach, runge_kutta, whitened
from torch_mcot.manifold.projection import Directions, project
from torch_mcot.problems import extremes
from torch_mcot.problems.base import BaseProblem, Guess
from torch_mcot.problems.soundness import require_sound_cost
from torch_mcot.problems.tchakaloff import sparse_masses, subdivide
from torch_mcot.running.budget import is_overdue
from torch_mcot.running.log import logger

_SAMPLES_PER_CONSTRAINT = 100  # For the Tchakaloff start. With fewer, their hull misses the target.
_PERTURBATION = 1e-3  # Of a standard deviation. It parts copies, and hardly disturbs the moments.
_HELD = 1e-8  # The metric of weights that should not move. At 0 the Gram matrix would be singular.
_AS_GOOD = 1e-11  # A residual that counts as feasible where Newton's method gets no further.
# Rows of high degree change so much on the way that a whitened flow gains by starting again where
# it ended. Each further round delays the report of a failure.
_WHITENED_ROUNDS = 3
_FAR_SHARE = 0.1  # How much of a row's unit one particle that is placed far out may take up.


@dataclass(frozen=True)
class Start:
    """How the first plan is found.

    Attributes:
        method: "gauss-newton"; the paper's slower "runge-kutta" flow; or "tchakaloff", which for
            adaptive weights first picks few weighted particles among many samples.
        stratified: Whether each particle takes one point from each of M cells of equal mass.
            Independent draws, as in the paper, lead to worse local minima.
        positions: Configurations `(K, M, d)` to start from, in place of samples.
        weights: Their weights `(K,)`, for adaptive weights.
    """

    method: str = "gauss-newton"
    stratified: bool = True
    positions: Tensor | None = None
    weights: Tensor | None = None

    def __post_init__(self) -> None:
        checks.one_of("start", self.method, STARTS)
        if self.positions is None and self.weights is not None:
            raise ValueError("A start with weights needs positions too.")
        if self.positions is not None and self.method == "tchakaloff":
            raise ValueError("The Tchakaloff start draws its own samples, and takes no positions.")


def as_start(start: str | Start) -> Start:
    """A user's `start` argument, where a name stands for `Start(name)`."""
    return start if isinstance(start, Start) else Start(start)


def first_point(
    problem: BaseProblem,
    constraint: PlanConstraint,
    start: Start,
    seed: int,
    dtype: torch.dtype,
    device: torch.device,
    metric: Tensor | None = None,
) -> Tensor:
    """This rank's part of a feasible plan, at which the cost has been checked.

    In an earlier solve's `metric`, the way from its plan to new targets keeps near the optimum.
    """
    layout = constraint.layout
    first = _first_guess(problem, constraint, start, seed)
    point = layout.join(first.positions.to(device, dtype), first.weights)
    require_sound_cost(problem, layout.positions(point), constraint.shards)
    if metric is not None:
        with contextlib.suppress(ProjectionError):
            return project(point, Directions(constraint, point, metric), max_iterations=4).point
    if start.positions is not None:
        return make_feasible(problem, constraint, point, start.method)
    guesses = itertools.chain(
        _towards_far_payoffs(problem, constraint, point, generator_for(seed, 2)),
        problem.guesses(first, constraint, generator_for(seed, 1)),
    )
    failures: list[InfeasibleError] = []
    for guess in guesses:
        point = layout.join(guess.positions.to(point), guess.weights)
        for _ in range(_WHITENED_ROUNDS if guess.whiten else 1):
            mobility = _mobility(layout, point, guess)
            try:
                return make_feasible(
                    problem, constraint, point, start.method, mobility, guess.whiten
                )
            except InfeasibleError as error:
                failures.append(error)
                logger.info("Start %d ended at a residual of %.1e.", len(failures), error.residual)
                point = error.point
    raise min(failures, key=lambda error: (math.isnan(error.residual), error.residual))


def _mobility(layout: Layout, point: Tensor, guess: Guess) -> Tensor | float:
    """The metric of the weight parameters that gives the `weight_steps` of `guess`."""
    if guess.weight_steps == "relative" and layout.weight_function is not None:
        return (layout.weights(point) / layout.weight_slopes(point)).nan_to_num(0, 0, 0).square()
    return _HELD if guess.weight_steps == "none" else 1.0


def _towards_far_payoffs(
    problem: BaseProblem, constraint: PlanConstraint, like: Tensor, generator: torch.Generator
) -> Iterator[Guess]:
    """Plans that reach the extremes, if a user's cost is flat on ordinary draws and lower there."""
    if not problem.cost.needs_autograd() or is_overdue(constraint.shards, like.device):
        return
    count = constraint.layout.num_particles
    draws = problem.draw_independent(count, True, generator)
    cost = extremes.cost_function(problem.cost, like)
    for positions in extremes.directed_plans(cost, draws, *problem.frame):
        logger.info("The cost is flat on independent draws. Starting from their extremes.")
        if constraint.layout.weight_function is None:
            yield Guess(positions)
            continue
        sizes = constraint.stack.features(positions.to(like)).abs().amax(1).cpu().double()
        weights = (_FAR_SHARE / sizes).nan_to_num(0).clamp(1e-30, 1 / count)
        yield Guess(positions, weights / weights.sum(), "relative")


def _first_guess(
    problem: BaseProblem, constraint: PlanConstraint, start: Start, seed: int
) -> Guess:
    """The plan that `start` asks for, before any constraint is met."""
    count = constraint.layout.num_particles
    adaptive = constraint.layout.weight_function is not None
    if not adaptive and (start.method == "tchakaloff" or start.weights is not None):
        raise ValueError('This start needs adaptive weights, such as weights="squared".')
    if start.method == "tchakaloff":
        return Guess(*_tchakaloff(problem, constraint, start, generator_for(seed)))
    if start.positions is None:
        return Guess(problem.draw(count, start.stratified, generator_for(seed)))
    plan = as_measure(start, owner="The start's ")
    shape = count, *constraint.layout.shape[1:]
    if plan.positions.shape != shape:
        raise ValueError(
            f"The start's positions must have shape {shape}, not {tuple(plan.positions.shape)}."
        )
    return Guess(problem.with_known_points(plan.positions), plan.weights)


def _tchakaloff(
    problem: BaseProblem, constraint: PlanConstraint, start: Start, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """At most N + 1 weighted samples by non-negative least squares, subdivided and perturbed."""
    target = constraint.stack.target[constraint.equalities].cpu()
    count = constraint.layout.num_particles
    size = len(target)
    if count < size:
        raise ValueError(
            f"The Tchakaloff start needs at least N + 1 = {size} particles, not {count}."
        )
    pool = _SAMPLES_PER_CONSTRAINT * size
    numbers = 4 * pool * (size + problem.num_marginals * problem.dim)
    memory.require(numbers, "The Tchakaloff start", "Use another start.")
    samples = problem.draw(pool, start.stratified, generator)
    features = constraint.stack.features(samples)[:, constraint.equalities]
    masses = sparse_masses(features, target, constraint.shards, constraint.stack.target.device)
    plan = subdivide(Measure(samples[masses > 0], masses[masses > 0] / masses.sum()), count)
    noise = torch.randn(plan.positions.shape, generator=generator, dtype=samples.dtype)
    return plan.positions + _PERTURBATION * problem.scale * noise, plan.weights


def _unit_metric(problem: BaseProblem, constraint: PlanConstraint, point: Tensor) -> Tensor:
    """A metric in which the way to the constraints does not depend on the marginal's units."""
    metric = torch.ones_like(point)
    positions = constraint.layout.positions(point)
    constraint.layout.positions(metric).copy_(problem.length_scales(positions).square())
    return metric


def make_feasible(
    problem: BaseProblem,
    constraint: PlanConstraint,
    point: Tensor,
    method: str = "gauss-newton",
    mobility: Tensor | float = 1.0,
    whiten: bool = False,
) -> Tensor:
    """A point on the constraint near `point`.

    Args:
        mobility: The metric of the weight parameters: how readily each of them changes.
        whiten: Whether to make the rows orthonormal first, even if the problem does not ask for it.

    Raises:
        InfeasibleError: None was found. The search ended at the error's `point`.
        OutOfTime: None was found before the solve's deadline.
    """
    usual = whitened if whiten or problem.has_nearly_dependent_rows else gauss_newton
    flow = runge_kutta if method == "runge-kutta" else usual
    metric = _unit_metric(problem, constraint, point)
    constraint.layout.weight_parameters(metric).mul_(mobility)
    try:
        return reach(constraint, flow(constraint, point, metric), metric)
    except OutOfTime as error:
        if flow is usual:
            raise
        return make_feasible(problem, constraint, error.point, mobility=mobility, whiten=whiten)
    except ProjectionError as error:
        if error.residual <= _AS_GOOD:  # At the edge of what is feasible, Newton's method crawls.
            return error.point
        cures = ["more particles", "a lower degree"]
        cures += ['start="gauss-newton"'] * (method == "runge-kutta")
        cures += ["a larger confinement bound"] * (CONFINEMENT in constraint.stack.blocks)
        count = constraint.layout.num_particles
        adaptive = constraint.layout.weight_function is not None
        cures += ["adaptive weights"] * (not adaptive)
        errors = constraint.violation(constraint.residual(error.point)).nan_to_num(0)
        subject, why = problem.unmet(constraint.stack.split(errors), count, adaptive)
        failure = InfeasibleError(
            f"{subject} cannot be met by {count} particles from the starts that were tried: the "
            f"residual stays at {error.residual:.2e}. The search for a start failed, which does "
            f"not prove that there is none. {why} Try {', '.join(cures[:-1])} or {cures[-1]}.",
            error.residual,
        )
        failure.point = error.point
        raise failure from None
