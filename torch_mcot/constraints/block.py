"""The interface of a block of constraint rows, and its plain PyTorch path."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_mcot._support.autodiff import value_and_pullback
from torch_mcot._support.dispatch import chunks
from torch_mcot.constraints.on_arrays import ThroughTensors


class Columns(NamedTuple):
    """Where to take the Jacobian, by `positions (K, m, d)`, of sums with `weights (K,)`.

    Each of its columns is multiplied by an entry of `root (K, m, d)`, the square root of a metric.
    """

    positions: Tensor
    weights: Tensor
    root: Tensor

    def part(self, rows: slice = slice(None), slots: slice = slice(None)) -> "Columns":
        """The columns of some particles and slots."""
        return Columns(self.positions[rows, slots], self.weights[rows], self.root[rows, slots])


class Block:
    """R rows, each of which says that the mean of a function of a configuration is its `target`.

    A subclass needs only `evaluate`. The other methods are what the stack calls. They see the m
    slots that the block touches, record no gradients and work in chunks; a subclass may replace
    them with faster ones.

    Args:
        name: Unique in a stack. Multipliers and checkpoints go by it.
        target: Shape `(R,)`.
        scale: The unit `(R,)` of each row's error, such as the function's root mean square.
        slots: The neighbouring slots that the functions depend on; by default all.
        is_inequality: Whether the means are at most their targets instead.

    Attributes:
        has_gram: Whether `gram` is defined. It then spares the memory of the block's Jacobian.
        is_pointwise: Whether each function is a sum of terms of one point each.
    """

    has_gram = False
    is_pointwise = False

    def __init__(
        self,
        name: str,
        target: Tensor,
        scale: Tensor,
        *,
        slots: slice = slice(None),
        is_inequality: bool = False,
    ) -> None:
        self.name = name
        self.target = target
        self.scale = scale
        self.slots = slots
        self.is_inequality = is_inequality

    def __len__(self) -> int:
        return self.target.shape[0]

    def evaluate(self, positions: Tensor) -> Tensor:
        """The definition, in plain PyTorch: configurations `(K, m, d)` to values `(K, R)`."""
        raise NotImplementedError(f"{type(self).__name__} must define evaluate(positions).")

    def _pieces(self, positions: Tensor) -> list[slice]:
        return list(chunks(len(positions), positions.shape[1] * len(self)))

    @torch.no_grad()
    def values(self, positions: Tensor) -> Tensor:
        """`evaluate(positions)`, shape `(K, R)`."""
        return torch.cat([self.evaluate(positions[rows]) for rows in self._pieces(positions)])

    def sums(self, positions: Tensor, weights: Tensor) -> Tensor:
        """`weights @ values(positions)`, shape `(R,)`."""
        return weights @ self.values(positions)

    def potential(self, positions: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """`values(positions) @ coefficients`, shape `(K,)`, and its gradient `(K, m, d)`."""
        values, gradients = [], []
        for rows in self._pieces(positions):
            value, pullback = value_and_pullback(self.evaluate, positions[rows])
            values.append(value @ coefficients)
            gradients.append(pullback(coefficients.expand_as(value)))
        return torch.cat(values), torch.cat(gradients)

    def on_arrays(self) -> Any:
        """An object with `sums` and `potential` on NumPy arrays, for the block as it is now."""
        return ThroughTensors(self)

    def jacobian(self, columns: Columns) -> Tensor:
        """The Jacobian `(R, d, K, m)` of `sums`. It is formed whole, so pass few particles."""
        value, pullback = value_and_pullback(self.evaluate, columns.positions)
        picks = torch.eye(len(self), dtype=value.dtype, device=value.device)
        rows = [pullback(torch.outer(columns.weights, pick)) * columns.root for pick in picks]
        return torch.stack(rows).permute(0, 3, 1, 2)

    def gram(self, left: Columns, right: Columns, extras: tuple[Tensor, Tensor]) -> Tensor:
        """The inner products `(R + E, R + E)` of two Jacobians, each above rows `(E, d, K m)`."""
        raise NotImplementedError
