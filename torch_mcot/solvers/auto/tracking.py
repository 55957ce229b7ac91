"""Following an optimal plan to a new target, by Newton's method on the optimality conditions.

From the plan, multipliers and metric of the last solve, some twenty steps do what takes L-BFGS
hundreds. The iterates are not feasible and carry no guarantee: the default solver goes on from the
best of them, and so judges it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support.arrays import Array
from torch_mcot._support.streams import generator_for
from torch_mcot.kernels.clouds.elimination import eliminate, substitute
from torch_mcot.manifold.newton import WRONG, NewtonModel, arc_length, grade
from torch_mcot.problems.starts import Start
from torch_mcot.solvers.auto import newton
from torch_mcot.solvers.auto.linearisation import Linearisation, ParticleCoordinates
from torch_mcot.solvers.objective import PlanObjective
from torch_mcot.solvers.task import Geometry, Task

_MOST_STEPS = 60  # Three times the usual number. A path that needs more seldom arrives.
_SLOWEST_STEP = 50  # In L-BFGS steps. Where a Newton step takes longer, L-BFGS arrives sooner.
_MARGIN = 0.6  # The share of the tolerance to aim at, since the verdict is in another metric.
# A particle's damping is this many times the force on it. More gives safer but shorter steps.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 3.0, 0.5, 1e4
_DAMPING_FACTORS = np.array([0.5, 1.0, 4.0, 4.0])  # After a step, by the particle's `grade`.
_LONGEST_MOVE = 0.3  # Of one particle, in typical gradients. Longer ones leave the local minimum.
# The first perturbation, relative to the target's change, and its cap. More parts coincident
# particles sooner, and takes more steps to undo.
_PERTURBATION, _MOST_PERTURBATION = 0.1, 0.02


class Iterate(NamedTuple):
    """A `point` with its `multipliers` and its `cost`.

    Attributes:
        violations: How far each constraint is off, shape `(R,)`.
        error: The larger of the `stationarity` and the worst residual of an active constraint.
    """

    point: Tensor
    multipliers: Tensor
    cost: float
    violations: Tensor
    stationarity: float
    error: float


def applies(task: Task, objective: PlanObjective) -> bool:
    """Whether `task` starts from an earlier solve's plan, and Newton steps would pay."""
    settings = task.settings
    is_warm = task.may_track and task.geometry is not None and settings.start.positions is not None
    has_kernels = objective.constraint.on_arrays and settings.shards.count == 1
    return is_warm and has_kernels and newton.relative_step_time(objective) <= _SLOWEST_STEP


def iterates(task: Task, objective: PlanObjective, point: Tensor) -> Iterator[Iterate]:
    """The perturbed start, and then each step's iterate, until one is optimal or they diverge."""
    assert task.geometry is not None
    path = _Path(objective, point, task.geometry)
    path.perturb(task.settings.seed)
    for _, iterate in zip(range(_MOST_STEPS), path, strict=False):
        if not math.isfinite(iterate.error + iterate.cost):
            return
        yield iterate
        if iterate.error <= _MARGIN * task.settings.tolerance:
            return


def starting_at(task: Task, objective: PlanObjective, iterate: Iterate) -> Task:
    """`task`, with the plan and the multipliers of `iterate` as its start."""
    assert task.geometry is not None
    plan = objective.layout.gather(iterate.point)
    weights = plan.weights if task.settings.adaptive else None
    settings = replace(task.settings, start=Start(positions=plan.positions, weights=weights))
    geometry = Geometry(iterate.multipliers, task.geometry.metric)
    return replace(task, settings=settings, geometry=geometry)


class _EliminationModel(NewtonModel):
    """The model of one plan, whose blocks a kernel factors as `L D L.T`, all particles at once.

    Many blocks are indefinite here, and their eigenvectors would take longer than all the rest.

    Args:
        shift: By which each particle's pivots are moved away from zero, shape `(K,)`.
    """

    reflected_sign = 2

    def __init__(self, linear: Linearisation, num_active: int, shift: Array) -> None:
        size, count = linear.force.shape
        self._shift = shift
        self._pivots = np.empty((size, count))
        self._rows = rows = np.empty((size, size + num_active + 1, count))
        linear.fill_hessians(rows[:, :size])
        linear.fill_jacobian(rows[:, size:-1])
        rows[:, -1] = linear.force
        eliminate(rows, shift, self._pivots)
        # The products are PyTorch's, since NumPy's BLAS would wake threads that fight with its own.
        self._columns = torch.from_numpy(rows[:, size:])
        is_negative = self._pivots < 0
        negative = torch.from_numpy(rows[:, size:].transpose(0, 2, 1)[is_negative])
        gram = torch.bmm(self._columns, self._columns.mT).sum(0)
        super().__init__(gram.numpy(), (negative.T @ negative).numpy(), is_negative.sum())
        signs = np.where(is_negative, -1.0 if self.is_exact else self.reflected_sign, 1.0)
        self._scales = signs / np.sqrt(np.abs(self._pivots))

    def _move(self, change: Array, with_force: bool) -> Array:
        """The move as an array `(n, K)`."""
        mix = torch.from_numpy(np.append(change, float(with_force)))
        move = torch.bmm(mix.expand(len(self._columns), 1, -1), self._columns).numpy()[:, 0]
        move *= self._scales
        self._damped_curvature = self._pivots * move**2
        substitute(self._rows, move)
        return move

    def curvature_along(self, move: Array) -> Array:
        """Each particle's term of second order `(K,)`, for the `move` of the last solve."""
        damping = np.copysign(self._shift, self._pivots) * move**2
        return (self._damped_curvature - damping).sum(0) / 2


class _Path:
    """Newton's iterates from `point` and its `geometry`. Inequalities stay active or slack.

    The many small operations on moves are NumPy's, which start sooner than PyTorch's.
    """

    def __init__(self, objective: PlanObjective, point: Tensor, geometry: Geometry) -> None:
        self._objective = objective
        self._point = point
        self._multipliers = geometry.multipliers.to(point)
        self._active = objective.constraint.active(self._multipliers).numpy()
        self._coordinates = ParticleCoordinates(objective, geometry.metric.to(point).numpy())
        gradient = self._coordinates.of_gradient(objective.measure(point)[1])
        self._unit = math.sqrt(np.square(gradient).sum(0).mean())  # A typical particle's gradient.
        self._damping = np.full(gradient.shape[1], _FIRST_DAMPING)

    def _moved(self, move: Array) -> Tensor:
        return self._point + self._coordinates.displacement(move)

    def _residual(self, point: Tensor) -> Array:
        return self._objective.constraint.residual(point).numpy()

    def perturb(self, seed: int) -> None:
        """Part the particles that coincide.

        A new target makes saddles of their configurations, which they would leave slowly, and all
        on the same side.
        """
        drift = float(np.abs(self._residual(self._point)[self._active]).max())
        shape = self._coordinates.root.shape
        noise = torch.randn(shape, generator=generator_for(seed), dtype=torch.float64)
        length = min(_PERTURBATION * drift, _MOST_PERTURBATION) * self._unit
        self._point = self._moved(length * noise.numpy())

    def __iter__(self) -> Iterator[Iterate]:
        objective = self._objective
        active = self._active
        while True:
            point, multipliers = self._point, self._multipliers
            linear = Linearisation(objective, self._coordinates, point, multipliers, active)
            residual = self._residual(point)
            shares = linear.reduced * linear.weights.numpy()  # Of the Lagrangian.
            potential = multipliers.numpy() * (residual + objective.stack.target.numpy())
            cost = float(shares.sum() + potential.sum())
            violations = torch.from_numpy(objective.constraint.violation(residual))
            worst = np.abs(residual[active]).max()
            forces = np.linalg.norm(linear.force, axis=0) / self._unit
            stationarity = math.sqrt(np.square(forces).mean())
            error = max(stationarity, worst)
            yield Iterate(point, multipliers, cost, violations, stationarity, error)

            # The damping vanishes with the error, which keeps the convergence quadratic.
            shift = self._damping * (forces + forces.mean() + min(worst, 0.1) + 1e-9)
            model = _EliminationModel(linear, int(active.sum()), shift)
            move, change = model.solve(residual[active])
            move = self._shortened(linear, shares, move, model.curvature_along(move))
            missed = self._residual(self._moved(move))[active]
            correction, further_change = model.solve(missed, with_force=False)
            t = arc_length(np.sqrt(np.square(move).sum()), np.sqrt(np.square(correction).sum()))
            self._point = self._moved(t * move + t**2 * correction)
            self._multipliers = multipliers.clone()
            self._multipliers.numpy()[active] += t * change + t**2 * further_change

    def _shortened(
        self, linear: Linearisation, shares: Array, move: Array, curvature: Array
    ) -> Array:
        """`move`, shortened for the particles that the model mispredicts. Their damping follows."""
        layout = self._objective.layout
        fraction = np.minimum(1, _LONGEST_MOVE * self._unit / np.linalg.norm(move, axis=0))
        move = move * fraction
        curvature = curvature * fraction**2
        slope = (move * linear.force).sum(0)
        trial = self._moved(move)
        reduced = self._objective.reduced(layout.positions(trial), self._multipliers)[0]
        rounding = 1e-14 * (np.abs(shares) + self._unit**2)
        excess = (reduced * layout.weights(trial)).numpy() - shares + slope - curvature - rounding
        predicted = np.maximum(np.abs(curvature), np.abs(slope) / 2)
        grades = grade(excess, predicted, predicted.mean())
        damping = self._damping * _DAMPING_FACTORS[grades]
        self._damping = damping.clip(_LEAST_DAMPING, _MOST_DAMPING)
        return np.where(grades == WRONG, move / 4, move)
