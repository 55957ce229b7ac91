"""The built-in pair costs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from torch_mcot._support import checks
from torch_mcot._support.dispatch import as_array, as_tensor, fits_kernels, is_unchanged
from torch_mcot.costs.base import Cost, OnArrays, pair_up
from torch_mcot.kernels import pairs
from torch_mcot.kernels.threads import launch


class _RadialPairs(Cost):
    """The sum over pairs, each counted once, of a function of `eps + |x - y|`.

    Two coincident points exert no force on each other. With `eps = 0` their cost is infinite.
    `eps` may be a tensor or an `nn.Parameter`, which then receives gradients.
    """

    eps: Tensor
    _numbers: tuple[str, ...] = ("eps",)

    def __init__(self, eps: float | Tensor = 0.0) -> None:
        super().__init__()
        self._register("eps", eps, checks.non_negative("eps", eps))

    def _register(self, name: str, given: float | Tensor, number: float) -> None:
        if isinstance(given, nn.Parameter):
            self.register_parameter(name, given)
        elif isinstance(given, Tensor) and given.requires_grad:
            self.register_buffer(name, given)
        else:
            self.register_buffer(name, torch.tensor(number, dtype=torch.float64))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value.item():g}" for name, value in self.state_dict().items())

    def _profile(self, shifted: Tensor) -> Tensor:
        raise NotImplementedError

    def _law(self) -> Any:
        raise NotImplementedError

    def evaluate(self, positions: Tensor) -> Tensor:
        first, second = pair_up(positions)
        squared = (first - second).square().sum(-1)
        together = squared == 0
        # Mask before the root, whose infinite slope at 0 would survive a later mask as NaN.
        distance = squared.masked_fill(together, 1).sqrt().masked_fill(together, 0)
        return self._profile(self.eps.to(positions) + distance).sum(1)

    def _is_compiled(self, positions: Tensor) -> bool:
        """Whether the kernel may stand in for `evaluate`."""
        return fits_kernels(positions) and is_unchanged(self, "_law", "evaluate", "_profile")

    def _needs_only_first_order(self, positions: Tensor) -> bool:
        """Whether the kernel's gradient by the positions is all that autograd can ask for first."""
        if not self._is_compiled(positions):
            return False
        own = [getattr(self, name) for name in self._numbers]
        if any(forward_ad.unpack_dual(each).tangent is not None for each in (positions, *own)):
            return False
        return not (torch.is_grad_enabled() and any(each.requires_grad for each in own))

    def values_and_gradients(self, positions: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
        if self._is_compiled(positions) and self._is_evaluate():
            return self._by_kernel(positions, factors)
        return super().values_and_gradients(positions, factors)

    def on_arrays(self, num_marginals: int, dim: int) -> OnArrays:
        if super().needs_autograd() and not self.needs_autograd():
            return self._launch
        return super().on_arrays(num_marginals, dim)

    def needs_autograd(self) -> bool:
        has_kernel = is_unchanged(self, "_law", "evaluate", "_profile") and self._is_evaluate()
        return super().needs_autograd() and not has_kernel

    def _launch(self, positions: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, size, dim = positions.shape
        outputs = np.empty(count), np.empty(positions.shape)
        arguments = self._law(), (0,) * dim, positions, factors, *outputs
        launch(pairs.values_and_gradients, arguments, count, size * (size + 5 * dim) // 2)
        return outputs

    def _by_kernel(self, positions: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = self._launch(as_array(positions), as_array(factors, (len(positions),)))
        return as_tensor(values, positions), as_tensor(gradients, positions)

    def _batch(self, positions: Tensor) -> Tensor:
        if not self._needs_only_first_order(positions):
            return super()._batch(positions)
        return _Fused.apply(positions, self)


class _Fused(torch.autograd.Function):
    """The kernel's costs, with the gradient that it computed on the way."""

    @staticmethod
    def forward(ctx: Any, positions: Tensor, cost: _RadialPairs) -> Tensor:
        ones = positions.new_ones(len(positions))
        values, ctx.gradients = cost._by_kernel(positions, ones)
        ctx.cost = cost
        ctx.save_for_backward(positions)
        return values

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        # The buffer is given away, so that it can become `positions.grad` without a copy.
        (positions,), gradients, ctx.gradients = ctx.saved_tensors, ctx.gradients, None
        higher = torch.is_grad_enabled()
        if not higher and fits_kernels(upstream):
            if gradients is None:  # A further pass through a retained graph.
                gradients = ctx.cost._by_kernel(positions, torch.ones_like(upstream))[1]
            return gradients.mul_(upstream[:, None, None]), None
        # The kernel's gradient has no graph for a higher derivative.
        with torch.enable_grad():
            values = Cost._batch(ctx.cost, positions)
        return torch.autograd.grad(values, positions, upstream, create_graph=higher)[0], None


class Coulomb(_RadialPairs):
    """`sum_{i < j} 1 / (eps + |x_i - x_j|)`, with `eps >= 0`."""

    def _profile(self, shifted: Tensor) -> Tensor:
        return 1 / shifted

    def _law(self) -> Any:
        eps = self.eps.item()
        if eps >= pairs.LEAST_SHIFT:
            return pairs.ShiftedInverse(eps)
        return pairs.Power(eps, 1.0) if eps else pairs.Inverse()


class Riesz(_RadialPairs):
    """`sum_{i < j} (eps + |x_i - x_j|) ** -exponent`, with `exponent > 0` and `eps >= 0`."""

    exponent: Tensor
    _numbers = ("eps", "exponent")

    def __init__(self, exponent: float | Tensor, eps: float | Tensor = 0.0) -> None:
        super().__init__(eps)
        self._register("exponent", exponent, checks.positive("exponent", exponent))

    def _profile(self, shifted: Tensor) -> Tensor:
        return shifted ** -self.exponent.to(shifted)

    def _law(self) -> Any:
        return pairs.Power(self.eps.item(), self.exponent.item())


class Logarithmic(_RadialPairs):
    """`-sum_{i < j} log(eps + |x_i - x_j|)`, with `eps >= 0`."""

    def _profile(self, shifted: Tensor) -> Tensor:
        return -shifted.log()

    def _law(self) -> Any:
        return pairs.Logarithm(self.eps.item())
