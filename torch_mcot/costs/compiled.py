"""What the costs with a kernel share: when it may stand in, and its place in autograd."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from torch_mcot._support import checks
from torch_mcot._support.dispatch import as_array, as_tensor, fits_kernels
from torch_mcot._support.kernel_switch import kernel_switch
from torch_mcot._support.precision import Float64Buffers
from torch_mcot.costs.base import Cost, OnArrays


class CompiledCost(Float64Buffers, Cost):
    """A cost whose values and gradients on the CPU come from `_launch`."""

    _numbers: tuple[str, ...] = ()  # The names of the attributes that may need gradients.

    def _register(self, name: str, given: Any, checked: float | Tensor | None) -> None:
        """Keep `given` if it takes gradients, and otherwise its `checked` value."""
        if isinstance(given, nn.Parameter):
            self.register_parameter(name, given)
            return
        kept = checks.tracked(given)
        if kept is None and given is not None:
            kept = torch.as_tensor(checked, dtype=torch.float64, device="cpu")
        self.register_buffer(name, kept)

    def _has_kernel(self) -> bool:
        """Whether the definition is still the one that the kernel was written for."""
        raise NotImplementedError

    def _launch(self, positions: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`values_and_gradients` by the kernel, on contiguous float64 arrays."""
        raise NotImplementedError

    def _is_compiled(self, positions: Tensor) -> bool:
        """Whether the kernel may stand in for `evaluate`."""
        return fits_kernels(positions) and self._has_kernel()

    def _needs_only_first_order(self, positions: Tensor) -> bool:
        """Whether the kernel's gradient by the positions is all that autograd can ask for first."""
        if not self._is_compiled(positions) or torch.jit.is_tracing():
            return False
        own = [each for name in self._numbers if (each := getattr(self, name)) is not None]
        if any(forward_ad.unpack_dual(each).tangent is not None for each in (positions, *own)):
            return False
        return not (torch.is_grad_enabled() and any(each.requires_grad for each in own))

    def values_and_gradients(self, positions: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
        if self._is_compiled(positions) and self._is_evaluate():
            return self._by_kernel(positions, factors)
        return super().values_and_gradients(positions, factors)

    def on_arrays(self, num_marginals: int, dim: int) -> OnArrays:
        through_tensors = super().on_arrays(num_marginals, dim)
        has_own_gradients = not super().needs_autograd()
        if has_own_gradients or self.needs_autograd():
            return through_tensors
        # A kernel may yet fail to compile, after the solve has begun.
        return lambda *arrays: (self._launch if kernel_switch.is_on() else through_tensors)(*arrays)

    def needs_autograd(self) -> bool:
        return super().needs_autograd() and not self.is_built_in()

    def is_built_in(self) -> bool:
        """Whether calling it gives the library's formula, with no override or hook."""
        return self._has_kernel() and self._is_evaluate()

    def _by_kernel(self, positions: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = self._launch(as_array(positions), as_array(factors, (len(positions),)))
        return as_tensor(values, positions), as_tensor(gradients, positions)

    def _batch(self, positions: Tensor) -> Tensor:
        if not self._needs_only_first_order(positions):
            return super()._batch(positions)
        return _KernelCost.apply(positions, self)


class _KernelCost(torch.autograd.Function):
    """A kernel's costs in autograd. The kernel computes the gradient in the forward pass."""

    @staticmethod
    def forward(ctx: Any, positions: Tensor, cost: CompiledCost) -> Tensor:
        ones = positions.new_ones(len(positions))
        values, ctx.gradients = cost._by_kernel(positions, ones)
        ctx.cost = cost
        ctx.save_for_backward(positions)
        return values

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        # The buffer is given away, so that it can become `positions.grad` without a copy.
        (positions,) = ctx.saved_tensors
        gradients = ctx.gradients
        ctx.gradients = None
        needs_graph = torch.is_grad_enabled()
        if not needs_graph and fits_kernels(upstream):
            if gradients is None:  # A further pass through a retained graph.
                gradients = ctx.cost._by_kernel(positions, torch.ones_like(upstream))[1]
            return gradients.mul_(upstream[:, None, None]), None
        # The kernel's gradient has no graph for a higher derivative.
        with torch.enable_grad():
            values = Cost._batch(ctx.cost, positions)
        return torch.autograd.grad(values, positions, upstream, create_graph=needs_graph)[0], None
