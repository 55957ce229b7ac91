"""Reaching a constraint from far away."""

import contextlib
import math
from collections.abc import Iterator

from torch import Tensor

from torch_mcot._support.errors import OutOfTime, ProjectionError
from torch_mcot.manifold.arrow import as_dense
from torch_mcot.manifold.constraint import Constraint
from torch_mcot.manifold.linear import MultiplierSystem
from torch_mcot.manifold.projection import Directions, project
from torch_mcot.running.budget import is_overdue

Flow = Iterator[tuple[Tensor, float]]
"""Iterates, each with its largest constraint error. A flow ends when it can gain no more."""

_PATIENCE = 30  # Steps with little gain before a flow gives up. Hard starts cross long plateaus.
_CLOSE = 1e-3  # The error from which Newton's projection is tried. From further out it often fails.
_HALVING_STEPS = 3  # A flow that halves its error in this many steps may outlast a deadline.


def _excess(constraint: Constraint, point: Tensor) -> tuple[Tensor, Tensor]:
    """The residual, and the part of it that is an error."""
    residual = constraint.residual(point)
    return residual, constraint.violation(residual).copysign(residual)


def gauss_newton(constraint: Constraint, point: Tensor, metric: Tensor | None = None) -> Flow:
    """Levenberg-Marquardt steps of least norm, which need only the R x R Gram matrix.

    A step must lower the residual, or halve the step that would follow it. The second test is
    Deuflhard's: with nearly dependent rows, the residual can rise on the way to the constraint.
    """
    residual, excess = _excess(constraint, point)
    damping = 1e-3
    norms = [float(excess.norm())]
    while len(norms) <= _PATIENCE or min(norms) < 0.9 * min(norms[:-_PATIENCE]):
        yield point, float(excess.abs().max())
        gram = constraint.gram(point, metric)
        while True:
            system = MultiplierSystem(gram, constraint.num_inequalities, damping)
            change = system.solve(residual)
            trial = point + Directions(constraint, point, metric) @ change
            trial_residual, trial_excess = _excess(constraint, trial)
            nearer = -system.solve(trial_residual) @ trial_residual < -change @ residual / 4
            if trial_excess.norm() < norms[-1] or (nearer and damping < 1e-4):
                break
            if damping > 1e12:
                return
            damping = max(4 * damping, 1e-14)
        point, residual, excess = trial, trial_residual, trial_excess
        norms.append(float(excess.norm()))
        damping /= 10 if nearer else 3


def whitened(constraint: Constraint, point: Tensor, metric: Tensor | None = None) -> Flow:
    """Levenberg-Marquardt steps on rows that are made orthonormal at the first point.

    Where rows are nearly dependent, the plain residual hides the error of their differences, and
    `gauss_newton` creeps along a narrow valley. Here every combination counts alike.
    """
    residual, excess = _excess(constraint, point)
    gram = unit = as_dense(constraint.gram(point, metric))
    whitening = MultiplierSystem(unit)
    damping = 1e-3
    squares = [abs(float(whitening.solve(excess) @ excess))]
    while len(squares) <= _PATIENCE or squares[-1] < 0.8 * squares[-_PATIENCE]:
        yield point, float(excess.abs().max())
        gram = as_dense(constraint.gram(point, metric)) if len(squares) > 1 else gram
        while True:
            system = MultiplierSystem(gram + damping * unit, constraint.num_inequalities)
            trial = point + Directions(constraint, point, metric) @ system.solve(residual)
            trial_residual, excess = _excess(constraint, trial)
            if (square := abs(float(whitening.solve(excess) @ excess))) < squares[-1]:
                break
            if damping > 1e12:
                return
            damping = max(6 * damping, 1e-3)
        point, residual = trial, trial_residual
        damping /= 10
        squares.append(square)


def runge_kutta(constraint: Constraint, point: Tensor, metric: Tensor | None = None) -> Flow:
    """The paper's flow `dy/dt = -|r|^2 J.T r / |J.T r|^2`, by the Bogacki-Shampine scheme.

    Along the exact flow the residual's norm decays like `exp(-t)`. A step is halved until it
    lowers that norm.
    """

    def field(y: Tensor) -> tuple[Tensor, Tensor]:
        excess = _excess(constraint, y)[1]
        pull = constraint.pull(y, excess)
        move = pull if metric is None else pull * metric
        return -excess.square().sum() * move / constraint.shards.sum(pull @ move), excess

    first, excess = field(point)
    step = 1e-2
    for _ in range(20_000):
        yield point, float(excess.abs().max())
        while True:
            second = field(point + step / 2 * first)[0]
            third = field(point + 3 * step / 4 * second)[0]
            trial = point + step * (2 * first + 3 * second + 4 * third) / 9
            following, trial_excess = field(trial)
            if trial_excess.norm() <= (1 - step / 4) * excess.norm():
                break
            step /= 2
            if step < 1e-12:
                return
        point, first, excess = trial, following, trial_excess
        step = min(1.0, 1.5 * step)


def reach(constraint: Constraint, flow: Flow, metric: Tensor | None = None) -> Tensor:
    """Follow `flow` until it is close to the constraint, and finish with the Newton projection.

    Raises:
        ProjectionError: The flow ended away from the constraint, at the error's `point`.
        OutOfTime: It was slow, and a solve's deadline has passed.
    """
    threshold = _CLOSE
    errors = []
    for point, error in flow:
        directions = Directions(constraint, point, metric)
        if not math.isfinite(error):
            break
        if error <= threshold:
            with contextlib.suppress(ProjectionError):
                return project(point, directions, max_iterations=3).point
            threshold = error / 100
        errors.append(error)
        slow = len(errors) > _HALVING_STEPS and error > errors[-1 - _HALVING_STEPS] / 2
        if slow and is_overdue(constraint.shards, point.device):
            late = OutOfTime(
                f"The time limit passed before the constraints were met: the residual is still "
                f"{error:.2e}. Allow more time, and check that some law has these moments.",
                error,
            )
            late.point = point
            raise late
    else:
        with contextlib.suppress(ProjectionError):
            return project(point, directions).point
    failure = ProjectionError(
        f"The constraints could be met only to a residual of {error:.2e}.", error
    )
    failure.point = point
    raise failure
