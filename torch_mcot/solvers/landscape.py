"""The cost and the constraints of a plan, seen together as functions of a flat point."""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support.arrays import Array, dot, join, lift
from torch_mcot._support.streams import generator_for
from torch_mcot.callbacks.report import Report
from torch_mcot.constraints.layout import Layout, Measure
from torch_mcot.constraints.plans import PlanConstraint
from torch_mcot.constraints.stack import Stack
from torch_mcot.costs import Cost
from torch_mcot.manifold.arrow import Gram, split
from torch_mcot.manifold.linear import MultiplierSystem

_PROBES = 4
_SOFTEST = 0.2  # The least stiffness of a point, relative to the typical one.
_SOFTEST_AXIS = 1e-6
_FLATTEST = 0.3
_LIGHTEST = 1e-2  # In the metric a particle weighs at least this much of the mean.
_RIGID = 1e3
_WEIGHT_STIFFNESS = 0.1  # The least stiffness of a weight, in units of `Survey.size`.


@functools.lru_cache(maxsize=4)
def _probes(num_marginals: int, dim: int) -> Tensor:
    shape = (_PROBES, num_marginals, dim)
    return torch.randn(shape, generator=generator_for(0), dtype=torch.float64).sign()


@functools.lru_cache(maxsize=4)
def _pool_of_probes(num_marginals: int, dim: int) -> Tensor:
    return torch.randn((61, num_marginals, dim), generator=generator_for(0), dtype=torch.float64)


@dataclass(frozen=True)
class Evaluation:
    """The augmented Lagrangian's `value` and `gradient` at `point`, and their ingredients.

    Attributes:
        strain: Twice the penalty term.
        errors: How far each row is off, and `worst` the largest.
    """

    point: Tensor
    value: float
    gradient: Tensor
    cost: float
    strain: float
    errors: Tensor
    worst: float


@dataclass(frozen=True)
class Survey:
    """The first-order picture of a point, in a metric that evens out the curvature.

    Attributes:
        multipliers: Those that explain most of the cost's gradient, by least squares.
        size: The squared norm of the cost's gradient: a unit of cost that ignores added constants.
        stationarity: The norm of the unexplained gradient, relative to `sqrt(size)`.
        infeasibility: The distance to the constraints, relative to `sqrt(size)`.
    """

    cost: float
    residual: Tensor
    metric: Tensor
    gram: Gram
    multipliers: Tensor
    size: float
    stationarity: float
    infeasibility: float


@dataclass(frozen=True)
class Landscape:
    """`cost` under `constraint`, for a marginal whose typical `length` sets the probing step.

    Attributes:
        lengths: Those `(M, d)` of each slot and axis, if the slots have laws of their own.
    """

    cost: Cost
    constraint: PlanConstraint
    length: float
    lengths: Tensor | None = None
    _last: list[Any] = field(default_factory=list, init=False, repr=False)

    @property
    def stack(self) -> Stack:
        """The constraint's rows."""
        return self.constraint.stack

    @property
    def layout(self) -> Layout:
        """That of a point."""
        return self.constraint.layout

    @functools.cached_property
    def _costs(self) -> Callable[[Array, Array], tuple[Array, Array]]:
        if self.constraint.on_arrays:
            return self.cost.on_arrays(*self.layout.shape[1:])
        return self.cost.values_and_gradients

    def cost_gradients(self, positions: Tensor, factors: Tensor) -> Tensor:
        """Shape `(K, M, d)`, times `factors (K,)`."""
        return lift(self._costs(*map(self.constraint.lower, (positions, factors)))[1])

    def pulls(self, positions: Tensor, multipliers: Tensor) -> Tensor:
        """The gradient `(K, M, d)` of each configuration's potential."""
        return lift(self.stack.potential(*map(self.constraint.lower, (positions, multipliers)))[1])

    def reduced(self, positions: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """Each configuration's cost less its potential `(K,)`, and the gradient `(K, M, d)`."""
        x = self.constraint.lower(positions)
        ones = np.ones(len(x)) if self.constraint.on_arrays else positions.new_ones(len(x))
        costs, gradients = self._costs(x, ones)
        potentials, pulls = self.stack.potential(x, self.constraint.lower(multipliers))
        gradients -= pulls
        return lift(costs - potentials), lift(gradients)

    def _measure(self, point: Array) -> tuple[Array, Array, Array]:
        positions, weights = self.layout.positions(point), self.layout.weights(point)
        costs, gradients = self._costs(positions, weights)
        sums = self.constraint.total(
            join([self.stack.sums(positions, weights), dot(weights, costs)])
        )
        return sums[-1:], self.layout.chain(point, gradients, costs), self.stack.residual(sums[:-1])

    def measure(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean cost, its gradient and the residual, with one sum over ranks."""
        cost, gradient, residual = map(lift, self._measure(self.constraint.lower(point)))
        return cost[0], gradient, residual

    def augmented(
        self, point: Tensor, multipliers: Tensor, penalty: MultiplierSystem
    ) -> Evaluation:
        """`cost - multipliers . r + r . penalty^-1 r / 2`, at the best slack of an inequality."""
        x, given = self.constraint.lower(point), self.constraint.lower(multipliers)
        cost, gradient, residual = self._measure(x)
        change, errors = penalty.solve(residual, given), self.constraint.violation(residual)
        excess = penalty.removed(residual, change)
        numbers = [cost, (given @ excess)[None], (-change @ excess)[None], errors.max()[None]]
        mean, tilt, strain, worst = join(numbers).tolist()
        gradient -= self.constraint.pulled(x, given + change)
        value = mean - tilt + strain / 2
        return Evaluation(point, value, lift(gradient), mean, strain, lift(errors), worst)

    def report(self, step: int, cost: float, point: Tensor, errors: Tensor, **more: Any) -> Report:
        """What every method tells of a step."""
        positions, weights = self.layout.positions(point), self.layout.weights(point)
        return Report(step, cost, errors, positions=positions, weights=weights, **more)

    def has_escaped(self, plan: Measure) -> bool:
        """Whether a whole plan has spread so far that rounding makes any cost look flat."""
        positions, weights = plan.positions, plan.weights
        if self.lengths is not None:
            positions = (positions - torch.tensordot(weights, positions, 1)) * (
                self.length / self.lengths.to(positions)
            )
        shares = (weights / positions.shape[1]).repeat_interleave(positions.shape[1])
        cloud = positions.flatten(0, 1)
        variance = float(shares @ (cloud - shares @ cloud).square_().sum(1))
        return not variance * torch.finfo(positions.dtype).eps < self.length**2

    def curvature(self, positions: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """The reduced costs `(K,)`, and how stiff they are in each coordinate `(K, M, d)`.

        The stiffness is the norm of the Hessian's rows, from differences along a few fixed
        directions. It spans decades near an atom or the edge of a law, and it carries the units.
        """
        values, gradients = self.reduced(positions, multipliers)
        if self.lengths is not None:
            return values, self._stiffness_by_slot(positions, multipliers, gradients)
        step = self.length * torch.finfo(positions.dtype).eps ** 0.4
        total = torch.zeros_like(positions)
        for probe in _probes(*positions.shape[1:]).to(positions):
            change = self.reduced(positions.add(probe, alpha=step), multipliers)[1].sub_(gradients)
            total.addcmul_(change, change)
        total = total.div_(_PROBES * step**2).nan_to_num_(0, 0, 0)
        # So few probes are noisy. The model is a factor for each axis times one for each point.
        sums = [total.log().nan_to_num_(0, 0, 0).sum((0, 1)), (total > 0).sum((0, 1))]
        logs, counts = self.constraint.shards.sum(torch.stack(sums))
        axes = (logs / counts).exp().nan_to_num(self.length**-4)
        points = (total @ (1 / (len(axes) * axes))).sqrt_().add_(_SOFTEST)
        return values, points[..., None] * axes.sqrt()

    def _stiffness_by_slot(
        self, positions: Tensor, multipliers: Tensor, gradients: Tensor
    ) -> Tensor:
        """As in `curvature`, with a factor for each axis of each slot, in its own units.

        No other slot averages out a probe that cancels, so the particles use different ones.
        """
        assert self.lengths is not None
        lengths, step = self.lengths.to(positions), torch.finfo(positions.dtype).eps ** 0.4
        pool = _pool_of_probes(*positions.shape[1:]).to(positions) * (step * lengths)
        numbers = torch.arange(len(positions), device=positions.device) + self.layout.rows.start
        total = torch.zeros_like(positions)
        for index in range(_PROBES):
            moved = pool[(numbers * _PROBES + index) % len(pool)].add_(positions)
            change = self.reduced(moved, multipliers)[1].sub_(gradients).mul_(lengths)
            total.addcmul_(change, change)
        total = total.div_(_PROBES * step**2).nan_to_num_(0, 0, 0)
        # A piecewise linear cost has slopes but no curvature. A move of one length is then fair.
        total += (_FLATTEST * gradients * lengths).nan_to_num_(0, 0, 0).square_()
        sums = [total.log().nan_to_num_(0, 0, 0).sum(0), (total > 0).sum(0)]
        logs, counts = self.constraint.shards.sum(torch.stack(sums))
        typical = (logs.sum() / counts.sum()).exp().nan_to_num(1.0)
        axes = torch.where(counts > 0, (logs / counts).exp(), typical)
        axes = axes.maximum(_SOFTEST_AXIS**2 * axes.max())
        points = total.div_(axes).mean(2, keepdim=True).sqrt_().add_(_SOFTEST)
        return points * (axes.sqrt() / lengths**2)

    def survey(
        self, point: Tensor, multipliers: Tensor | None = None, rigid: bool = False
    ) -> Survey:
        """Look at `point`. Earlier `multipliers` add the potential's share to the curvature.

        If `rigid`, the metric lets adaptive weights hardly move.
        """
        # One stage of a solver often ends with the look that the next begins with.
        question = point, multipliers, rigid
        if not (self._last and all(map(operator.is_, question, self._last))):
            self._last.clear()
            self._last.extend([*question, self._survey(*question)])
        return self._last[-1]

    def _survey(self, point: Tensor, multipliers: Tensor | None, rigid: bool) -> Survey:
        constraint, layout, shards = self.constraint, self.layout, self.constraint.shards
        cost, gradient, residual = self.measure(point)
        if multipliers is None:
            multipliers = torch.zeros_like(residual)
        weights = layout.weights(point)
        reduced, stiffness = self.curvature(layout.positions(point), multipliers)
        masses = weights.clamp_min(_LIGHTEST / layout.num_particles)[:, None, None]
        metric = torch.zeros_like(point)
        layout.positions(metric).copy_((stiffness * masses).reciprocal_())
        # Where the cost's own gradient vanishes, the softest point's stiffness supplies a unit.
        softest = -shards.max(-stiffness.min())
        least = torch.finfo(point.dtype).eps ** 0.4 * float(softest) * self.length**2
        size = float(shards.sum(gradient @ (gradient * metric))) + least * layout.shape[1]
        if layout.weight_function is not None:
            spread = (reduced - shards.sum(weights @ reduced)).abs() + (
                _RIGID if rigid else _WEIGHT_STIFFNESS
            ) * size
            slopes = layout.weight_slopes(point).square()
            tiny = torch.finfo(point.dtype).tiny ** 0.5
            layout.weight_parameters(metric).copy_(
                2
                * weights.clamp_min(tiny)
                / (slopes.clamp_min(4 * tiny / layout.num_particles) * spread)
            )
        gram, across, _ = split(constraint.bordered_gram(point, metric, gradient), 1)
        system = MultiplierSystem(gram, constraint.num_inequalities)
        excess = constraint.violation(residual).copysign(residual)
        multipliers = system.solve(residual - excess - across[:-1, 0])
        gradient.sub_(constraint.pull(point, multipliers))
        unexplained = float(shards.sum(gradient @ (gradient * metric)))
        change = system.solve(residual, multipliers)
        distance = abs(float(change @ (gram @ change)))
        return Survey(
            float(cost),
            residual,
            metric,
            gram,
            multipliers,
            size,
            math.sqrt(unexplained / size),
            math.sqrt(distance / size),
        )
