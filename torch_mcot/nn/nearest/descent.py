"""The nearest cloud to one that is hard, by a descent whose iterates all meet the moments."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcot._support.errors import ProjectionError
from torch_mcot.bases.base import Basis
from torch_mcot.manifold.arrow import as_dense
from torch_mcot.manifold.linear import MultiplierSystem
from torch_mcot.manifold.projection import Directions, Projection, project
from torch_mcot.nn.nearest.batched_newton import spread_of
from torch_mcot.nn.nearest.cloud import Cloud
from torch_mcot.nn.nearest.curvature import Curved
from torch_mcot.nn.nearest.starts import feasible_cloud

_EPS = torch.finfo(torch.float64).eps
_MAX_ITERATIONS = 1000
_MOST_SORTS = 10
_LAST_MOVE = 1e-7  # In units of the cloud's spread. Newton's error after it is about its square.
_STEPS = (1.0, 1 / 4, 1 / 16)


class NoMinimumError(ProjectionError):
    """The moments were met, but the distance did not settle at a minimum."""


class _Newton(NamedTuple):
    """A tangent `move`, the `change` of the multipliers, and whether the model was convex."""

    model: Curved
    move: Tensor
    change: Tensor
    system: MultiplierSystem
    convex: bool


def _length(move: Tensor, spread: Tensor) -> float:
    return float((move.view(-1, len(spread)) / spread).abs_().max())


class _Descent:
    """Newton's method for the distance to `x`, with every iterate `y` on the constraint."""

    def __init__(self, cloud: Cloud, x: Tensor, y: Tensor) -> None:
        self.cloud, self.x, self.y = cloud, x, y
        gram = as_dense(cloud.bordered_gram(y, torch.ones_like(y), x - y))
        self.multipliers = MultiplierSystem(gram[:-1, :-1]).solve(gram[:-1, -1])
        self._dim = cloud.basis.dim
        self._size = float(x.abs().max() + y.abs().max())
        self._spread = spread_of(y.view(-1, self._dim))
        self._radius = 1.0
        self._imbalance = math.inf
        self._generator = torch.Generator().manual_seed(0)

    def _newton(self, force: Tensor) -> _Newton:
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


def uncrossed(points: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Clouds `y (..., P, 1)` in the order of `points`; and which have equal weights, and are
    nearer so.

    Points of a line cannot pass each other by small moves, which makes many poor local minima.
    """
    x, y = points[..., 0], y[..., 0]
    ordered = torch.empty_like(y).scatter_(-1, x.argsort(), y.sort().values)
    gain = ((ordered - y) * (x - x.mean(-1, keepdim=True))).sum(-1)
    nearer = gain > 1e-12 * (ordered - y).norm(dim=-1) * x.norm(dim=-1)
    return ordered[..., None], nearer & (weights == weights[..., :1]).all(-1)


def descend(
    basis: Basis, points: Tensor, target: Tensor, weights: Tensor, flat: bool
) -> tuple[Tensor, Tensor, float]:
    """A local minimum of the distance to `points (P, d)`, its coefficients and its residual.

    Args:
        flat: Whether the points lie in a hyperplane.

    Raises:
        ProjectionError: No cloud with these moments was found, or none that is nearest.
    """
    cloud, start = feasible_cloud(basis, points, target, weights)
    for _ in range(_MOST_SORTS):
        descent = _Descent(cloud, points.reshape(-1), start)
        converged = descent.run()
        if basis.dim > 1:
            break
        ordered, crossed = uncrossed(points, descent.y[:, None], weights)
        if not crossed:
            break
        start = ordered[:, 0]
    residual = float(cloud.residual(descent.y).abs().max())
    # A flat cloud can leave its hyperplane in any pattern, at the same cost.
    tied = flat and Curved(cloud, descent.y, descent.multipliers).is_singular()
    if tied or not converged:
        raise NoMinimumError("The distance did not settle at a minimum.", residual)
    return descent.y.view(points.shape), descent.multipliers / cloud.norms, residual
