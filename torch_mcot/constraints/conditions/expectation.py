"""Equalities and bounds on the mean of a user's function of a whole configuration."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support.autodiff import call_like, checked_output
from torch_mcot._support.dispatch import chunks
from torch_mcot._support.errors import InfeasibleError
from torch_mcot.bases.base import Basis
from torch_mcot.constraints.conditions.joint import Condition, JointBlock
from torch_mcot.constraints.conditions.known_slots import KnownPoints, known_points
from torch_mcot.marginals import Marginal

_EPS = torch.finfo(torch.float64).eps
# Errors count against the function's size, but at most against this many times its variation. More
# would pass contradictions far from zero; less would refuse targets that were typed to 7 digits.
_SIZE_PER_VARIATION = 100
_FINEST_RESOLUTION = 1e-8  # A millionth of it is about the rounding of a mean.
_MOST_SIZE_PER_VARIATION = 2e10  # Beyond it, rounding moves the mean by 0.1% of the variation.
_NUM_SLOPE_PROBES = 1024


class Expectation(Condition):
    """The mean of `function` over the plan `equals` a value, or lies within bounds.

    Args:
        function: A function or module from configurations `(K, M, d)` to `(K,)`, or to `(K, R)` for
            R conditions. Each row must come from its own configuration. `solve` needs its gradient,
            and `couple` does not.
        equals: A number, or one for each condition `(R,)`.
        at_most: Likewise, as is `at_least`. Both may be given, and an infinite bound is none.
        name: What messages call it.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        equals: Any = None,
        at_most: Any = None,
        *,
        at_least: Any = None,
        name: str | None = None,
    ) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"function must be callable, not {type(function).__name__}.")
        if (equals is None) == (at_most is None and at_least is None):
            raise ValueError("An Expectation takes either equals, or at_most and at_least.")
        self.function = function
        self.name = name
        if equals is not None:
            self._low = self._high = _limit("equals", equals, np.nan)
        else:
            self._low = _limit("at_least", at_least, -np.inf)
            self._high = _limit("at_most", at_most, np.inf)

    def limits(self, name: str, count: int) -> tuple[Tensor, Tensor]:
        """The least and the largest mean `(count,)` of a function that gives `count` values.

        Raises:
            ValueError: The targets are of another number, or contradict each other.
        """
        for limit in self._low, self._high:
            if limit.shape not in ((1,), (count,)):
                raise ValueError(
                    f"The function of {name} gives {count} value(s) for each configuration, but "
                    f"its target has {len(limit)}."
                )
        low, high = self._low.expand(count), self._high.expand(count)
        if (low > high).any():
            row = int((low - high).argmax())
            raise InfeasibleError(
                f"{name} asks for at least {low[row]:g} and at most {high[row]:g}."
            )
        return low, high

    def blocks(self, name: str, marginals: Sequence[Marginal], probes: Tensor) -> list[JointBlock]:
        known = known_points(marginals)
        function = _AtKnownPoints(self.function, known) if known else self.function
        basis = _OfConfiguration(function, name, probes)
        count = basis.num_functions
        points = probes.flatten(1)
        values = basis.values(points)
        if not values.isfinite().all():
            raise ValueError(f"The function of {name} is NaN or infinite on the marginals.")
        low, high = self.limits(name, count)
        size = values.square().mean(0).sqrt()
        variation = _finest_variation(values, size, _bending(basis, name, points, values))
        distances = torch.minimum((low - values.mean(0)).abs(), (high - values.mean(0)).abs())
        may_bind = distances < 30 * values.std(0)
        if (lost := may_bind & (size > _MOST_SIZE_PER_VARIATION * variation)).any():
            row = int(lost.nonzero()[0])
            raise ValueError(
                f"The function of {name} is about {size[row]:.2g}, and rounding hides the changes "
                f"of about {variation[row]:.2g} that the constraint is about. Center it: subtract "
                "the laws' means from the points inside the function, and adjust the target."
            )
        resolution = (_SIZE_PER_VARIATION * variation / size).nan_to_num(1)
        blocks = []
        # A negative unit turns "at most" into "at least".
        kinds = [("", low == high, high, 1), (" <=", low < high, high, 1)]
        for suffix, chosen, target, sign in (*kinds, (" >=", low < high, low, -1)):
            picks = (chosen & target.isfinite()).nonzero()[:, 0]
            scale = size[picks].maximum(target[picks].abs())
            parts = picks, target[picks], sign * scale.masked_fill(scale == 0, 1), name + suffix
            if len(picks) or not suffix:
                blocks.append(JointBlock(basis, *parts, is_inequality=bool(suffix)))
                blocks[-1].resolution = resolution.clamp(_FINEST_RESOLUTION, 1)
        return blocks


def _limit(name: str, value: Any, none: float) -> Tensor:
    """A user's bound as a vector. Of the values that are not finite, only `none` is allowed."""
    try:
        given = value.detach().cpu().double() if isinstance(value, Tensor) else value
        array = np.atleast_1d(np.array(none if value is None else np.asarray(given), dtype=float))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or a vector, not {value!r}.") from None
    if array.ndim != 1 or not len(array):
        raise ValueError(f"{name} must be a number or have shape (R,), not {array.shape}.")
    if (wrong := ~np.isfinite(array) & (array != none)).any():
        raise ValueError(f"{name} cannot be {array[wrong][0]}.")
    return torch.from_numpy(array)


class _AtKnownPoints(torch.nn.Module):
    """A user's `function`, of configurations that have been given their `known` points."""

    def __init__(self, function: Callable[[Tensor], Tensor], known: KnownPoints) -> None:
        super().__init__()
        self.function = function
        self.known = known

    def forward(self, positions: Tensor) -> Tensor:
        return call_like(self.function, self.known(positions))


class _OfConfiguration(Basis):
    """A user's function, as a basis on flat configurations."""

    def __init__(self, function: Callable[[Tensor], Tensor], name: str, probes: Tensor) -> None:
        few = probes[: 2 + sum(probes.shape[1:])]  # No other axis has this length.
        try:
            with torch.no_grad():
                output = call_like(function, few)
        except (IndexError, RuntimeError) as error:
            raise ValueError(
                f"The function of {name} fails on configurations of shape (K, M, d) = "
                f"{tuple(few.shape)}: {error}"
            ) from error
        self._tail = tuple(getattr(output, "shape", ()))[1:2]
        self._shape = tuple(few.shape[1:])
        self._name = f"the function of {name}"
        checked_output(self._name, output, few, (len(few), *self._tail))
        super().__init__(few[0].numel(), output[0].numel())
        self.function = function

    def forward(self, points: Tensor) -> Tensor:
        positions = points.reshape(-1, *self._shape)
        values = call_like(self.function, positions)
        values = checked_output(self._name, values, positions, (len(positions), *self._tail))
        return values.reshape(*points.shape[:-1], self.num_functions)


def _bending(basis: Basis, name: str, points: Tensor, values: Tensor) -> Tensor:
    """How far `(R,)` each function departs from a linear one over the `points`.

    It comes from the gradients, which keep their digits where the values have lost them.

    Raises:
        ValueError: A function has no usable gradient.
    """
    points, values = points[:_NUM_SLOPE_PROBES], values[:_NUM_SLOPE_PROBES]
    lowest = points.new_full((basis.num_functions, basis.dim), torch.inf)
    highest = -lowest
    for rows in chunks(len(points), basis.dim * basis.num_functions):
        slopes = basis.jacobian(points[rows], torch.ones_like(points[rows]))
        lowest = lowest.minimum(slopes.amin(2))
        highest = highest.maximum(slopes.amax(2))
    steepest = torch.maximum(lowest.abs(), highest.abs()).amax(1)
    if not steepest.isfinite().all():
        raise ValueError(f"The gradient of {name} is NaN or infinite on the marginals.")
    varies = values.amax(0) - values.amin(0) > 1e-9 * values.abs().amax(0)
    if ((steepest == 0) & varies).any():
        raise ValueError(
            f"The function of {name} varies but has no gradient. Write it with differentiable "
            "PyTorch operations, such as a steep sigmoid for an indicator."
        )
    # The range of so many draws is about six standard deviations.
    return ((highest - lowest) * points.std(0)).norm(dim=1) / 6


def _finest_variation(values: Tensor, size: Tensor, bending: Tensor) -> Tensor:
    """The least change `(R,)` of each function that matters; its `size` if it is constant.

    The marginals fix the mean of a linear function. Far from zero, a product of coordinates is
    nearly linear, and a coupling can change only the small rest.
    """
    deviation = values.std(0)
    rest = bending.maximum(deviation**2 / size).minimum(deviation)
    variation = torch.where(bending > 1e3 * _EPS * deviation, rest, deviation)
    return torch.where(deviation > 64 * _EPS * size, variation, size)
