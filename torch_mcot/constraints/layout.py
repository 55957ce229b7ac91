"""Where the positions and weights of a plan lie in the flat point that solvers move."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support import checks
from torch_mcot._support.arrays import Array, join, like
from torch_mcot._support.shards import WHOLE, Shards
from torch_mcot.constraints.weights import WeightFunction


@dataclass(frozen=True, eq=False)
class Measure:
    """Configurations `positions (K, M, d)` with `weights (K,)`.

    Attributes:
        symmetric: Whether it stands for its average over all orders of the M points. Otherwise each
            slot has a law of its own.
    """

    positions: Tensor
    weights: Tensor
    symmetric: bool = field(default=True, kw_only=True)


def as_measure(plan: object, weights: object = None, owner: str = "") -> Measure:
    """A checked float64 CPU copy of a user's plan, whose weights sum to 1.

    A plan is anything with `positions` and `weights`, or an array of positions. The `weights` of
    the latter are equal by default. `owner` begins the messages.
    """
    positions = getattr(plan, "positions", plan)
    if positions is not plan:
        if weights is not None:
            raise ValueError(f"A {type(plan).__name__} has its own weights. Pass it alone.")
        weights = getattr(plan, "weights", None)
    elif not (isinstance(plan, list | tuple) or hasattr(plan, "__array__")):
        raise TypeError(
            "A plan has positions and weights: it must be a Result, a ParticlePlan, a Measure or "
            f"positions (K, M, d), not {type(plan).__name__}."
        )
    checked = checks.finite_tensor(f"{owner}positions", positions)
    if checked.ndim != 3 or not checked.numel():
        raise ValueError(f"{owner}positions must have shape (K, M, d), not {tuple(checked.shape)}.")
    masses = checks.probabilities(f"{owner}weights", weights, len(checked))
    return Measure(checked, masses, symmetric=getattr(plan, "symmetric", True))


class Layout:
    """A point holds this rank's positions and, with a weight function, their weight parameters.

    Args:
        shape: `(K, M, d)`, for all ranks together.
        weights: Fixed weights `(K,)` for this rank, a weight function, or None for `1 / K`.

    Attributes:
        rows: This rank's particles.
        shape: The shape of this rank's positions.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        weights: Tensor | WeightFunction | None = None,
        shards: Shards = WHOLE,
    ) -> None:
        self.num_particles = shape[0]
        self.shards = shards
        self.rows = shards.part(self.num_particles)
        self.shape = (self.rows.stop - self.rows.start, *shape[1:])
        self.weight_function = weights if isinstance(weights, WeightFunction) else None
        self._fixed = weights if isinstance(weights, Tensor) else None
        self._num_coordinates = self.shape[0] * shape[1] * shape[2]

    def positions(self, point: Array) -> Array:
        """The positions `(K, M, d)`, as a view of `point`."""
        fixed = self.weight_function is None
        return (point if fixed else point[: self._num_coordinates]).reshape(self.shape)

    def weight_parameters(self, point: Array) -> Array:
        """The weight parameters `(K,)`, as a view of `point`; empty with fixed weights."""
        return point[self._num_coordinates :]

    def weights(self, point: Array) -> Array:
        """The weights `(K,)` of this rank's particles."""
        if self.weight_function is not None:
            return self.weight_function(self.weight_parameters(point)) / self.num_particles
        if self._fixed is not None:
            return like(self._fixed, point)
        if isinstance(point, np.ndarray):
            return self._equal
        return point.new_full(self.shape[:1], 1 / self.num_particles)

    @cached_property
    def _equal(self) -> np.ndarray:
        return np.full(self.shape[0], 1 / self.num_particles)

    def weight_slopes(self, point: Array) -> Array:
        """The derivative of each adaptive weight by its parameter."""
        assert self.weight_function is not None
        return self.weight_function.slope(self.weight_parameters(point)) / self.num_particles

    def weigh(self, point: Array, gradients: Array) -> Array:
        """`gradients (K, M, d)` times their particles' weights, in place."""
        if self.weight_function is None and self._fixed is None:
            gradients *= 1 / self.num_particles
        else:
            gradients *= self.weights(point).reshape(-1, 1, 1)
        return gradients

    def chain(self, point: Array, by_positions: Array, by_weights: Array) -> Array:
        """The gradient by `point`, from those by the positions `(K, M, d)` and weights `(K,)`."""
        flat = by_positions.reshape(-1)
        if self.weight_function is None:
            return flat
        return join([flat, by_weights * self.weight_slopes(point)])

    def join(self, positions: Tensor, weights: Tensor | None = None) -> Tensor:
        """This rank's point, from all positions and, if they adapt, all weights (default equal)."""
        flat = positions[self.rows].reshape(-1)
        if self.weight_function is None:
            return flat
        values = flat.new_ones(self.shape[0])
        if weights is not None:
            values = weights[self.rows].to(flat) * self.num_particles
        return torch.cat([flat, self.weight_function.invert(values)])

    def gather(self, point: Tensor) -> Measure:
        """The plan of all ranks."""
        parts = self.positions(point), self.weights(point)
        return Measure(*(self.shards.gather(part, self.num_particles) for part in parts))

    def whole(self, point: Tensor) -> Tensor:
        """The point that a single rank would hold."""
        parts = self.positions(point), self.weight_parameters(point)
        return torch.cat(
            [self.shards.gather(p, self.num_particles).flatten() for p in parts if len(p)]
        )

    def share(self, whole: Tensor) -> Tensor:
        """The inverse of `whole`."""
        size = self.num_particles * self.shape[1] * self.shape[2]
        positions = whole[:size].view(self.num_particles, -1)
        return torch.cat([positions[self.rows].flatten(), whole[size:][self.rows]])
