"""The moment constraints on weighted particles."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mcot._support.dispatch import chunks
from torch_mcot._support.shards import WHOLE, Shards
from torch_mcot.bases.base import Basis, Side
from torch_mcot.constraints.weights import WeightFunction
from torch_mcot.manifold.constraint import Constraint


@dataclass(frozen=True)
class Bound:
    """The mean of the one function in `theta` is at most `limit`."""

    theta: Basis
    limit: float


@dataclass(frozen=True)
class Conditions:
    """The means of `basis` are `target (N,)`, with errors measured in units of `norms (N,)`."""

    basis: Basis
    target: Tensor
    norms: Tensor
    bound: Bound | None = None


class MomentConstraint(Constraint):
    """`conditions` on K weighted particles of M points.

    A point holds this rank's positions `(K, M, d)` and, with a weight function, their weight
    parameters `(K,)`. The rows are the N moments; with a weight function, the total mass; and with
    a bound, the confinement moment. Each is divided by its norm.

    Args:
        weights: Fixed weights `(K,)` for this rank, a weight function, or None for `1 / K`.
    """

    def __init__(
        self,
        conditions: Conditions,
        num_particles: int,
        num_marginals: int,
        weights: Tensor | WeightFunction | None = None,
        shards: Shards = WHOLE,
    ) -> None:
        self.conditions, self.shards = conditions, shards
        self.num_particles, self.num_marginals = num_particles, num_marginals
        self.rows = shards.part(num_particles)
        self.shape = (self.rows.stop - self.rows.start, num_marginals, conditions.basis.dim)
        self.weight_function = weights if isinstance(weights, WeightFunction) else None
        self.has_inequality = conditions.bound is not None
        extra = [1.0] * (self.weight_function is not None)
        extra += [conditions.bound.limit] if conditions.bound else []
        self._target = torch.cat([conditions.target, conditions.target.new_tensor(extra)])
        self._norms = torch.cat([conditions.norms, conditions.norms.new_tensor(extra)])
        self._fixed = (
            weights
            if isinstance(weights, Tensor)
            else conditions.target.new_full(self.shape[:1], 1 / num_particles)
        )
        self._fixed_by_point = self._by_point(self._fixed)
        self._num_coordinates = self.shape[0] * num_marginals * self.shape[2]

    def __len__(self) -> int:
        return len(self._target)

    def _by_point(self, weights: Tensor) -> Tensor:
        return (weights / self.num_marginals)[:, None].expand(self.shape[:2]).reshape(-1)

    def positions(self, point: Tensor) -> Tensor:
        """The view `(K, M, d)` of `point`."""
        fixed = self.weight_function is None
        return (point if fixed else point[: self._num_coordinates]).view(self.shape)

    def weight_parameters(self, point: Tensor) -> Tensor:
        """The view `(K,)` of `point`; empty with fixed weights."""
        return point[self._num_coordinates :]

    def weights(self, point: Tensor) -> Tensor:
        """Shape `(K,)`."""
        if self.weight_function is None:
            return self._fixed.to(point)
        return self.weight_function(self.weight_parameters(point)) / self.num_particles

    def weight_slopes(self, point: Tensor) -> Tensor:
        """The derivative of each adaptive weight by its parameter."""
        assert self.weight_function is not None
        return self.weight_function.slope(self.weight_parameters(point)) / self.num_particles

    def join(self, positions: Tensor, weights: Tensor | None = None) -> Tensor:
        """This rank's point, from all positions and, if they adapt, all weights (default equal)."""
        flat = positions[self.rows].reshape(-1)
        if self.weight_function is None:
            return flat
        values = flat.new_ones(self.shape[0])
        if weights is not None:
            values = weights[self.rows].to(flat) * self.num_particles
        return torch.cat([flat, self.weight_function.invert(values)])

    def gather(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The positions and weights of all ranks."""
        positions = self.shards.gather(self.positions(point), self.num_particles)
        return positions, self.shards.gather(self.weights(point), self.num_particles)

    def whole(self, point: Tensor) -> Tensor:
        """The point that a single rank would hold."""
        parts = self.positions(point), self.weight_parameters(point)
        return torch.cat(
            [self.shards.gather(p, self.num_particles).flatten() for p in parts if len(p)]
        )

    def share(self, whole: Tensor) -> Tensor:
        """The inverse of `whole`."""
        size = self.num_particles * self.num_marginals * self.shape[2]
        positions = whole[:size].view(self.num_particles, -1)
        return torch.cat([positions[self.rows].flatten(), whole[size:][self.rows]])

    def local_sums(self, point: Tensor) -> Tensor:
        """This rank's share of the sums that `normalise` turns into the residual."""
        cloud = self.positions(point).view(-1, self.shape[2])
        fixed = self.weight_function is None
        weights = self._fixed_by_point.to(point) if fixed else self._by_point(self.weights(point))
        sums = [self.conditions.basis.moments(cloud, weights)]
        if not fixed:
            sums.append(weights.sum()[None])
        if self.conditions.bound:
            sums.append(self.conditions.bound.theta.moments(cloud, weights))
        return torch.cat(sums) if len(sums) > 1 else sums[0]

    def normalise(self, sums: Tensor) -> Tensor:
        """The residual `(..., R)` of sums `(..., R)`."""
        return (sums - self._target.to(sums)) / self._norms.to(sums)

    def residual(self, point: Tensor) -> Tensor:
        return self.normalise(self.shards.sum(self.local_sums(point)))

    def features(self, positions: Tensor) -> Tensor:
        """Each configuration's contribution `(K, R)` to the rows, per unit of weight."""
        conditions, blocks = self.conditions, []
        for rows in chunks(len(positions), self.num_marginals * len(self)):
            cloud, shape = positions[rows].flatten(0, 1), positions[rows].shape[:2]
            columns = [conditions.basis.values(cloud).unflatten(0, shape).mean(1)]
            if self.weight_function is not None:
                columns.append(torch.ones_like(columns[0][:, :1]))
            if conditions.bound:
                columns.append(conditions.bound.theta.values(cloud).unflatten(0, shape).mean(1))
            blocks.append(torch.cat(columns, dim=1))
        return torch.cat(blocks) / self._norms.to(positions)

    def potential(self, positions: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """`features(positions) @ multipliers` as shares `(K, M)`, and its gradient `(K, M, d)`."""
        conditions, size = self.conditions, self.conditions.basis.num_functions
        cloud = positions.flatten(0, 1)
        coefficients = multipliers / (self._norms.to(positions) * self.num_marginals)
        values, gradients = conditions.basis.potential(cloud, coefficients[:size])
        if self.weight_function is not None:
            values = values + coefficients[size]
        if conditions.bound and (coefficients.is_meta or coefficients[-1] != 0):
            more = conditions.bound.theta.potential(cloud, coefficients[-1:])
            values, gradients = values + more[0], gradients + more[1]
        return values.view(positions.shape[:2]), gradients.view(positions.shape)

    def pull(self, point: Tensor, multipliers: Tensor) -> Tensor:
        shares, gradients = self.potential(self.positions(point), multipliers)
        flat = gradients.mul_(self.weights(point).view(-1, 1, 1)).reshape(-1)
        if self.weight_function is None:
            return flat
        return torch.cat([flat, shares.sum(1) * self.weight_slopes(point)])

    def _side(self, point: Tensor, root: Tensor, vector: Tensor | None) -> Side:
        """The position columns of `J * norms`, above those of `vector`, all times `root`."""
        cloud = self.positions(point).flatten(0, 1)
        shares = self.weights(point)[:, None, None] / self.num_marginals
        factors = (self.positions(root) * shares).reshape(cloud.shape)
        extra = [cloud.new_zeros(int(self.weight_function is not None), *cloud.T.shape)]
        if self.conditions.bound:
            extra.append(self.conditions.bound.theta.jacobian(cloud, factors))
        if vector is not None:
            extra.append(self.positions(vector * root).flatten(0, 1).T[None])
        return Side(cloud, factors, torch.cat(extra))

    def _weight_columns(self, point: Tensor, root: Tensor, vector: Tensor | None) -> Tensor:
        columns = self.features(self.positions(point)) * self.weight_slopes(point)[:, None]
        if vector is not None:
            columns = torch.cat([columns, self.weight_parameters(vector)[:, None]], dim=1)
        return columns * self.weight_parameters(root)[:, None]

    def _products(
        self, points: list[Tensor], metric: Tensor | None, vector: Tensor | None = None
    ) -> Tensor:
        root = points[0].new_ones(1).expand_as(points[0]) if metric is None else metric.sqrt()
        sides = [self._side(point, root, vector) for point in points]
        total = self.conditions.basis.gram(sides[0], sides[-1])
        total[: len(self)] /= self._norms.to(total)[:, None]
        total[:, : len(self)] /= self._norms.to(total)
        if self.weight_function is not None:
            blocks = [self._weight_columns(point, root, vector) for point in points]
            total.addmm_(blocks[0].T, blocks[-1])
        return self.shards.sum(total)

    def gram(self, point: Tensor, metric: Tensor | None, other: Tensor | None = None) -> Tensor:
        return self._products(
            [point] if other is None or other is point else [point, other], metric
        )

    def bordered_gram(self, point: Tensor, metric: Tensor, vector: Tensor) -> Tensor:
        """The Gram matrix `(R + 1, R + 1)` of the rows of the Jacobian and `vector`."""
        return self._products([point], metric, vector)

    def tolerance(self, point: Tensor) -> float:
        return (256 if point.dtype is torch.float64 else 16) * torch.finfo(point.dtype).eps
