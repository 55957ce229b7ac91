"""The transport problem that a bracket is about: the laws, and the cost to minimise."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support.autodiff import call_like, checked_output
from torch_mcot._support.streams import generator_for
from torch_mcot.costs import Cost
from torch_mcot.costs.custom import Custom, as_cost
from torch_mcot.costs.kinks import kink_scales
from torch_mcot.costs.negation import negated, without_sign
from torch_mcot.marginals import Marginal, Samples
from torch_mcot.marginals.inputs import as_laws, distinct_laws
from torch_mcot.problems import extremes

_NUM_PROBES = 128  # Independent draws, on which the cost is tried before any work is done.
_NUM_COMPARED = 4096  # Draws on which two laws must agree to be one. More tell rarer modes apart.
# Of a law's scale. Central differences then err by about 1e-10, from rounding and curvature alike.
_DIFFERENCE_STEP = 1e-5
_SAME_COST = 1e-9  # Relative. It allows for another order of summation.


@dataclass(frozen=True, eq=False)
class Transport:
    """Minimise the mean of `cost` over all couplings of `laws`.

    Attributes:
        laws: One for each slot. Slots with equal laws hold the same object.
        maximize: Whether `cost` is minus the user's.
        is_pooled: Whether there is one law, and the cost ignores the order of the points.
        probes: Independent draws `(P, M, d)` on `device`, where the cost is evaluated.
    """

    laws: tuple[Marginal, ...]
    cost: Cost
    maximize: bool
    is_pooled: bool
    probes: Tensor

    @classmethod
    def of(cls, marginals: Any, function: Any, maximize: bool, device: torch.device) -> "Transport":
        """From a user's arguments. It raises if they are unfit."""
        laws = _merged(_checked_laws(marginals))
        generator = generator_for(0)
        probes = torch.stack([law.sample(_NUM_PROBES, generator) for law in laws], 1).to(device)
        center, scale = frame_of(laws)
        cost = _differentiable(function, probes, scale)
        is_pooled = len({*map(id, laws)}) == 1 and _is_symmetric(
            cost, probes, extremes.far_probes(center, scale).to(device)
        )
        return cls(laws, negated(cost) if maximize else cost, maximize, is_pooled, probes)

    @property
    def num_slots(self) -> int:
        """M."""
        return len(self.laws)

    @property
    def dim(self) -> int:
        """The dimension d of a point."""
        return self.laws[0].dim

    @property
    def device(self) -> torch.device:
        """Where the cost is evaluated."""
        return self.probes.device

    @property
    def distinct_laws(self) -> list[Marginal]:
        """Each of `laws` once."""
        return distinct_laws(self.laws)

    def costs(self, positions: Tensor) -> Tensor:
        """The costs `(K,)` of configurations of the laws' points. NaN and `-inf` raise."""
        values = self.cost(positions)
        if len(faults := (~(values > -torch.inf)).nonzero()):
            index = int(faults[0])
            value = float(-values[index] if self.maximize else values[index])
            raise ValueError(
                f"The cost is {value} at the points {positions[index].tolist()}. It must be a "
                f"number, or {'-inf' if self.maximize else '+inf'} for points that may not meet."
            )
        return values

    def is_smooth(self) -> bool:
        """Whether autograd or a kernel differentiates the cost, and it has no known kinks."""
        cost = cast(Cost, without_sign(self.cost)[0])
        if isinstance(cost, _Differenced):
            return False
        return not (cost.needs_autograd() and kink_scales(cost, self.probes))

    def spread(self) -> float:
        """How much the cost typically varies among independent draws: the interquartile range."""
        values = self.costs(self.probes)
        values = values[values.isfinite()]
        return float(values.quantile(0.75) - values.quantile(0.25)) if len(values) else 0.0


def frame_of(laws: tuple[Marginal, ...]) -> tuple[Tensor, Tensor]:
    """The center and the scale `(M, d)` of each slot's law."""
    frames = {id(law): law.center_and_scale() for law in distinct_laws(laws)}
    centers, scales = zip(*(frames[id(law)] for law in laws), strict=True)
    return torch.stack(centers), torch.stack(scales)


def _checked_laws(marginals: Any) -> tuple[Marginal, ...]:
    if getattr(marginals, "ndim", 3) < 3 and not hasattr(marginals, "columns"):
        raise ValueError(
            f"marginals is one array of shape {tuple(marginals.shape)}. Give a list with a law "
            "for each slot, such as [points] * 3."
        )
    if isinstance(marginals, Marginal):
        raise TypeError("marginals must be a list with a law for each slot, such as [law] * 3.")
    laws = as_laws(marginals)
    if len(laws) < 2:
        raise ValueError(f"There must be at least 2 marginals, not {len(laws)}.")
    return laws


def _merged(laws: tuple[Marginal, ...]) -> tuple[Marginal, ...]:
    """`laws`, with the first of several equal ones in the place of the others."""
    by_content: dict[tuple[Any, ...], Marginal] = {}
    by_identity: dict[int, Marginal] = {}
    for law in laws:
        if id(law) in by_identity:
            continue
        if isinstance(law, Samples):
            parts = [law.points, law.weights]
        else:
            parts = [law.sample(_NUM_COMPARED, generator_for(0)), *law.mean_and_std()]
        content = type(law), *(part.numpy().tobytes() for part in parts)
        by_identity[id(law)] = by_content.setdefault(content, law)
    return tuple(by_identity[id(law)] for law in laws)


class _Differenced(Cost):
    """A `function` that autograd cannot follow, such as one that returns a NumPy array.

    Its gradients are central differences, over the `steps (M, d)`.
    """

    def __init__(self, function: Callable[[Tensor], Any], steps: Tensor) -> None:
        super().__init__()
        self.function = function
        self._steps = steps

    def evaluate(self, positions: Tensor) -> Tensor:
        output = call_like(self.function, positions.detach())
        if isinstance(output, np.ndarray):
            output = torch.from_numpy(output.astype(float))
        if isinstance(output, Tensor):
            output = output.detach().to(positions)
        return checked_output("the cost function", output, positions, positions.shape[:1])

    def values_and_gradients(self, positions: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
        gradients = torch.empty_like(positions)
        for slot, axis in np.ndindex(*positions.shape[1:]):
            shift = torch.zeros_like(positions[0])
            shift[slot, axis] = step = self._steps[slot, axis]
            rises = self(positions + shift) - self(positions - shift)
            gradients[:, slot, axis] = factors * rises / (2 * float(step))
        return self(positions), gradients


def _differentiable(function: Any, probes: Tensor, scale: Tensor) -> Cost:
    """A user's cost as a `Cost` that has gradients, if need be by differences."""
    cost = as_cost(function)
    if not cost.needs_autograd():
        return cost
    with contextlib.suppress(RuntimeError, TypeError), torch.inference_mode(False):
        with torch.enable_grad():
            leaf = probes.clone().requires_grad_()
            torch.autograd.grad(cost(leaf).sum(), leaf)
        return cost
    return _Differenced(cost.function if type(cost) is Custom else cost, _DIFFERENCE_STEP * scale)


def _is_symmetric(cost: Cost, probes: Tensor, far_probes: Tensor) -> bool:
    """Whether a shift and a swap of the points, which generate all orders, leave `cost` alone.

    A payoff that is zero on most draws shows itself only on the `far_probes`.
    """
    for positions in probes, far_probes:
        swapped = torch.cat([positions[:, :2].flip(1), positions[:, 2:]], dim=1)
        orders = torch.cat([positions, positions.roll(1, 1), swapped])
        if positions is probes:
            values = cost(orders).view(3, -1)
        else:
            values = extremes.evaluate_anywhere(lambda x: (cost(x), x), orders)[0].view(3, -1)
        typical = float(values.abs().nan_to_num(0, 0).median())
        if not values.isclose(values[0], _SAME_COST, _SAME_COST * typical, equal_nan=True).all():
            return False
    return True
