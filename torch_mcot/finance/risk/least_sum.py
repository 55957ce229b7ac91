"""The largest value that the least sum of several tails can have, over their couplings.

For the upper tails beyond a level this is the highest value at risk. For the negated lower tails it
is minus the lowest.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from torch_mcot.finance.risk.laws.polyline import EPS
from torch_mcot.finance.risk.laws.portfolio import Tail, lattice_step
from torch_mcot.finance.risk.plans import CellPlan, Maximum
from torch_mcot.finance.risk.programmes import least_sum
from torch_mcot.finance.risk.search import Evaluation, Search
from torch_mcot.finance.risk.share_bounds import ConvolutionBound, ShareBound


class LeastSumSearch(Search):
    """A plan is worth the least sum of the lower edges of the cells in any of its rows."""

    def __init__(self, tails: Sequence[Tail], known: Maximum, seed: int) -> None:
        super().__init__(tails, known, seed)
        self._floors = np.array([tail.law.lower.lasts[-1] for tail in tails])
        self._least = math.fsum(self._floors * self.counts)
        self._step = lattice_step(tails)
        known.offer_plan(self._least - self._rounding(self._least), None)
        if sum(self.counts) == 1:
            known.offer_bound(tails[0].law.upper.lasts[-1])

    def _rounding(self, total: float) -> float:
        """A bound on the rounding error of a sum that comes to `total`."""
        is_whole = self._step and not self._step % 1 and not (self._floors % 1).any()
        magnitude = np.abs(self._floors) @ self.counts + abs(total - self._least)
        if is_whole and magnitude < 2**53:
            return 0.0
        return EPS * (sum(self.counts) - 1) * float(magnitude)

    def _ceilings(self) -> list[float]:
        """For each group, a value with which any row reaches the bound. More is of no use."""
        return list(self._floors + (self.known.bound - self._least))

    def offer_bound(self, value: float) -> None:
        if self._step and math.isfinite(value):  # No sum lies between the points of the lattice.
            steps = (value + self._rounding(value) - self._least) / self._step
            value = self._least + self._step * math.floor(steps * (1 + 1e-12))
        self.known.offer_bound(value + self._rounding(value))

    def evaluate(self, plan: CellPlan) -> Evaluation:
        sums = plan.row_sums(self._lows(plan.edges))
        least = float(sums.min())
        return Evaluation(least - self._rounding(least), -sums)

    def headroom(self, evaluation: Evaluation, rows: np.ndarray) -> float:
        return float(-np.delete(evaluation.priorities, rows).max()) - evaluation.value

    def _lows(self, edges: list[np.ndarray]) -> list[np.ndarray]:
        pairs = zip(self.tails, edges, strict=True)
        return [tail.law.lower.at(own[1:], "left") for tail, own in pairs]

    def solve_pair(self) -> None:
        first, second = self.tails[0].law, self.tails[-1].law
        edges = np.union1d(first.lower.knots, 1 - second.lower.knots)
        least = []
        for one, other in (first.lower, second.lower), (first.upper, second.upper):
            opposite = np.array(other.on_cells(1 - edges))
            least.append(float((np.array(one.on_cells(edges)) + opposite).min()))
        self.known.offer_plan(least[0] - self._rounding(least[0]), CellPlan.opposed(self.counts))
        self.offer_bound(least[1])

    def share_bounds(self) -> list[ShareBound]:
        return [ConvolutionBound([tail.law for tail in self.tails], self.counts)]

    def cell_values(self, edges: list[np.ndarray]) -> tuple[list[np.ndarray], float]:
        # Without the ceilings, huge values would take the digits of the running sums.
        pairs = zip(self._lows(edges), self._ceilings(), strict=True)
        values = [np.minimum(lows, ceiling) for lows, ceiling in pairs]
        tops = np.minimum([tail.law.upper.firsts[0] for tail in self.tails], self._ceilings())
        return values, float((tops - self._floors).sum()) * self.counts[0] / len(values[0])

    def score(self, sums: np.ndarray, weight: float) -> float:
        return float(sums.min())

    def is_enough(self, score: float, plan: CellPlan) -> bool:
        return self.known.bound - score <= 0.99 * self.known.allowed_gap

    def programme_rounds(self) -> Iterator[tuple[float, float]]:
        return least_sum.rounds(
            self.tails, self._ceilings(), self.known, self.offer_plan, self.seed
        )
