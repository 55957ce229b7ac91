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
from torch_mcot.callbacks.report import Report
from torch_mcot.constraints.layout import Layout, Measure
from torch_mcot.constraints.plans import PlanConstraint
from torch_mcot.constraints.stack import Stack
from torch_mcot.costs import Cost
from torch_mcot.manifold.arrow import Gram, split
from torch_mcot.manifold.linear import MultiplierSystem
from torch_mcot.problems.scaling import Gradients, Scaling, SharedScaling

# In the metric a particle has at least this share of the mean weight, which bounds its steps.
_LIGHTEST = 1e-2
# The least stiffness of a weight, over `KKTEstimate.cost_scale`. With less, weights collapse on
# the particles that happen to be cheap; with more, they adapt slowly.
_WEIGHT_STIFFNESS = 0.1
_HELD_WEIGHT_STIFFNESS = 1e3  # Likewise, for weights that should hardly move yet.


@dataclass(frozen=True)
class AugmentedValue:
    """The augmented Lagrangian's `value` and `gradient` at `point`, and their ingredients.

    Attributes:
        cost: The mean cost alone.
        strain: Twice the penalty term.
        errors: How far each row is off.
        worst: The largest of those.
    """

    point: Tensor
    value: float
    gradient: Tensor
    cost: float
    strain: float
    errors: Tensor
    worst: float


@dataclass(frozen=True)
class KKTEstimate:
    """How nearly a point meets the first-order (Karush-Kuhn-Tucker) conditions of a minimum.

    Attributes:
        metric: The inverse of each coordinate's estimated curvature. All norms are taken in it.
        gram: That of the constraints' gradients in this metric.
        multipliers: Those that explain most of the cost's gradient, by least squares.
        cost_scale: The squared norm of the cost's gradient: a unit of cost that ignores constants.
        stationarity: The norm of the unexplained gradient, relative to `sqrt(cost_scale)`.
        infeasibility: The distance to the constraints, relative to `sqrt(cost_scale)`.
    """

    cost: float
    residual: Tensor
    metric: Tensor
    gram: Gram
    multipliers: Tensor
    cost_scale: float
    stationarity: float
    infeasibility: float


@dataclass(frozen=True)
class PlanObjective:
    """`cost` under `constraint`, for a marginal whose typical `length` sets the probing step.

    Attributes:
        scaling: The problem's own. By default all slots share the `length`.
    """

    cost: Cost
    constraint: PlanConstraint
    length: float
    scaling: Scaling | None = None
    _last: list[Any] = field(default_factory=list, init=False, repr=False)

    @property
    def stack(self) -> Stack:
        """The constraint's rows."""
        return self.constraint.stack

    @property
    def layout(self) -> Layout:
        """Where the positions and weights lie in a point."""
        return self.constraint.layout

    @functools.cached_property
    def _scaling(self) -> Scaling:
        return self.scaling or SharedScaling(self.length)

    @functools.cached_property
    def _costs(self) -> Callable[[Array, Array], tuple[Array, Array]]:
        if self.constraint.on_arrays:
            return self.cost.on_arrays(*self.layout.shape[1:])
        return self.cost.values_and_gradients

    def cost_gradients(self, positions: Tensor, factors: Tensor) -> Tensor:
        """The gradient `(K, M, d)` of each configuration's cost, times `factors (K,)`."""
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
    ) -> AugmentedValue:
        """`cost - multipliers . r + r . penalty^-1 r / 2`, at the best slack of an inequality."""
        x, given = self.constraint.lower(point), self.constraint.lower(multipliers)
        cost, gradient, residual = self._measure(x)
        change = penalty.solve(residual, given)
        errors = self.constraint.violation(residual)
        excess = penalty.removed(residual, change)
        numbers = [cost, (given @ excess)[None], (-change @ excess)[None], errors.max()[None]]
        mean, linear_term, strain, worst = join(numbers).tolist()
        gradient -= self.constraint.pulled(x, given + change)
        value = mean - linear_term + strain / 2
        return AugmentedValue(point, value, lift(gradient), mean, strain, lift(errors), worst)

    def report(self, step: int, cost: float, point: Tensor, errors: Tensor, **more: Any) -> Report:
        """The `Report` of a step to `point`, with a method's own fields in `more`."""
        positions, weights = self.layout.positions(point), self.layout.weights(point)
        return Report(step, cost, errors, positions=positions, weights=weights, **more)

    def has_escaped(self, plan: Measure) -> bool:
        """Whether a whole plan has spread so far that rounding makes any cost look flat."""
        eps = torch.finfo(plan.positions.dtype).eps
        return not self._scaling.relative_variance(plan) * eps < 1

    def curvature(self, positions: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """The reduced costs `(K,)`, and how stiff they are in each coordinate `(K, M, d)`."""
        values, here = self.reduced(positions, multipliers)
        gradients = Gradients(
            reduced=lambda x: self.reduced(x, multipliers)[1],
            cost=lambda x: self.cost_gradients(x, torch.ones_like(values)),
        )
        return values, self._scaling.stiffness(gradients, positions, here, self.layout)

    def _cost_scale(
        self, point: Tensor, gradient: Tensor, metric: Tensor, stiffness: Tensor
    ) -> float:
        """`KKTEstimate.cost_scale`, given a `metric` that is still zero for the weights."""
        scaling, shards = self._scaling, self.constraint.shards
        norm = float(shards.sum(scaling.squared_norm(point, gradient, metric, self.layout)))
        # Where the cost's own gradient vanishes, the softest point's stiffness supplies a unit.
        softest = -float(shards.max(-scaling.least_curvature(stiffness)))
        return norm + torch.finfo(point.dtype).eps ** 0.4 * self.layout.shape[1] * softest

    def kkt_estimate(
        self, point: Tensor, multipliers: Tensor | None = None, hold_weights: bool = False
    ) -> KKTEstimate:
        """The estimate at `point`. Earlier `multipliers` add the potential to the curvature.

        If `hold_weights`, the metric lets adaptive weights hardly move.
        """
        # One stage of a solver often ends with the estimate that the next begins with.
        question = point, multipliers, hold_weights
        if not (self._last and all(map(operator.is_, question, self._last))):
            self._last.clear()
            self._last.extend([*question, self._kkt_estimate(*question)])
        return self._last[-1]

    def _kkt_estimate(
        self, point: Tensor, multipliers: Tensor | None, hold_weights: bool
    ) -> KKTEstimate:
        constraint, layout, shards = self.constraint, self.layout, self.constraint.shards
        cost, gradient, residual = self.measure(point)
        if multipliers is None:
            multipliers = torch.zeros_like(residual)
        weights = layout.weights(point)
        reduced, stiffness = self.curvature(layout.positions(point), multipliers)
        masses = weights.clamp_min(_LIGHTEST / layout.num_particles)[:, None, None]
        metric = torch.zeros_like(point)
        layout.positions(metric).copy_((stiffness * masses).reciprocal_())
        cost_scale = self._cost_scale(point, gradient, metric, stiffness)
        if layout.weight_function is not None:
            least = _HELD_WEIGHT_STIFFNESS if hold_weights else _WEIGHT_STIFFNESS
            spread = (reduced - shards.sum(weights @ reduced)).abs() + least * cost_scale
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
        return KKTEstimate(
            float(cost),
            residual,
            metric,
            gram,
            multipliers,
            cost_scale,
            math.sqrt(unexplained / cost_scale),
            math.sqrt(distance / cost_scale),
        )
