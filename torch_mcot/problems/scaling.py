"""How a solver puts the coordinates of a plan on a common scale.

The *stiffness* of a coordinate is the norm of its row of the Hessian, estimated from differences of
gradients along a few fixed directions. It spans decades near an atom or the edge of a law, and it
carries the units. A few probes give noisy estimates, so the model is a factor for each axis times
one for each point. Slots with one law share the axes' factors; otherwise each slot has its own.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_mcot._support.shards import Shards
from torch_mcot._support.streams import generator_for
from torch_mcot.constraints.layout import Layout, Measure

_NUM_PROBES = 4  # Each costs a gradient. Fewer give a noisier metric, and so more steps.
_NUM_DIRECTIONS = 61  # A prime, so that the particles cycle through many sets of probes.
# The floors keep a flat coordinate from taking huge steps, and slow it down if they are too high.
_POINT_FLOOR = 0.2  # Of the typical point's stiffness.
_AXIS_FLOOR = 1e-6  # Of the stiffest axis's.
_SLOPE_FLOOR = 0.3  # Of the reduced cost's slope per length.
_COST_SLOPE_FLOOR = 0.03  # Of the cost's own slope per length.


class Gradients(NamedTuple):
    """Functions from configurations `(K, M, d)` to gradients of the same shape.

    Attributes:
        reduced: That of the cost less the potential of the constraints.
        cost: That of the cost alone.
    """

    reduced: Callable[[Tensor], Tensor]
    cost: Callable[[Tensor], Tensor]


class Scaling(Protocol):
    """Lengths and curvatures of plans, in the units of a problem's laws."""

    def stiffness(self, gradients: Gradients, x: Tensor, here: Tensor, layout: Layout) -> Tensor:
        """That of the reduced cost at this rank's `x (K, M, d)`, where its gradient is `here`."""

    def least_curvature(self, stiffness: Tensor) -> Tensor:
        """The least `stiffness` times its squared length, which is a cost."""

    def squared_norm(self, point: Tensor, vector: Tensor, metric: Tensor, layout: Layout) -> Tensor:
        """This rank's part of the norm of a gradient `vector`. `metric` is zero for the weights."""

    def relative_variance(self, plan: Measure) -> float:
        """The variance of a whole plan's points, over that of the laws."""


@dataclass(frozen=True)
class SharedScaling:
    """The `Scaling` of slots that follow one law, whose typical standard deviation is `length`."""

    length: float

    def stiffness(self, gradients: Gradients, x: Tensor, here: Tensor, layout: Layout) -> Tensor:
        step = self.length * torch.finfo(x.dtype).eps ** 0.4
        total = torch.zeros_like(x)
        for probe in _directions(_NUM_PROBES, *x.shape[1:]).sign().to(x):
            change = gradients.reduced(x.add(probe, alpha=step)).sub_(here)
            total.addcmul_(change, change)
        total = total.div_(_NUM_PROBES * step**2).nan_to_num_(0, 0, 0)
        axes = _geometric_mean(total, (0, 1), layout.shards).nan_to_num(self.length**-4)
        points = (total @ (1 / (len(axes) * axes))).sqrt_().add_(_POINT_FLOOR)
        return points[..., None] * axes.sqrt()

    def least_curvature(self, stiffness: Tensor) -> Tensor:
        return stiffness.min() * self.length**2

    def squared_norm(self, point: Tensor, vector: Tensor, metric: Tensor, layout: Layout) -> Tensor:
        return vector @ (vector * metric)

    def relative_variance(self, plan: Measure) -> float:
        size = plan.positions.shape[1]
        shares = (plan.weights / size).repeat_interleave(size)
        cloud = plan.positions.flatten(0, 1)
        return float(shares @ (cloud - shares @ cloud).square_().sum(1)) / self.length**2


@dataclass(frozen=True)
class SlotScaling:
    """The `Scaling` of slots with laws of their own, of standard deviations `lengths (M, d)`."""

    lengths: Tensor

    def stiffness(self, gradients: Gradients, x: Tensor, here: Tensor, layout: Layout) -> Tensor:
        lengths, shards = self.lengths.to(x), layout.shards
        step = torch.finfo(x.dtype).eps ** 0.4
        # No other slot averages out a probe that cancels, so the particles use different ones.
        pool = _directions(_NUM_DIRECTIONS, *x.shape[1:]).to(x) * (step * lengths)
        numbers = torch.arange(len(x), device=x.device) + layout.rows.start
        total = torch.zeros_like(x)
        for index in range(_NUM_PROBES):
            moved = pool[(numbers * _NUM_PROBES + index) % _NUM_DIRECTIONS].add_(x)
            change = gradients.reduced(moved).sub_(here)
            total.addcmul_(change, change)
        # A piecewise linear cost has slopes but no curvature. A move of a few lengths is then fair.
        total.div_(_NUM_PROBES * step**2).addcmul_(here, here, value=_SLOPE_FLOOR**2)
        total = total.mul_(lengths**2).nan_to_num_(0, 0, 0)
        # The potential may cancel the cost altogether, and that must not make every move free.
        slopes = gradients.cost(x).nan_to_num_(0, 0, 0).mul_(lengths)
        sums = shards.sum(torch.stack([slopes.sum(0), torch.ones_like(lengths) * len(slopes)]))
        deviations = slopes.sub_(sums[0] / sums[1]).square_()
        least = _COST_SLOPE_FLOOR**2 * _geometric_mean(deviations, (0,), shards)
        axes = _geometric_mean(total, (0,), shards).fmax(least)
        axes = axes.nan_to_num(float(axes.nanmean().nan_to_num(1.0)))
        axes = axes.maximum(_AXIS_FLOOR**2 * axes.max())
        points = total.div_(axes).mean(2, keepdim=True).sqrt_().add_(_POINT_FLOOR)
        return points * (axes.sqrt() / lengths**2)

    def least_curvature(self, stiffness: Tensor) -> Tensor:
        return (stiffness * self.lengths.to(stiffness) ** 2).min()

    def squared_norm(self, point: Tensor, vector: Tensor, metric: Tensor, layout: Layout) -> Tensor:
        # Slots that lie far apart pull on each other as wholes, which says nothing of the plan.
        own = layout.positions(vector)
        own = own - layout.weights(point)[:, None, None] * layout.shards.sum(own.sum(0))
        return own.square_().mul_(layout.positions(metric)).sum()

    def relative_variance(self, plan: Measure) -> float:
        offsets = plan.positions - torch.tensordot(plan.weights, plan.positions, 1)
        return float(plan.weights @ (offsets / self.lengths.to(offsets)).square_().sum(2).mean(1))


@functools.lru_cache(maxsize=4)
def _directions(*shape: int) -> Tensor:
    return torch.randn(shape, generator=generator_for(0), dtype=torch.float64)


def _geometric_mean(values: Tensor, axes: tuple[int, ...], shards: Shards) -> Tensor:
    """That of the positive `values` along `axes` and over the ranks; NaN if there are none."""
    sums = [values.log().nan_to_num_(0, 0, 0).sum(axes), (values > 0).sum(axes)]
    logs, counts = shards.sum(torch.stack(sums))
    return (logs / counts).exp()
