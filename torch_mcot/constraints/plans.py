"""A stack of blocks as a constraint on the flat point of a plan."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_mcot._support.arrays import Array, lift, like
from torch_mcot.constraints.block import Columns
from torch_mcot.constraints.layout import Layout
from torch_mcot.constraints.stack import Stack
from torch_mcot.manifold.arrow import Gram, as_dense
from torch_mcot.manifold.constraint import Constraint

# Up to so many particles for each row, the weights' part of a Gram matrix is quicker to keep as two
# factors than to multiply out.
_LOW_RANK = 0.6


class PlanConstraint(Constraint):
    """The rows of `stack`, as means over the weighted particles that `layout` finds in a point.

    Attributes:
        on_arrays: Whether to evaluate on NumPy arrays. That needs float64 on the CPU, fixed or
            squared weights, and blocks that stay as they are.
    """

    on_arrays = False

    def __init__(self, stack: Stack, layout: Layout) -> None:
        self.stack = stack
        self.layout = layout
        self.num_inequalities = stack.num_inequalities
        self.shards = layout.shards

    def lower(self, tensor: Tensor) -> Array:
        """`tensor` as the kind of array that this constraint evaluates on."""
        return tensor.contiguous().numpy() if self.on_arrays else tensor

    def total(self, sums: Array) -> Array:
        """`sums`, added over the ranks."""
        return sums if self.shards.count == 1 else like(self.shards.sum(lift(sums)), sums)

    def residual(self, point: Tensor) -> Tensor:
        x = self.lower(point)
        sums = self.stack.sums(self.layout.positions(x), self.layout.weights(x))
        return lift(self.stack.residual(self.total(sums)))

    def pull(self, point: Tensor, multipliers: Tensor) -> Tensor:
        return lift(self.pulled(self.lower(point), self.lower(multipliers)))

    def pulled(self, point: Array, multipliers: Array) -> Array:
        """The transposed Jacobian times `multipliers`, on tensors or on NumPy arrays."""
        values, gradients = self.stack.potential(self.layout.positions(point), multipliers)
        return self.layout.chain(point, self.layout.weigh(point, gradients), values)

    def _weight_columns(self, point: Tensor, root: Tensor, vector: Tensor | None) -> Tensor:
        layout = self.layout
        columns = (
            self.stack.features(layout.positions(point)) * layout.weight_slopes(point)[:, None]
        )
        if vector is not None:
            columns = torch.cat([columns, layout.weight_parameters(vector)[:, None]], dim=1)
        return columns * layout.weight_parameters(root)[:, None]

    def _products(
        self, points: list[Tensor], metric: Tensor | None, vector: Tensor | None = None
    ) -> Gram:
        layout = self.layout
        root = points[0].new_ones(1).expand_as(points[0]) if metric is None else metric.sqrt()
        sides = [
            Columns(layout.positions(point), layout.weights(point), layout.positions(root))
            for point in points
        ]
        border = None if vector is None else layout.positions(vector * root)
        total = self.stack.products(sides[0], sides[-1], border)
        if layout.weight_function is None:
            return (
                self.shards.sum(total) if isinstance(total, Tensor) else total.summed(self.shards)
            )
        blocks = [self._weight_columns(point, root, vector) for point in points]
        # Weights tie all slots together. With few particles, that is a part of low rank.
        if isinstance(total, Tensor) or layout.num_particles > _LOW_RANK * len(total):
            return self.shards.sum(as_dense(total).addmm_(blocks[0].T, blocks[-1]))
        blocks = [self.shards.gather(block, layout.num_particles) for block in blocks]
        return replace(total.summed(self.shards), left=blocks[0], right=blocks[-1])

    def gram(self, point: Tensor, metric: Tensor | None, other: Tensor | None = None) -> Gram:
        return self._products(
            [point] if other is None or other is point else [point, other], metric
        )

    def bordered_gram(self, point: Tensor, metric: Tensor, vector: Tensor) -> Gram:
        """The Gram matrix `(R + 1, R + 1)` of the rows of the Jacobian and `vector`."""
        return self._products([point], metric, vector)

    def tolerance(self, point: Tensor) -> float:
        return (256 if point.dtype is torch.float64 else 16) * torch.finfo(point.dtype).eps
