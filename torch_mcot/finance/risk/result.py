"""What `value_at_risk` and `expected_shortfall` return."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torch_mcot._formats.declared import RISK_OBJECT
from torch_mcot._formats.objects import Versioned
from torch_mcot._support import checks
from torch_mcot._support.precision import built_on_cpu
from torch_mcot._support.streams import as_seed
from torch_mcot.finance.risk import independent
from torch_mcot.finance.risk.laws.portfolio import Group, losses_at
from torch_mcot.finance.risk.plans import CellPlan, open_uniform
from torch_mcot.marginals import Marginal


@dataclass(frozen=True, eq=False)
class TailCoupling:
    """A coupling that follows a plan in one tail of all laws, and is comonotone elsewhere.

    Attributes:
        slots: For each group of the plan, its positions in `laws`.
        plan: None if it is comonotone in the tail too.
        sign: 1 for the upper tail, and -1 for the lower.
        mass: The tail's probability, which may be 1.
    """

    laws: Sequence[Marginal]
    slots: Sequence[list[int]]
    plan: CellPlan | None
    sign: int
    mass: float

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Independent scenarios `(count, M)`."""
        common = open_uniform(count, random)
        masses = np.repeat(common[:, None], len(self.laws), axis=1)
        if self.plan is not None:
            inside = np.flatnonzero(common < self.mass)
            for slots, drawn in zip(self.slots, self.plan.draw(len(inside), random), strict=True):
                masses[inside[:, None], slots] = self.mass * drawn.clip(max=1 - 2.0**-53)
        columns = zip(self.laws, np.ascontiguousarray(masses.T), strict=True)
        return np.stack([losses_at(law, self.sign, own) for law, own in columns], axis=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskEnd(Versioned):
    """The lowest or the highest risk over all couplings, which lies from `lower` to `upper`.

    Attributes:
        attained: The side, "lower" or "upper", that the coupling of `draw` reaches at least. No
            coupling at all goes beyond the other side, which is proved by duality.
        status: "converged" if the width is within the tolerance. Otherwise "time limit", "work
            limit", "callback", "interrupted" or, if no method could narrow it, "stalled".
    """

    lower: float
    upper: float
    attained: Literal["lower", "upper"]
    status: str
    _coupling: TailCoupling = field(repr=False)

    lower_is_proved = upper_is_proved = True  # Unlike a `bracket`, neither rests on sampling.

    _format = RISK_OBJECT

    @property
    def converged(self) -> bool:
        """Whether the width is within the tolerance."""
        return self.status == "converged"

    @built_on_cpu
    def draw(self, count: int, seed: int | None = 0) -> Tensor:
        """Independent scenarios `(count, M)` of the coupling that attains this end.

        Each column follows its whole law, and not only the tail. A `seed` of None draws one from
        PyTorch's global generator.
        """
        count = checks.whole_number("count", count)
        return torch.from_numpy(self._coupling.draw(count, np.random.default_rng(as_seed(seed))))


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskRange(Versioned):
    """The range of a risk measure of a sum of losses, whose dependence is unknown.

    Attributes:
        measure: "value at risk" or "expected shortfall".
        comonotone: Its value if all losses rise together: the sum of their own risks.
    """

    measure: str
    level: float
    lowest: RiskEnd
    highest: RiskEnd
    comonotone: float
    seconds: float
    _groups: Sequence[Group] = field(repr=False)
    _seed: int = field(repr=False)

    _format = RISK_OBJECT

    @property
    def converged(self) -> bool:
        """Whether both ends are within the tolerance."""
        return self.lowest.converged and self.highest.converged

    @property
    def independent(self) -> float:
        """An estimate for independent losses. It is sampled at first use, in about a second."""
        return self._independent[0]

    @property
    def independent_error(self) -> float:
        """The standard error of `independent`."""
        return self._independent[1]

    @functools.cached_property
    def _independent(self) -> tuple[float, float]:
        is_shortfall = self.measure == "expected shortfall"
        if math.isinf(self.comonotone) or sum(group.count for group in self._groups) == 1:
            return self.comonotone, 0.0
        value, error = independent.estimate(self._groups, self.level, is_shortfall, self._seed)
        return min(max(value, self.lowest.lower), self.highest.upper), error

    def summary(self) -> dict[str, Any]:
        """All single numbers and words. Those of the ends have names like "highest_upper"."""
        names = "measure level comonotone independent independent_error converged seconds"
        found = {name: getattr(self, name) for name in names.split()}
        for prefix, end in ("lowest", self.lowest), ("highest", self.highest):
            for name in "lower", "upper", "attained", "status":
                found[f"{prefix}_{name}"] = getattr(end, name)
        return found
