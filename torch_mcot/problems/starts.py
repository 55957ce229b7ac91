"""First plans that meet the constraints."""

import contextlib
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
from torch_mcot.problems.base import BaseProblem
from torch_mcot.problems.soundness import require_sound_cost
from torch_mcot.problems.tchakaloff import sparse_masses

_SAMPLES_PER_CONSTRAINT = 100
_PERTURBATION = 1e-3
_HELD = 1e-8
_AS_GOOD = 1e-11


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
    positions, weights = _first_guess(problem, constraint, start, seed)
    point = constraint.layout.join(positions.to(device, dtype), weights)
    require_sound_cost(problem, constraint.layout.positions(point), constraint.shards)
    if metric is not None:
        with contextlib.suppress(ProjectionError):
            return project(point, Directions(constraint, point, metric), max_iterations=4).point
    if problem.symmetric or start.positions is not None:
        return make_feasible(problem, constraint, point, start.method)
    failures = []
    for guess, mobility in _attempts(problem, constraint.layout, point, generator_for(seed, 1)):
        try:
            return make_feasible(problem, constraint, guess, start.method, mobility)
        except InfeasibleError as error:
            failures.append(error)
    raise min(failures, key=lambda error: error.residual)


def _attempts(
    problem: BaseProblem, layout: Layout, point: Tensor, generator: torch.Generator
) -> Iterator[tuple[Tensor, Tensor | float]]:
    """Points to seek the constraints from, each with the `mobility` of its weights."""
    adaptive = layout.weight_function is not None
    if adaptive:
        yield point, _HELD
    yield point, 1.0
    for plan in problem.other_starts(layout.num_particles, adaptive, generator):
        guess = layout.join(plan.positions.to(point), plan.weights)
        if adaptive:
            # Weights then change by factors. Equal steps would blow up a light one that is far out.
            ratios = layout.weights(guess) / layout.weight_slopes(guess)
            yield guess, ratios.nan_to_num(0, 0, 0).square()
        else:
            yield guess, 1.0


def _first_guess(
    problem: BaseProblem, constraint: PlanConstraint, start: Start, seed: int
) -> tuple[Tensor, Tensor | None]:
    """All positions, and weights unless they are equal, before any constraint is met."""
    count, generator = constraint.layout.num_particles, generator_for(seed)
    adaptive = constraint.layout.weight_function is not None
    if not adaptive and (start.method == "tchakaloff" or start.weights is not None):
        raise ValueError('This start needs adaptive weights, such as weights="squared".')
    if start.method == "tchakaloff":
        return _tchakaloff(problem, constraint, start, generator)
    if start.positions is None:
        return problem.draw(count, start.stratified, generator), None
    plan, shape = as_measure(start, owner="The start's "), (count, *constraint.layout.shape[1:])
    if plan.positions.shape != shape:
        raise ValueError(
            f"The start's positions must have shape {shape}, not {tuple(plan.positions.shape)}."
        )
    return plan.positions, plan.weights


def _tchakaloff(
    problem: BaseProblem, constraint: PlanConstraint, start: Start, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """At most N + 1 weighted samples by non-negative least squares, subdivided and perturbed."""
    target = constraint.stack.target[constraint.equalities].cpu()
    count, size = constraint.layout.num_particles, len(target)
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


def subdivide(plan: Measure, count: int) -> Measure:
    """The same measure on `count` particles: each is split in proportion to its weight."""
    weights, spare = plan.weights, count - len(plan.weights)
    edges = (weights.cumsum(0) / weights.sum() * spare).round().long()
    copies = 1 + edges.diff(prepend=edges.new_zeros(1))
    positions = plan.positions.repeat_interleave(copies, 0)
    return Measure(positions, (weights / copies).repeat_interleave(copies))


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
) -> Tensor:
    """A point on the constraint near `point`. The weight parameters have the metric `mobility`.

    Raises:
        InfeasibleError: None was found.
        OutOfTime: None was found before the solve's deadline.
    """
    usual = whitened if problem.has_nearly_dependent_rows else gauss_newton
    flow = runge_kutta if method == "runge-kutta" else usual
    metric = _unit_metric(problem, constraint, point)
    constraint.layout.weight_parameters(metric).mul_(mobility)
    try:
        return reach(constraint, flow(constraint, point, metric), metric)
    except OutOfTime as error:
        if flow is usual:
            raise
        return make_feasible(problem, constraint, error.point, mobility=mobility)
    except ProjectionError as error:
        if error.residual <= _AS_GOOD:  # At the edge of what is feasible, Newton's method crawls.
            return error.point
        cures = ["more particles", "a lower degree"]
        cures += ['start="gauss-newton"'] * (method == "runge-kutta")
        cures += ["a larger confinement bound"] * (CONFINEMENT in constraint.stack.blocks)
        count, adaptive = constraint.layout.num_particles, bool(constraint.layout.weight_function)
        cures += ["adaptive weights"] * (not adaptive)
        errors = constraint.violation(constraint.residual(error.point)).nan_to_num(0)
        subject, why = problem.unmet(constraint.stack.split(errors), count, adaptive)
        raise InfeasibleError(
            f"{subject} cannot be met by {count} particles: the residual stays at "
            f"{error.residual:.2e}. {why} Try {', '.join(cures[:-1])} or {cures[-1]}.",
            error.residual,
        ) from None
