"""The best plan so far, and what is known of its distance from the optimum."""

import math
from collections.abc import Callable

import numpy as np

from torch_mcot.couplings.plans import SparsePlan
from torch_mcot.couplings.pricing.base import Pricer
from torch_mcot.running import budget

_PRECISION = 1e-9  # Of a certificate, relative to the cost. HiGHS resolves no more in a few solves.
_EPS = float(np.finfo(float).eps)


class Incumbent:
    """The best feasible `plan`, its cost `value`, and a `lower` bound on the optimum.

    Any potentials give a lower bound: their mean, plus the least reduced cost of all tuples. If
    only some tuples were priced, the same sum is an estimate. Costs and potentials here leave out
    the pricer's separable part.

    Args:
        tolerance: The proved gap, relative to the cost, that is good enough.
        on_step: Told of this object and the stage's name, at each `report`.
        mend: Removes rounding errors from a plan's marginals, given the `magnitude` of its cost.

    Attributes:
        potentials: Those of `lower`, shifted so that the least reduced cost found is zero.
        latest_potentials: The last that were priced, which are the better ones to go on from.
        is_bound: Whether `lower` is proved.
        magnitude: The mean absolute cost of the plan's tuples.
    """

    def __init__(
        self,
        pricer: Pricer,
        plan: SparsePlan,
        tolerance: float = 0.0,
        on_step: Callable[["Incumbent", str], None] | None = None,
        mend: Callable[[SparsePlan, float], SparsePlan] | None = None,
    ) -> None:
        self.clouds = pricer.clouds
        self.tolerance = tolerance
        self._on_step = on_step
        self._mend = mend
        self._begin(pricer, plan)

    def _begin(self, pricer: Pricer, plan: SparsePlan) -> None:
        plan, values = self._priced(plan, pricer)
        self.pricer = pricer
        self._keep(plan, values)
        self.potentials = self.latest_potentials = np.zeros(self.clouds.num_rows)
        self.lower = -math.inf
        self.is_bound = self.is_certified = False

    def use(self, pricer: Pricer) -> None:
        """Go on with another pricer of the same cost, and with no bound."""
        if pricer is not self.pricer:
            pricer.outliers = self.pricer.outliers
            self._begin(pricer, self.plan)

    def _priced(self, plan: SparsePlan, pricer: Pricer) -> tuple[SparsePlan, np.ndarray]:
        """`plan` once it is mended, and the costs of its tuples."""
        values = pricer.values(plan.tuples)
        mended = self._mend(plan, float(plan.masses @ abs(values))) if self._mend else plan
        return mended, values if mended.tuples is plan.tuples else pricer.values(mended.tuples)

    def _keep(self, plan: SparsePlan, values: np.ndarray) -> None:
        self.plan = plan
        self.value = float(plan.masses @ values)
        self.magnitude = float(plan.masses @ abs(values))

    def offer(self, plan: SparsePlan) -> float:
        """Keep the feasible `plan` if it is the best. Returns its cost."""
        plan, values = self._priced(plan, self.pricer)
        value = float(plan.masses @ values)
        # Among equals the later one wins: it is a vertex of the programme, and so sparse.
        if value <= self.value + 4 * _EPS * self.magnitude:
            self._keep(plan, values)
            self._certify()
        return value

    def offer_potentials(
        self, potentials: np.ndarray, least_reduced_cost: float, is_proved: bool
    ) -> None:
        """Note the least reduced cost under `potentials`: of all tuples, or only of those found."""
        masses, least = self.clouds.masses, least_reduced_cost
        rounding = 2 * _EPS * (float(masses @ abs(potentials)) + abs(least))
        lower = float(masses @ potentials) + least - rounding
        self.latest_potentials = potentials
        if not self.is_bound or (is_proved and lower > self.lower):
            self.potentials = potentials + least / self.clouds.num_slots
            self.lower, self.is_bound = lower, is_proved
            self._certify()

    def _certify(self) -> None:
        self.is_certified = False
        if not self.is_bound:
            return
        resolution = self.resolution(self.potentials)
        if self.lower - self.value > resolution + _PRECISION * self.magnitude:
            self.lower, self.is_bound = -math.inf, False  # Rounding has spoilt it.
        else:
            self.is_certified = self.gap <= resolution

    def resolution(self, potentials: np.ndarray) -> float:
        """The difference of mean costs that counts as none, with the rounding of `potentials`.

        Every term is weighed by mass, so that a rare huge cost cannot make it coarse.
        """
        spread = self.pricer.bulk_spread
        size = self.magnitude + min(float(self.clouds.masses @ abs(potentials)), 1e3 * spread)
        rounding = 8 * _EPS * self.clouds.num_slots * max(size, 1e-6 * spread)
        return _PRECISION * min(self.magnitude, self.pricer.spread) + rounding

    @property
    def gap(self) -> float:
        """From `lower` up to the plan's cost."""
        return max(self.value - self.lower, 0.0)

    @property
    def is_done(self) -> bool:
        """Whether the plan is proved to be as good as the user asks."""
        is_near = self.is_bound and self.gap < self.tolerance * abs(self.cost)
        return self.is_certified or is_near

    @property
    def cost(self) -> float:
        """The plan's, with the separable part."""
        return self.value + float(self.clouds.masses @ self.pricer.separable)

    def report(self, stage: str) -> None:
        """Count one step of `stage`, for the history, the callbacks and the checkpoint.

        Raises:
            BudgetSpent: The time is up, a signal has come, or a callback has asked to stop.
        """
        if self._on_step is not None:
            self._on_step(self, stage)
        budget.current().check()
