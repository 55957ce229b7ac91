"""How stiff a function of each configuration is in each coordinate, from a few of its gradients.

The stiffness is the norm of the Hessian's rows, from differences along fixed directions. It spans
decades near an atom or the edge of a law, and it carries the units. So few probes are noisy, so the
model is a factor for each axis times one for each point.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mcot._support.shards import Shards
from torch_mcot._support.streams import generator_for

_PROBES = 4
_POOL = 61
_SOFTEST = 0.2  # The least stiffness of a point, relative to the typical one.
_SOFTEST_AXIS = 1e-6
_FLATTEST = 0.3
_LEAST_OF_COST = 0.03


@functools.lru_cache(maxsize=4)
def _directions(*shape: int) -> Tensor:
    return torch.randn(shape, generator=generator_for(0), dtype=torch.float64)


@dataclass(frozen=True)
class Probing:
    """A `gradient` function, whose value at this rank's `positions (K, M, d)` is `here`."""

    gradient: Callable[[Tensor], Tensor]
    positions: Tensor
    here: Tensor
    shards: Shards

    def _typical(self, squares: Tensor, axes: tuple[int, ...]) -> Tensor:
        """The geometric mean of what is not zero; NaN if all is."""
        sums = [squares.log().nan_to_num_(0, 0, 0).sum(axes), (squares > 0).sum(axes)]
        logs, counts = self.shards.sum(torch.stack(sums))
        return (logs / counts).exp()

    def with_shared_axes(self, length: float) -> Tensor:
        """The stiffness `(K, M, d)`, for slots of one law of this typical `length`."""
        positions = self.positions
        step, total = length * torch.finfo(positions.dtype).eps ** 0.4, torch.zeros_like(positions)
        for probe in _directions(_PROBES, *positions.shape[1:]).sign().to(positions):
            change = self.gradient(positions.add(probe, alpha=step)).sub_(self.here)
            total.addcmul_(change, change)
        total = total.div_(_PROBES * step**2).nan_to_num_(0, 0, 0)
        axes = self._typical(total, (0, 1)).nan_to_num(length**-4)
        points = (total @ (1 / (len(axes) * axes))).sqrt_().add_(_SOFTEST)
        return points[..., None] * axes.sqrt()

    def by_slot(self, lengths: Tensor, cost_gradients: Tensor, first: int) -> Tensor:
        """The stiffness, with a factor for each axis of each slot, in its own `lengths (M, d)`.

        No other slot averages out a probe that cancels, so the particles, numbered from `first`,
        use different ones. It may overwrite `cost_gradients`.
        """
        positions = self.positions
        step, total = torch.finfo(positions.dtype).eps ** 0.4, torch.zeros_like(positions)
        pool = _directions(_POOL, *positions.shape[1:]).to(positions) * (step * lengths)
        numbers = torch.arange(len(positions), device=positions.device) + first
        for index in range(_PROBES):
            moved = pool[(numbers * _PROBES + index) % _POOL].add_(positions)
            change = self.gradient(moved).sub_(self.here)
            total.addcmul_(change, change)
        # A piecewise linear cost has slopes but no curvature. A move of a few lengths is then fair.
        total.div_(_PROBES * step**2).addcmul_(self.here, self.here, value=_FLATTEST**2)
        total = total.mul_(lengths**2).nan_to_num_(0, 0, 0)
        # The potential may cancel the cost altogether, and that must not make every move free.
        slopes = cost_gradients.nan_to_num_(0, 0, 0).mul_(lengths)
        sums = self.shards.sum(torch.stack([slopes.sum(0), torch.ones_like(lengths) * len(slopes)]))
        least = _LEAST_OF_COST**2 * self._typical(slopes.sub_(sums[0] / sums[1]).square_(), (0,))
        axes = self._typical(total, (0,)).fmax(least)
        axes = axes.nan_to_num(float(axes.nanmean().nan_to_num(1.0)))
        axes = axes.maximum(_SOFTEST_AXIS**2 * axes.max())
        points = total.div_(axes).mean(2, keepdim=True).sqrt_().add_(_SOFTEST)
        return points * (axes.sqrt() / lengths**2)
