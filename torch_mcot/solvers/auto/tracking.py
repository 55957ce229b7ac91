"""Following an optimal plan to a new target, by Newton's method on the optimality conditions.

The plan, multipliers and metric of the last solve are a start from which some twenty steps do what
takes the first-order method hundreds. The iterates are not feasible and nothing is promised of
them: the default solver goes on from the last, and so judges it.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy.linalg.lapack import dsytrf, dsytrs
from torch import Tensor

from torch_mcot._support.streams import generator_for
from torch_mcot.constraints.block import Columns
from torch_mcot.kernels.clouds.elimination import eliminate, substitute
from torch_mcot.problems.starts import Start
from torch_mcot.solvers.auto import newton
from torch_mcot.solvers.objective import PlanObjective
from torch_mcot.solvers.task import Geometry, Task

Array = np.ndarray

_MOST_STEPS = 60
_HIGHEST_PRICE = 50  # Where `newton.price` is more, first-order steps arrive sooner.
_USEFUL = 1e-2  # The error below which an iterate is a better start than the old plan.
_MARGIN = 0.6  # Of the tolerance, since the verdict is in a metric of its own.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 3.0, 0.5, 1e4
_LONGEST_MOVE = 0.3
_MOST_BEND = 0.55  # A step ends where its term of second order is this share of its first.
_SHAKE, _MOST_SHAKE = 0.1, 0.02


class _Model:
    """The linearised conditions at `point`, in the coordinates in which the metric is 1.

    A particle's coordinates, with its weight parameter last, are a column of arrays `(n, K)`.

    Attributes:
        force: The Lagrangian's gradient, negated.
    """

    def __init__(self, path: "_Path", point: Tensor, multipliers: Tensor) -> None:
        objective, self._path, self._point = path.objective, path, point
        self._multipliers, layout = multipliers, objective.layout
        self._reduced, self._gradients = objective.reduced(layout.positions(point), multipliers)
        gradient = layout.chain(point, layout.weigh(point, self._gradients), self._reduced)
        self.shares = (self._reduced * layout.weights(point)).numpy()
        self.force = -path.columns(gradient) * path.root

    def factorise(self, shift: Array) -> None:
        """With each particle's block damped by `shift (K,)`."""
        path, point = self._path, self._point
        objective, (size, count) = path.objective, self.force.shape
        layout, stack = objective.layout, objective.stack
        positions, weights = layout.positions(point), layout.weights(point)
        width = positions[0].numel()
        self._rows = rows = np.empty((size, size + int(path.active.sum()) + 1, count))
        blocks, columns = rows[:, :size], rows[:, size:-1]
        hessians = newton.hessians(objective, positions, self._multipliers).numpy()
        np.multiply(hessians.transpose(1, 2, 0), path.weighed(weights), out=blocks[:width, :width])
        jacobian = stack.jacobian(Columns(positions, weights, path.position_roots)).numpy()
        own = jacobian if path.active.all() else jacobian[path.active]
        columns[:width].reshape(*positions.shape[1:], -1, count)[:] = own.transpose(3, 1, 0, 2)
        if size > width:
            slopes, root = layout.weight_slopes(point).numpy() * path.root[-1], path.root
            blocks[:-1, -1] = self._gradients.flatten(1).numpy().T * slopes * root[:-1]
            blocks[-1, -1] = self._reduced.numpy() * root[-1] ** 2 * (2 / count)
            columns[-1] = stack.features(positions).numpy().T[path.active] * slopes
        rows[:, -1], self._pivots, self._shift = self.force, np.empty((size, count)), shift
        eliminate(rows, shift, self._pivots)
        # NumPy's BLAS would wake threads that fight PyTorch's.
        self._white, negative = torch.from_numpy(rows[:, size:]), self._pivots < 0
        bent = torch.from_numpy(rows[:, size:].transpose(0, 2, 1)[negative])
        whole, part = (self._white @ self._white.mT).sum(0).numpy(), (bent.T @ bent).numpy()
        self._unit = np.diagonal(whole)[:-1] ** -0.5
        # The true curvature serves if it is positive along the constraints. Otherwise negative
        # pivots are reflected, and lessened, which leads away from a saddle the sooner.
        for factor in (-1.0, 2.0):
            schur = whole + (factor - 1) * part
            lower, swaps, _ = dsytrf(schur[:-1, :-1] * np.outer(self._unit, self._unit), lower=1)
            if np.where(swaps < 0, 0.5, np.diagonal(lower) < 0).sum() == negative.sum():
                break
        self._factors, self._drift = (lower, swaps), schur[:-1, -1]
        self._scales = np.where(negative, factor, 1.0) / np.sqrt(np.abs(self._pivots))

    def solve(self, residual: Array, forced: float) -> tuple[Array, Array, Array]:
        """The move and the multipliers' change that remove `residual` and `forced` of the force,
        and each particle's term of second order `(K,)` along that move.
        """
        right = (residual + forced * self._drift) * self._unit
        change = -dsytrs(*self._factors, right[:, None], lower=1)[0][:, 0] * self._unit
        mix = torch.from_numpy(np.append(change, forced)).expand(len(self._white), 1, -1)
        move = torch.bmm(mix, self._white).numpy()[:, 0] * self._scales
        damped = self._pivots * move**2
        substitute(self._rows, move)
        return move, change, (damped - np.copysign(self._shift, self._pivots) * move**2).sum(0) / 2


class _Path:
    """The iterates from a plan and its `geometry`."""

    def __init__(self, objective: PlanObjective, point: Tensor, geometry: Geometry) -> None:
        self.objective, self.point = objective, point
        self.multipliers = geometry.multipliers.to(point)
        # An inequality keeps its state.
        self.active = objective.constraint.active(self.multipliers).numpy()
        self.root = np.sqrt(self.columns(geometry.metric.to(point)))
        self.position_roots = objective.layout.positions(geometry.metric.to(point).sqrt())
        self._size = np.square(self.columns(objective.measure(point)[1]) * self.root).sum()
        self._unit = math.sqrt(self._size / objective.layout.num_particles)
        self._weighed: Array | None = None
        self._damping = np.full(objective.layout.num_particles, _FIRST_DAMPING)

    def weighed(self, weights: Tensor) -> Array:
        """The factors `(M d, M d, K)` that take Hessians of reduced costs to the model's blocks."""
        if self._weighed is None or self.objective.layout.weight_function is not None:
            root = self.root[: math.prod(self.objective.layout.shape[1:])]
            self._weighed = root[:, None] * (root * weights.numpy())
        return self._weighed

    def columns(self, vector: Tensor) -> Array:
        """A flat vector as an array `(n, K)`."""
        count, size, dim = self.objective.layout.shape
        flat, width = vector.numpy(), size * dim
        return np.vstack(
            [
                flat[: count * width].reshape(count, width).T,
                flat[count * width :].reshape(-1, count),
            ]
        )

    def _moved(self, move: Array) -> Tensor:
        width, step = math.prod(self.objective.layout.shape[1:]), move * self.root
        return self.point + torch.from_numpy(np.append(step[:width].T, step[width:]))

    def _residual(self, point: Tensor) -> Array:
        return self.objective.constraint.residual(point).numpy()[self.active]

    def _with_change(self, change: Array) -> Tensor:
        multipliers = self.multipliers.clone()
        multipliers.numpy()[self.active] += change
        return multipliers

    def _tamed(self, model: _Model, move: Array, curvature: Array) -> Array:
        """`move`, shortened for the particles that the model misjudges. Their damping follows."""
        part = np.minimum(1, _LONGEST_MOVE * self._unit / np.linalg.norm(move, axis=0))
        move, curvature, layout = move * part, curvature * part**2, self.objective.layout
        trial, slope = self._moved(move), (move * model.force).sum(0)
        reduced = self.objective.reduced(layout.positions(trial), self.multipliers)[0]
        surprise = (reduced * layout.weights(trial)).numpy() - model.shares + slope - curvature
        surprise -= 1e-14 * (np.abs(model.shares) + self._unit**2)
        size = np.maximum(np.abs(curvature), np.abs(slope) / 2)
        typical = size.mean()
        good, fair = surprise < 0.4 * size + 0.02 * typical, surprise < 0.75 * size + 0.05 * typical
        factors = np.where(good, 0.5, np.where(fair, 1, 4))
        self._damping = (self._damping * factors).clip(_LEAST_DAMPING, _MOST_DAMPING)
        return np.where(surprise < size + 0.3 * typical, move, move / 4)

    def errors(self) -> Iterator[float]:
        """Yield how far the iterate is from optimal, and then step."""
        while True:
            model, residual = _Model(self, self.point, self.multipliers), self._residual(self.point)
            forces, worst = np.linalg.norm(model.force, axis=0) / self._unit, np.abs(residual).max()
            yield max(math.sqrt(np.square(forces).mean()), worst)
            model.factorise(self._damping * (forces + forces.mean() + min(worst, 0.1) + 1e-9))
            move, change, curvature = model.solve(residual, 1.0)
            move = self._tamed(model, move, curvature)
            # What the step misses is of second order. Removing it bends the step.
            bend, turn, _ = model.solve(self._residual(self._moved(move)), 0.0)
            part = min(1.0, _MOST_BEND * np.sqrt(np.square(move).sum() / np.square(bend).sum()))
            self.point = self._moved(part * move + part**2 * bend)
            self.multipliers = self._with_change(part * change + part**2 * turn)

    def shake(self, seed: int) -> None:
        """Part the particles that coincide. A new target makes saddles of their configurations,
        which they would leave slowly, and all on the same side.
        """
        drift = float(np.abs(self._residual(self.point)).max())
        noise = torch.randn(self.root.shape, generator=generator_for(seed), dtype=torch.float64)
        self.point = self._moved(min(_SHAKE * drift, _MOST_SHAKE) * self._unit * noise.numpy())


def tracked(task: Task, objective: PlanObjective) -> Task:
    """`task`; or another with a nearly optimal start, if Newton's method suits it and finds one."""
    settings, start = task.settings, task.settings.start
    if not task.may_track or task.geometry is None or start.positions is None:
        return task
    suits = objective.constraint.on_arrays and settings.shards.count == 1
    if not suits or newton.price(objective) > _HIGHEST_PRICE:
        return task
    with torch.no_grad(), np.errstate(all="ignore"):
        point = objective.layout.join(start.positions.cpu().double(), start.weights)
        path, best, least = _Path(objective, point, task.geometry), None, _USEFUL
        path.shake(settings.seed)
        for error in itertools.islice(path.errors(), _MOST_STEPS):
            if error < least:
                best, least = (path.point, path.multipliers), error
            if not settings.tolerance * _MARGIN < error < math.inf:
                break
    if best is None:
        return task
    plan = objective.layout.gather(best[0])
    start = Start(positions=plan.positions, weights=plan.weights if settings.adaptive else None)
    geometry = Geometry(best[1], task.geometry.metric)
    return replace(task, settings=replace(settings, start=start), geometry=geometry)
