"""The nearest cloud to one that is hard, by a descent whose iterates all meet the moments."""

import math

import torch
from torch import Tensor

from torch_mcot._support.errors import ProjectionError
from torch_mcot.bases.base import Basis
from torch_mcot.manifold.arrow import as_dense
from torch_mcot.manifold.linear import MultiplierSystem
from torch_mcot.manifold.newton import NewtonModel
from torch_mcot.manifold.projection import Directions, project
from torch_mcot.nn.nearest.batched_newton import LAST_MOVE, longest, spread_of
from torch_mcot.nn.nearest.cloud import Cloud
from torch_mcot.nn.nearest.compiled import passes_of
from torch_mcot.nn.nearest.starts import feasible_cloud

_EPS = torch.finfo(torch.float64).eps
_MOST_ITERATIONS = 1000  # Parting many coincident points takes hundreds.
_MOST_SORTS = 10  # Of a line's points. Each is followed by a descent, and gains less than the last.
_MOST_SADDLES = 10  # A cloud that keeps finding them has no strict minimum.
_STEP_LENGTHS = (1.0, 1 / 4, 1 / 16)  # If all fail, a new model with more damping does better.
_SINGULAR = 1e-10  # An eigenvalue of a point's block below which rounding decides its place.


class NoMinimumError(ProjectionError):
    """The moments were met, but the distance did not settle at a minimum."""


class _Descent:
    """Newton's method for the distance to the flat `x`, with every iterate `y` on the constraint.

    The damping is the force over a trust radius, which is in units of the cloud's spread.
    """

    def __init__(self, cloud: Cloud, x: Tensor, y: Tensor) -> None:
        self.cloud = cloud
        self.x, self.y = x, y
        gram = as_dense(cloud.bordered_gram(y, torch.ones_like(y), x - y))
        self.multipliers = MultiplierSystem(gram[:-1, :-1]).solve(gram[:-1, -1])
        self._passes = passes_of(cloud.basis, y)
        self._shape = 1, len(cloud.weights), cloud.basis.dim
        self._size = float(x.abs().max() + y.abs().max())
        self._spread = spread_of(y.view(self._shape))
        self._radius = 1.0
        self._imbalance = math.inf
        self._generator = torch.Generator().manual_seed(0)

    def hessians(self) -> Tensor:
        """The undamped blocks `(P, d, d)` of the Lagrangian's Hessian."""
        cloud = self.cloud
        own = cloud.basis.hessians(self.y.view(self._shape[1:]), self.multipliers / cloud.norms)
        return torch.eye(cloud.basis.dim).to(own) - cloud.weights[:, None, None] * own

    def _model(self, force: Tensor) -> NewtonModel:
        mean_force = force.view(self._shape).norm(dim=2).mean()
        damping = torch.stack([torch.ones_like(mean_force), mean_force])
        damping /= self._radius * self._spread.norm()
        y = self.y.view(self._shape)
        coefficients = self.multipliers / self.cloud.norms
        given = self.cloud.weights[None], coefficients[None], self.x.view(self._shape) - y
        return self._passes.linearise(y, *given, damping[None])[1]

    def _solve(self, model: NewtonModel, residual: Tensor, with_force: bool) -> list[Tensor]:
        """`model.solve`, with a flat move and in the units of the cloud's constraints."""
        move, change = model.solve((residual * self.cloud.norms)[None], with_force)
        return [move.reshape(-1), change[0] * self.cloud.norms]

    def _is_balanced(self, force: Tensor, change: Tensor) -> bool:
        """Whether the force that the multipliers cannot absorb is down to rounding."""
        imbalance = float((force + self.cloud.pull(self.y, change)).abs().max())
        has_stalled = imbalance >= self._imbalance
        self._imbalance = imbalance
        return imbalance <= (4096 if has_stalled else 32) * _EPS * self._size

    def _line_search(self, model: NewtonModel, move: Tensor, change: Tensor, slope: float) -> bool:
        """Take a share of `move` that lowers the distance, and return whether it was all of it."""
        cloud, x, y, multipliers = self.cloud, self.x, self.y, self.multipliers
        noise = 16 * _EPS * float(multipliers.abs().sum() + y.dist(x) * y.norm())
        residual = cloud.residual(y)
        for length in _STEP_LENGTHS:
            point = y + length * move
            correction, further_change = self._solve(model, cloud.residual(point), False)
            try:
                trial = project(point + correction, Directions(cloud, y), max_iterations=4)
            except ProjectionError:
                continue
            # The second term discounts what was gained by using up the constraint's tolerance.
            gain = (y - trial.point) @ ((y + trial.point) / 2 - x) + noise
            gain += multipliers @ (trial.residual - residual)
            if gain >= 0.05 * length * slope:
                self.y = trial.point
                self.multipliers = multipliers + length * change + further_change
                if length < 1:
                    self._radius /= 3
                elif gain > 0.3 * slope:
                    self._radius = min(2 * self._radius, 1e3)
                return length == 1
        self._radius /= 8
        return False

    def _leave_saddle(self) -> None:
        """Move at random. Equal or symmetric points feel no force that would part them."""
        noise = torch.randn(self.y.shape, generator=self._generator, dtype=self.y.dtype)
        move = 1e-3 * self._spread * noise.to(self.y).view(self._shape)
        self.y = project(self.y + move.view(-1), Directions(self.cloud, self.y)).point
        self._radius = 1.0

    def run(self) -> bool:
        """Iterate, and return whether `y` is a local minimum.

        Raises:
            ProjectionError: A second derivative is not finite.
        """
        saddles = 0
        for _ in range(_MOST_ITERATIONS):
            force = self.x - self.y + self.cloud.pull(self.y, self.multipliers)
            if not force.isfinite().all():
                break
            model = self._model(force)
            move, change = self._solve(model, torch.zeros_like(self.multipliers), True)
            length = float(longest(move.view(self._shape), self._spread[None] ** -2))
            if not (math.isfinite(length) or self.hessians().isfinite().all()):
                raise ProjectionError("The test functions have no second derivative at some point.")
            is_convex = bool(model.is_exact)
            is_balanced = self._is_balanced(force, change)
            if is_balanced and is_convex:
                self.multipliers = self.multipliers + change
                return True
            is_short = length <= LAST_MOVE * min(1.0, self._radius)
            if not is_convex and (is_balanced or is_short):
                saddles += 1
                self._leave_saddle()
            elif self._line_search(model, move, change, float(force @ move)) and is_short:
                return True
            if saddles > _MOST_SADDLES or self._radius < 1e-12:
                break
        return False


def _is_singular(hessians: Tensor) -> bool:
    """Whether most points have a direction in which they move at next to no cost."""
    sizes = torch.linalg.eigvalsh(hessians.nan_to_num(0, 0, 0)).abs()
    return bool(sizes.amin(1).median() < _SINGULAR)


def uncrossed(points: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The clouds `y (..., P, 1)` sorted into the order of `points`, and which that improves.

    Sorting keeps the moments only under equal weights, so no other cloud counts as improved.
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
    if not converged or (flat and _is_singular(descent.hessians())):
        raise NoMinimumError("The distance did not settle at a minimum.", residual)
    return descent.y.view(points.shape), descent.multipliers / cloud.norms, residual
