"""The built-in pair costs."""

from typing import Any

import numpy as np
from torch import Tensor

from torch_mcot._support import checks
from torch_mcot._support.dispatch import is_unchanged
from torch_mcot.costs.base import pair_up
from torch_mcot.costs.compiled import CompiledCost
from torch_mcot.kernels import pairs
from torch_mcot.kernels.compiling import unrolled_axes
from torch_mcot.kernels.threads import launch
from torch_mcot.running import work


class _RadialPairs(CompiledCost):
    """The sum over pairs, each counted once, of a function of `eps + |x - y|`.

    Two coincident points exert no force on each other. With `eps = 0` their cost is infinite.
    `eps` may be a tensor or an `nn.Parameter`, which then receives gradients.
    """

    eps: Tensor
    _numbers: tuple[str, ...] = ("eps",)

    def __init__(self, eps: float | Tensor = 0.0) -> None:
        super().__init__()
        self._register("eps", eps, checks.non_negative("eps", eps))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value.item():g}" for name, value in self.state_dict().items())

    def _profile(self, shifted: Tensor) -> Tensor:
        """The cost of a pair, from `eps` plus its distance."""
        raise NotImplementedError

    def _kernel_profile(self) -> Any:
        """The same function, as the kernel takes it."""
        raise NotImplementedError

    def evaluate(self, positions: Tensor) -> Tensor:
        first, second = pair_up(positions)
        squared = (first - second).square().sum(-1)
        together = squared == 0
        # Mask before the root, whose infinite slope at 0 would survive a later mask as NaN.
        distance = squared.masked_fill(together, 1).sqrt().masked_fill(together, 0)
        return self._profile(self.eps.to(positions) + distance).sum(1)

    def _has_kernel(self) -> bool:
        return is_unchanged(self, "_kernel_profile", "evaluate", "_profile")

    def _launch(self, positions: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, size, dim = positions.shape
        outputs = np.empty(count), np.empty(positions.shape)
        arguments = self._kernel_profile(), unrolled_axes(dim), positions, factors, *outputs
        nanoseconds_each = work.pair_cost(size, dim)
        launch(pairs.values_and_gradients, arguments, count, nanoseconds_each)
        return outputs


class Coulomb(_RadialPairs):
    """`sum_{i < j} 1 / (eps + |x_i - x_j|)`, with `eps >= 0`."""

    def _profile(self, shifted: Tensor) -> Tensor:
        return 1 / shifted

    def _kernel_profile(self) -> Any:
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

    def _kernel_profile(self) -> Any:
        return pairs.Power(self.eps.item(), self.exponent.item())


class Logarithmic(_RadialPairs):
    """`-sum_{i < j} log(eps + |x_i - x_j|)`, with `eps >= 0`."""

    def _profile(self, shifted: Tensor) -> Tensor:
        return -shifted.log()

    def _kernel_profile(self) -> Any:
        return pairs.Logarithm(self.eps.item())
