"""The interface of a cost, and its plain PyTorch path."""

from collections.abc import Callable
from typing import TypeGuard, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torch_mcot._support.autodiff import value_and_pullback
from torch_mcot._support.dispatch import chunks, is_called_plainly, is_traced, is_unchanged

OnArrays = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Cost(nn.Module):
    """A function of a configuration, which holds one point in each of M slots.

    A subclass needs only `evaluate`. Calling the module maps `(..., M, d)` to `(...)`, in chunks,
    and is differentiable to any order. `Problem`, whose slots share one law, takes only costs that
    do not change when the points are permuted.
    """

    def evaluate(self, positions: Tensor) -> Tensor:
        """The definition, in plain PyTorch: configurations `(K, M, d)` to costs `(K,)`."""
        raise NotImplementedError(f"{type(self).__name__} must define evaluate(positions).")

    def forward(self, positions: Tensor) -> Tensor:
        if not isinstance(positions, Tensor) or not positions.is_floating_point():
            raise TypeError("positions must be a floating-point tensor of shape (..., M, d).")
        if positions.ndim < 2 or 0 in positions.shape[-2:]:
            raise ValueError(
                f"positions must have shape (..., M, d), not {tuple(positions.shape)}."
            )
        return self._batch(positions.reshape(-1, *positions.shape[-2:])).view(positions.shape[:-2])

    def values_and_gradients(self, positions: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
        """Costs `(K,)`, and their gradients `(K, M, d)` times `factors (K,)`, without a graph."""
        values, gradients = [], []
        function = self.evaluate if self._is_evaluate() else self
        for rows in self._pieces(positions):
            value, pullback = value_and_pullback(function, positions[rows])
            values.append(value)
            gradients.append(pullback(factors[rows]))
        return torch.cat(values), torch.cat(gradients)

    def on_arrays(self, num_marginals: int, dim: int) -> OnArrays:
        """`values_and_gradients` on contiguous float64 NumPy arrays, which are not checked."""

        def through_tensors(
            positions: np.ndarray, factors: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            found = self.values_and_gradients(
                torch.from_numpy(positions), torch.from_numpy(factors)
            )
            return found[0].numpy(), found[1].contiguous().numpy()

        return through_tensors

    def needs_autograd(self) -> bool:
        """Whether its gradients on the CPU come from neither a kernel nor a user's own method."""
        return is_unchanged(self, "needs_autograd", "values_and_gradients")

    def _is_evaluate(self) -> bool:
        """Whether calling the cost gives `evaluate`, with no override or hook in between."""
        return is_unchanged(self, "_is_evaluate", "forward") and is_called_plainly(self)

    def _num_terms(self, num_marginals: int) -> int:
        """How many points the largest temporary of `evaluate` holds for one configuration."""
        return num_marginals**2

    def _pieces(self, positions: Tensor) -> list[slice]:
        count, num_marginals, dim = positions.shape
        return list(chunks(count, self._num_terms(num_marginals) * dim))

    def _batch(self, positions: Tensor) -> Tensor:
        pieces = self._pieces(positions)
        if len(pieces) > 1 and torch.is_grad_enabled() and not is_traced():
            # Autograd would otherwise keep every chunk's pair tensors until the backward pass.
            return torch.cat(
                [checkpoint(self.evaluate, positions[rows], use_reentrant=False) for rows in pieces]
            )
        return torch.cat([self.evaluate(positions[rows]) for rows in pieces])


_Kind = TypeVar("_Kind", bound=Cost)


def is_plain(cost: object, kind: type[_Kind]) -> TypeGuard[_Kind]:
    """Whether calling `cost` is the `evaluate` of `kind`, with no override or hook."""
    if not isinstance(cost, kind) or type(cost).evaluate is not kind.evaluate:
        return False
    return "evaluate" not in vars(cost) and cost._is_evaluate()


def pair_up(positions: Tensor) -> tuple[Tensor, Tensor]:
    """The two ends `(K, M (M - 1) / 2, d)` of each pair, counted once."""
    size = positions.shape[1]
    first, second = torch.triu_indices(size, size, 1, device=positions.device)
    return positions.index_select(1, first), positions.index_select(1, second)
