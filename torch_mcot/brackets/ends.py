"""The two ends of a bracket, and the interface of what improves them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_mcot.brackets.potentials import (
    Arrays,
    Potential,
    potentials_from_arrays,
    potentials_to_arrays,
)

ROUNDING = 1e-12
"""Of the cost. Each unproved end allows for it, and ends that cross by less agree."""


@dataclass(frozen=True, eq=False)
class LowerEnd:
    """A `value` below the least mean cost, with all allowances taken off.

    Attributes:
        potentials: One for each slot, or one that all share. Empty while nothing is known.
        mean_error: The means of the potentials add up to between `value` and this much more.
        num_functions: How many test functions they are made of.
    """

    value: float = -math.inf
    is_proved: bool = False
    potentials: tuple[Potential, ...] = ()
    mean_error: float = 0.0
    num_functions: int = 0

    def to_arrays(self) -> dict[str, Any]:
        """What `from_arrays` needs to make it again."""
        numbers = {name: value for name, value in vars(self).items() if name != "potentials"}
        return numbers | potentials_to_arrays(self.potentials)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "LowerEnd":
        """The inverse of `to_arrays`."""
        return cls(
            float(arrays["value"]),
            bool(arrays["is_proved"]),
            potentials_from_arrays(arrays),
            float(arrays["mean_error"]),
            int(arrays["num_functions"]),
        )


def with_total_mean(
    potentials: Sequence[Potential], num_slots: int, now: float, wanted: float
) -> tuple[Potential, ...]:
    """`potentials`, whose means over all slots add up to `now`, shifted to add up to `wanted`."""
    return tuple(potential.shifted((wanted - now) / num_slots) for potential in potentials)


@dataclass(frozen=True, eq=False)
class UpperEnd:
    """A `value` above the least mean cost, with all allowances added, and the plan that gives it.

    Attributes:
        positions: Shape `(K, M, d)`, with `weights (K,)`.
    """

    value: float
    is_proved: bool
    positions: Tensor
    weights: Tensor

    def to_arrays(self) -> dict[str, Any]:
        """What `from_arrays` needs to make it again."""
        plan = {name: getattr(self, name).numpy(force=True) for name in ("positions", "weights")}
        return plan | {"value": self.value, "is_proved": self.is_proved}

    @classmethod
    def from_arrays(cls, arrays: Arrays, device: torch.device) -> "UpperEnd":
        """The inverse of `to_arrays`, with the plan on `device`."""
        plan = (torch.from_numpy(arrays[name]).to(device) for name in ("positions", "weights"))
        return cls(float(arrays["value"]), bool(arrays["is_proved"]), *plan)


class Ends(NamedTuple):
    """A lower and an upper end. A source leaves the one that it does not give as None."""

    lower: LowerEnd | None = None
    upper: UpperEnd | None = None


class Rung(NamedTuple):
    """One step of a `Source`: its `size`, the `value` of its end, and the `allowance` in that."""

    size: float
    value: float
    allowance: float = 0.0


class Source:
    """Gives ever better ends, as its size grows: a number of test functions, or of draws.

    Attributes:
        name: What the history, the log and the checkpoint call it.
        rate: Its error falls like `size ** -rate`.
        most_growth: The largest factor by which its size should grow in one step.
        rungs: The steps so far.
        is_spent: Whether it has no better end to give.
        failure: Why it gave up, in words for the user; empty if it has not.
    """

    name: ClassVar[str]
    rate: float
    most_growth: float

    def __init__(self) -> None:
        self.rungs: list[Rung] = []
        self.is_spent = False
        self.failure = ""

    def work(self, growth: float) -> float:
        """The nanoseconds of a step by the factor `growth`; infinite if it would be too large."""
        raise NotImplementedError

    def step(self, growth: float, lower: LowerEnd, upper: UpperEnd, accuracy: float) -> Ends:
        """Grow by that factor, and add a rung. The first step has a size of its own.

        Args:
            lower: The best end so far, like `upper`.
            accuracy: The width that the bracket should reach.

        Raises:
            BudgetSpent: The time is up, or a signal has come.
        """
        raise NotImplementedError

    def state(self) -> dict[str, Any]:
        """The arrays that it needs to go on, beside `rungs`, `is_spent` and `failure`."""
        return {}

    def load_state(self, arrays: Arrays) -> None:
        """Go on from what `state` gave."""

    def error(self) -> float:
        """How far the last rung's end may be from the true cost. It needs two finite rungs."""
        before, last = self.rungs[-2:]
        # Each value less its allowance is the one whose error falls at the `rate`.
        change = abs(last.value - before.value) - abs(last.allowance - before.allowance)
        growth = max(last.size / before.size, 1.1)
        return max(change, 0.0) / (growth**self.rate - 1) + last.allowance
