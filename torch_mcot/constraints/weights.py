"""Weight functions: adaptive weights are `f(a_k) / K`, which needs no sign constraint."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_mcot._support import checks
from torch_mcot._support.arrays import Array
from torch_mcot._support.autodiff import checked_output, value_and_pullback
from torch_mcot._support.choices import WEIGHTS
from torch_mcot.marginals.base import invert

Weights = str | Callable[[Tensor], Tensor]
"""What users pass: a name in `WEIGHTS`, or their own elementwise non-negative function."""


class WeightFunction:
    """An elementwise, differentiable, non-negative function that takes the value 1."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self._function = function

    def __call__(self, parameters: Tensor) -> Tensor:
        values = self._function(parameters)
        return checked_output("the weight function", values, parameters, parameters.shape)

    def slope(self, parameters: Tensor) -> Tensor:
        """The derivative at each parameter."""
        return value_and_pullback(self, parameters)[1](torch.ones_like(parameters))

    def invert(self, values: Tensor) -> Tensor:
        """Parameters with these `values`, or as near as a monotone branch through 1 comes."""
        grid = torch.linspace(-9, 9, 3601, dtype=values.dtype, device=values.device).sinh()
        table = self(grid).detach()
        if (table < 0).any():
            raise ValueError(
                f"The weight function must not be negative, but at {grid[table < 0][-1]:.3g} it is."
            )
        crossings = ((table[:-1] <= 1) != (table[1:] <= 1)) & (table[:-1] + table[1:]).isfinite()
        if not crossings.any():
            raise ValueError("The weight function must cross the value 1, the mean of the weights.")
        middle = int(torch.where(crossings, (grid[:-1] - 0.1).abs(), torch.inf).argmin())
        sign = 1 if table[middle + 1] > table[middle] else -1
        turns = (~(sign * table.diff() > 0)).nonzero()[:, 0].tolist()
        low = max([turn + 1 for turn in turns if turn < middle], default=0)
        high = min([turn for turn in turns if turn > middle], default=len(grid) - 1)
        ends = grid[low].expand_as(values), grid[high].expand_as(values)
        return invert(lambda a: sign * self(a).detach(), sign * values, *ends)


class Squared(WeightFunction):
    """`f(a) = a ** 2`, on NumPy arrays too."""

    def __init__(self) -> None:
        super().__init__(torch.square)

    def __call__(self, parameters: Array) -> Array:
        return parameters * parameters

    def slope(self, parameters: Array) -> Array:
        return 2 * parameters

    def invert(self, values: Tensor) -> Tensor:
        return values.sqrt()


def _decay(parameters: Tensor) -> Tensor:
    return (-parameters).exp()


def weight_function(weights: Weights) -> WeightFunction | None:
    """The weight function that a user's `weights` argument names; None for fixed weights."""
    if callable(weights):
        return WeightFunction(weights)
    name = checks.one_of("weights", weights, WEIGHTS)
    return {"squared": Squared(), "exponential": WeightFunction(_decay)}.get(name)
