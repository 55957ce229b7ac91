"""The settings of a coupling."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_mcot._support import checks


@dataclass(frozen=True)
class Options:
    """The arguments of `couple` that do not depend on the clouds."""

    cost: Callable[[Tensor], Any]
    time_limit: float | None
    tolerance: float
    seed: int
    progress: bool

    @classmethod
    def of(cls, cost: Any, time_limit: Any, tolerance: Any, seed: int, progress: bool) -> "Options":
        """From a user's arguments, which are checked."""
        if not callable(cost) or isinstance(cost, type):
            raise TypeError(
                f"cost must be a function or a Cost, such as Barycenter(), not {cost!r}."
            )
        if time_limit is not None and time_limit != math.inf:
            time_limit = checks.non_negative("time_limit", time_limit)
        return cls(cost, time_limit, checks.non_negative("tolerance", tolerance), seed, progress)
