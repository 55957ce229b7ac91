"""The nearest cloud with given moments, and its derivative.

The cloud `y` nearest to `x` and the coefficients `c (N,)` of its potential solve

    y[p] - x[p] = weights[p] * grad (c . phi)(y[p])        sum_p weights[p] * phi(y[p]) = target
"""

import contextlib
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcot._support.errors import ProjectionError
from torch_mcot.bases.base import Basis
from torch_mcot.manifold.linear import MultiplierSystem
from torch_mcot.manifold.projection import Directions, Projection, project
from torch_mcot.nn.nearest.cloud import Cloud
from torch_mcot.nn.nearest.curvature import Curved
from torch_mcot.nn.nearest.starts import cloud_constraint, feasible_cloud, is_flat

_EPS = torch.finfo(torch.float64).eps
_MAX_ITERATIONS = 1000
_MAX_SORTS = 10
_NEARBY = 0.3  # The residual up to which undamped steps are worth a try.
_REUSE = 1e-3  # After a shorter move, the last Newton matrix serves again.
_LAST_MOVE = 1e-7  # In units of the cloud's spread. Newton's error after it is about its square.
_STEPS = (1.0, 1 / 4, 1 / 16)


class NoMinimumError(ProjectionError):
    """The moments were met, but the distance did not settle at a minimum."""


class Nearest(NamedTuple):
    """The cloud `points (P, d)`, the `coefficients (N,)` of its potential and its residual."""

    points: Tensor
    coefficients: Tensor
    residual: float


class _Newton(NamedTuple):
    """A tangent `move`, the `change` of the multipliers, and whether the model was convex."""

    model: Curved
    move: Tensor
    change: Tensor
    system: MultiplierSystem
    convex: bool


def _spread(points: Tensor) -> Tensor:
    """The unit of length `(d,)` along each axis, kept above the rounding of the coordinates."""
    columns = points.T.contiguous()
    spread = (columns - columns.mean(1, keepdim=True)).square_().mean(1).sqrt()
    return spread.clamp_min(1e-7 * float(columns.abs().max()) or 1.0)


def _length(move: Tensor, spread: Tensor) -> float:
    return float((move.view(-1, len(spread)) / spread).abs_().max())


class _Descent:
    """Newton's method for the distance to `x`, with every iterate `y` on the constraint."""

    def __init__(self, cloud: Cloud, x: Tensor, y: Tensor) -> None:
        self.cloud, self.x, self.y = cloud, x, y
        gram = cloud.bordered_gram(y, torch.ones_like(y), x - y)
        self.multipliers = MultiplierSystem(gram[:-1, :-1]).solve(gram[:-1, -1])
        self._dim = cloud.basis.dim
        self._size = float(x.abs().max() + y.abs().max())
        self._spread = _spread(y.view(-1, self._dim))
        self._radius = 1.0
        self._imbalance = math.inf
        self._generator = torch.Generator().manual_seed(0)

    def _newton(self, force: Tensor) -> _Newton:
        # Each point is damped by the force on it, which bounds its move where its block is nearly
        # singular, without slowing the others or the final quadratic convergence.
        lengths = force.view(-1, self._dim).norm(dim=1)
        shift = (lengths + lengths.mean()) / (self._radius * self._spread.norm())
        model = Curved(self.cloud, self.y, self.multipliers, shift)
        if model.num_negative <= len(self.multipliers):
            move, change, system = model.solve(force)
            if model.is_convex(system):
                return _Newton(model, move, change, system, convex=True)
        model.make_definite()
        return _Newton(model, *model.solve(force), convex=False)

    def _is_balanced(self, force: Tensor, change: Tensor) -> bool:
        """Whether the force that the multipliers cannot absorb is down to rounding."""
        imbalance = float((force + self.cloud.pull(self.y, change)).abs().max())
        stalled, self._imbalance = imbalance >= self._imbalance, imbalance
        return imbalance <= (4096 if stalled else 32) * _EPS * self._size

    def _retract(self, newton: _Newton, move: Tensor) -> Projection | None:
        directions = Directions(newton.model, self.y)
        try:
            return project(self.y + move, directions, system=newton.system, max_iterations=4)
        except ProjectionError:
            return None

    def _search(self, newton: _Newton, slope: float) -> bool:
        """Move by a step that lowers the distance, and return whether it was the whole step."""
        x, y, multipliers = self.x, self.y, self.multipliers
        noise = 16 * _EPS * float(multipliers.abs().sum() + y.dist(x) * y.norm())
        residual = self.cloud.residual(y)
        for step in _STEPS:
            trial = self._retract(newton, step * newton.move)
            if trial is None:
                continue
            # The second term discounts what was gained by using up the constraint's tolerance.
            gain = (y - trial.point) @ ((y + trial.point) / 2 - x) + noise
            gain += multipliers @ (trial.residual - residual)
            if gain >= 0.05 * step * slope:
                self.y = trial.point
                self.multipliers = multipliers + step * newton.change + trial.multipliers
                if step < 1:
                    self._radius /= 3
                elif gain > 0.3 * slope:
                    self._radius = min(2 * self._radius, 1e3)
                return step == 1
        self._radius /= 8
        return False

    def _shake(self) -> None:
        """Leave a saddle. Equal or symmetric points feel no force that would part them."""
        noise = torch.randn(self.y.shape, generator=self._generator, dtype=self.y.dtype)
        move = 1e-3 * self._spread * noise.to(self.y).view(-1, self._dim)
        self.y = project(self.y + move.view(-1), Directions(self.cloud, self.y)).point
        self._radius = 1.0

    def run(self) -> bool:
        """Iterate, and return whether `y` is a local minimum."""
        shakes = 0
        for _ in range(_MAX_ITERATIONS):
            force = self.x - self.y + self.cloud.pull(self.y, self.multipliers)
            if not force.isfinite().all():
                break
            newton = self._newton(force)
            balanced = self._is_balanced(force, newton.change)
            if balanced and newton.convex:
                self.multipliers = self.multipliers + newton.change
                return True
            length = _length(newton.move, self._spread)
            short = length <= _LAST_MOVE * min(1.0, self._radius)
            if not newton.convex and (balanced or short):
                shakes += 1
                self._shake()
            elif self._search(newton, float(force @ newton.move)) and short:
                return True
            if shakes > 10 or self._radius < 1e-12:
                break
        return False


def _from_nearby(basis: Basis, points: Tensor, target: Tensor, weights: Tensor) -> Nearest | None:
    """Undamped Newton steps from `points`, or None once they stop contracting to a minimum.

    They meet the constraint only at the end, which makes them several times cheaper than descent.
    """
    cloud = cloud_constraint(basis, points, target, weights)
    x = y = points.reshape(-1)
    residual, spread = cloud.residual(x), _spread(points)
    if not residual.abs().max() < _NEARBY:
        return None
    multipliers = MultiplierSystem(cloud.gram(x, None)).solve(residual)
    move, last, model = cloud.pull(x, multipliers), math.inf, None
    while (length := _length(move, spread)) < min(2.0, 0.9 * last):
        y = y + move
        residual = cloud.residual(y)
        error = float(residual.abs().max())
        # What is left to move is about this move times the factor by which moves shrink.
        if length**2 <= 1e-12 * min(last, 1.0) and error <= cloud.tolerance(y):
            return Nearest(y.view(points.shape), multipliers / cloud.norms, error)
        force = x - y + cloud.pull(y, multipliers)
        if model is None or length > min(_REUSE, 0.1 * last):
            model = Curved(cloud, y, multipliers)
            move, change, system = model.solve(force, residual)
            if not model.is_convex(system):
                break
        else:
            move = model.divide(force)
            change = system.solve(cloud.residual(y + move))
            move += model.pull(y, change)
        multipliers, last = multipliers + change, length
    return None


def _uncrossed(points: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """`y` in the order of `points`, if they are on a line with equal weights and that is nearer.

    Points of a line cannot pass each other by small moves, which makes many poor local minima.
    """
    if points.shape[1] > 1 or (weights != weights[0]).any():
        return y
    x = points[:, 0]
    ordered = torch.empty_like(y).index_copy_(0, x.argsort(), y.sort().values)
    gain = (ordered - y) @ (x - x.mean())
    return ordered if gain > 1e-12 * (ordered - y).norm() * x.norm() else y


def nearest(basis: Basis, points: Tensor, target: Tensor, weights: Tensor) -> Nearest:
    """A local minimum of the Euclidean distance to `points (P, d)` among clouds with `target (N,)`.

    All tensors are float64, and `weights (P,)` sum to 1.

    Raises:
        ProjectionError: No cloud with these moments was found, or none that is nearest.
    """
    with contextlib.suppress(ProjectionError):
        if found := _from_nearby(basis, points, target, weights):
            return found
    cloud, start = feasible_cloud(basis, points, target, weights)
    for _ in range(_MAX_SORTS):
        descent = _Descent(cloud, points.reshape(-1), start)
        converged = descent.run()
        start = _uncrossed(points, descent.y, weights)
        if start is descent.y:
            break
    residual = float(cloud.residual(descent.y).abs().max())
    # A flat cloud can leave its hyperplane in any pattern, at the same cost.
    tied = is_flat(points) and Curved(cloud, descent.y, descent.multipliers).is_singular()
    if tied or not converged:
        raise NoMinimumError("The distance did not settle at a minimum.", residual)
    coefficients = descent.multipliers / cloud.norms
    return Nearest(descent.y.view(points.shape), coefficients, residual)


def adjoint(
    basis: Basis, points: Tensor, coefficients: Tensor, weights: Tensor, gradient: Tensor
) -> tuple[Tensor, Tensor]:
    """Pull `gradient (P, d)` at the nearest cloud `points` back to `x` and to the target."""
    ones, point = torch.ones_like(coefficients), points.reshape(-1)
    cloud = Cloud(basis, ones, ones, weights)
    model = Curved(cloud, point, coefficients)
    move, change, _ = model.solve(gradient.reshape(-1))
    return move.view(gradient.shape), -change
