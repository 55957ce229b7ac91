"""The best plan so far, and what is known of its distance from the optimum."""

import math

import numpy as np

from torch_mcot.couplings.plans import Plan
from torch_mcot.couplings.pricing.base import Pricer
from torch_mcot.couplings.watch import Watch

_PRECISION = 1e-9
_EPS = float(np.finfo(float).eps)


class Record:
    """Costs and potentials here leave out the pricer's separable part.

    Any potentials give a lower bound: their mean, plus the least reduced cost of all tuples. If
    only some tuples were priced, the same sum is an estimate.

    Attributes:
        potentials: Those of `lower`, shifted so that the least reduced cost found is zero.
        is_bound: Whether `lower` is proved.
    """

    def __init__(self, pricer: Pricer, plan: Plan, tolerance: float, watch: Watch) -> None:
        self.pricer, self.clouds, self.watch = pricer, pricer.clouds, watch
        self.potentials = np.zeros(self.clouds.num_rows)
        self.lower, self.is_bound = -math.inf, False
        self.plan, self.value, self._tolerance = plan, math.inf, tolerance
        self._typical = self._largest = 0.0
        self.offer(plan)

    def offer(self, plan: Plan) -> float:
        """Keep the feasible `plan` if it is the best. Returns its cost."""
        values = self.pricer.values(plan.tuples)
        value = float(plan.masses @ values)
        # Among equals the later one wins: it is a vertex of the programme, and so sparse.
        if value <= self.value + 4 * _EPS * self._typical:
            self.plan, self.value = plan, value
            self._typical = float(plan.masses @ abs(values))
            self._largest = float(abs(values).max())
        return value

    def judge(self, potentials: np.ndarray, least: float, is_bound: bool) -> None:
        """Note the `least` reduced cost under `potentials`: a bound, or the least found."""
        lower = float(self.clouds.masses @ potentials) + least
        if not self.is_bound or (is_bound and lower > self.lower):
            self.potentials = potentials + least / self.clouds.num_slots
            self.lower, self.is_bound = lower, is_bound

    def resolution(self, potentials: np.ndarray) -> float:
        """The difference of costs that counts as none, with the rounding of `potentials`."""
        spread = self.pricer.spread
        size = self._largest + min(float(abs(potentials).max()), 1e3 * spread)
        rounding = 8 * _EPS * self.clouds.num_slots * max(size, 1e-6 * spread)
        return _PRECISION * min(self._typical, spread) + rounding

    @property
    def gap(self) -> float:
        """From `lower` up to the plan's cost."""
        return max(self.value - self.lower, 0.0)

    @property
    def is_certified(self) -> bool:
        """Whether the plan is proved optimal."""
        return self.is_bound and self.gap <= self.resolution(self.potentials)

    @property
    def is_done(self) -> bool:
        """Whether the plan is proved to be as good as the user asks."""
        return self.is_certified or (self.is_bound and self.gap <= self._tolerance * abs(self.cost))

    @property
    def cost(self) -> float:
        """The plan's, with the separable part."""
        return self.value + float(self.clouds.masses @ self.pricer.separable)

    def tell(self, stage: str) -> None:
        """Show the progress, and stop if the time is up."""
        gap = (
            f", gap {'<=' if self.is_bound else '~'} {self.gap:.1e}" if self.gap < math.inf else ""
        )
        self.watch.tell(f"{stage}: cost {self.cost:.10g}{gap}")
