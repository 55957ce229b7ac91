"""The order of the stages that narrow one end of a range, whatever the risk measure."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torch_mcot.finance.risk import rearrangement, share_search
from torch_mcot.finance.risk.laws.portfolio import Tail, common_denominator
from torch_mcot.finance.risk.plans import CellPlan, Maximum
from torch_mcot.finance.risk.share_bounds import ShareBound
from torch_mcot.running import budget, work

_FIRST_ROWS = 256
_MOST_GROWTH = 16  # Of the rows from one rearrangement to the next. More may overshoot the need.
_MOST_CELLS = 2**24  # In a rearrangement. Each takes about 70 bytes.
_MOST_CELLS_WITH_TIME_LIMIT = 2**25
_MOST_CELLS_TO_SHARPEN = 2**20  # About a second. More sharpen ends that are nearer to zero.
_ROWS_BEFORE_OTHER_STAGES = 2**13  # Up to here, a rearrangement is the quickest stage to try.
_PATIENCE = 3  # Sweeps in a row that may gain next to nothing. More seldom find anything.
_PARTS = 4  # Into which a refinement splits a row. More reach a far level sooner, and coarsely.
_LEAST_GAIN = 0.05  # Of the gap. If a refinement gains less, more rows are the better use of time.
_LEAST_CELL = 1e-15  # Of probability. Narrower cells cannot be told apart near 1.

Stages = Generator[str, None, None]
"""Does one step at a time, and yields the name of its stage."""


class Evaluation(NamedTuple):
    """The `value` that a plan is sure to reach, and its rows' `priorities` for being split."""

    value: float
    priorities: np.ndarray


class Search(ABC):
    """Narrows what is `known` of a maximum: plans raise one side, and duality lowers the other.

    Attributes:
        tails: What is coupled, for each group.
        counts: The number of slots in each group.
        coarsest_row: Rows that are more likely are split even if that gains nothing at first.
        has_hit_limit: Whether some stage was cut short by a limit on its work.
    """

    coarsest_row = 1.0

    def __init__(self, tails: Sequence[Tail], known: Maximum, seed: int) -> None:
        self.tails = tails
        self.known = known
        self.counts = [tail.count for tail in tails]
        self.seed = seed
        self.has_hit_limit = False
        self._latest_rows = _FIRST_ROWS

    @abstractmethod
    def solve_pair(self) -> None:
        """Offer the countermonotone coupling, which is best for two slots, and its bound."""

    @abstractmethod
    def share_bounds(self) -> list[ShareBound]:
        """The bounds whose shares are to be searched."""

    @abstractmethod
    def cell_values(self, edges: list[np.ndarray]) -> tuple[list[np.ndarray], float]:
        """The values to rearrange, and about how much a plan loses by the width of these cells."""

    @abstractmethod
    def score(self, sums: np.ndarray, weight: float) -> float:
        """About what some rows are worth, from their `sums` and the `weight` of each."""

    @abstractmethod
    def is_enough(self, score: float, plan: CellPlan) -> bool:
        """Whether a `plan` whose last rows have this `score` will close the bracket."""

    @abstractmethod
    def evaluate(self, plan: CellPlan) -> Evaluation:
        """What `plan` is sure to reach, and which of its rows hold that back."""

    @abstractmethod
    def headroom(self, evaluation: Evaluation, rows: np.ndarray) -> float:
        """The most that a plan can gain if only its most urgent `rows` change."""

    @abstractmethod
    def programme_rounds(self) -> Iterator[tuple[float, float]]:
        """A linear programme, which offers plans, and yields bounds with its work so far."""

    def explicit_plans(self) -> Iterator[CellPlan]:
        """Plans that need no search, and are best for some laws on which rearrangement is slow."""
        yield from ()

    def offer_plan(self, plan: CellPlan) -> Evaluation:
        """Pass `plan` on to `known`."""
        evaluation = self.evaluate(plan)
        self.known.offer_plan(evaluation.value, plan)
        return evaluation

    def offer_bound(self, value: float) -> None:
        """Pass a proved bound on to `known`."""
        self.known.offer_bound(value)

    def start(self) -> None:
        """Find a first bracket, quickly, and whatever the budget."""
        if self.known.is_closed:
            return
        if sum(self.counts) == 2:
            self.solve_pair()
            return
        for bound in self.share_bounds():
            self.offer_bound(share_search.equal_shares(bound).proved(bound))

    def run(self) -> Stages:
        """Take steps until the bracket is closed, or nothing more can be gained."""
        known = self.known
        if sum(self.counts) <= 2:
            return
        yield from self._until_closed(self._stages())
        # Where gains offset losses, an end can be far smaller than the spread of the laws.
        if known.is_closed and not known.attained <= 0 <= known.bound:
            known.is_sharpening = True
            yield from self._until_closed(self._sharpening_stages())

    def _until_closed(self, stages: Stages) -> Stages:
        while not self.known.is_closed and (stage := next(stages, None)):
            yield stage

    def _sharpening_stages(self) -> Stages:
        """Only the quick stages, for a bracket that is within the tolerance already."""
        for bound in self.share_bounds():
            yield next(self._share_searches(bound, self.known.allowed_gap))
        possible_gain = self.known.gap
        while num_rows := self._more_rows(self._latest_rows, possible_gain):
            possible_gain = yield from self._rearranged(num_rows)

    def _stages(self) -> Stages:
        known = self.known
        precision = known.tolerance * max(abs(known.bound), known.spread)
        precision = precision if math.isfinite(precision) else known.tolerance * known.spread
        searches = [self._share_searches(bound, precision) for bound in self.share_bounds()]
        for search in searches:
            yield next(search)
        has_searched = has_programmed = False
        num_rows: int | None = _FIRST_ROWS
        while num_rows is not None:
            before = known.attained
            slicing_error = yield from self._rearranged(num_rows)
            # That is a mean over the rows. Where a few rows decide, the last gain says more.
            gain = known.attained - before if num_rows > _FIRST_ROWS else math.inf
            possible_gain = max(slicing_error, gain)
            more_rows = self._more_rows(num_rows, possible_gain)
            is_slow = more_rows is None or more_rows > _ROWS_BEFORE_OTHER_STAGES
            # Other starts for the shares are in vain while the slices explain the gap.
            if not has_searched and (is_slow or known.gap > slicing_error):
                has_searched = True
                for plan in self.explicit_plans():
                    self.offer_plan(plan)
                    yield "construction"
                yield from itertools.chain(*searches)
            if not has_programmed and (more_rows is None or num_rows > _ROWS_BEFORE_OTHER_STAGES):
                has_programmed = True
                yield from self._programmed()
            num_rows = self._more_rows(num_rows, possible_gain)

    def _share_searches(self, bound: ShareBound, precision: float) -> Stages:
        for shares in share_search.searches(bound, precision):
            self.offer_bound(shares.proved(bound))
            yield "bound"

    def _more_rows(self, num_rows: int, possible_gain: float) -> int | None:
        """The rows of the next rearrangement; None if they are too many, or cannot help.

        Args:
            possible_gain: About how much finer slices may gain.
        """
        gap, allowed = self.known.gap, self.known.allowed_gap
        if possible_gain <= max(allowed / 8, gap / 16):
            return None
        most = self._most_rows()
        if 1.5 * num_rows > most:
            self.has_hit_limit = True
            return None
        growth = 1.2 * min(gap, possible_gain) / allowed if allowed else math.inf
        wanted = min(int(num_rows * min(max(growth, 2), _MOST_GROWTH)), most)
        # A cell that holds two atoms counts as the worse, however few of them there are.
        unit = common_denominator([tail.law for tail in self.tails])
        aligned = unit * math.ceil(wanted / unit)
        return aligned if aligned <= min(4 * wanted, most) else wanted

    def _most_rows(self) -> int:
        cells = _MOST_CELLS_WITH_TIME_LIMIT if budget.current().has_time_limit else _MOST_CELLS
        if self.known.is_sharpening:
            cells = _MOST_CELLS_TO_SHARPEN
        return cells // sum(self.counts)

    def _rearranged(self, num_rows: int) -> Generator[str, None, float]:
        """Offer a plan of this many rows and its refinements, and return its slicing error.

        A refinement splits the most urgent rows, and the next one the most urgent of those. So the
        cells shrink geometrically where a few rows decide the value, as at a far level.
        """
        self._latest_rows = num_rows
        plan = rearrangement.dealt(self.counts, num_rows)
        values, slicing_error = self.cell_values(plan.edges)
        plan, found = self._swept(plan, values, num_rows, slicing_error)
        yield "rearrangement"
        size = sum(self.counts)
        while plan.weights[-1] > _LEAST_CELL * size and len(plan.weights) < self._most_rows():
            order = len(plan.weights) - num_rows + found.priorities[-num_rows:].argsort()
            rows = order[-(num_rows // _PARTS) :]
            wanted = _LEAST_GAIN * (self.known.bound - found.value)
            if not self.headroom(found, rows) > 4 * wanted:
                break
            before = found.value
            num_rows = _PARTS * len(rows)
            plan = rearrangement.split(plan, rows, _PARTS)
            values = self.cell_values(plan.edges)[0]
            plan, found = self._swept(plan, values, num_rows, slicing_error)
            yield "refinement"
            if found.value - before < wanted and plan.weights[-1] < self.coarsest_row:
                break
        return slicing_error

    def _swept(
        self, plan: CellPlan, values: list[np.ndarray], num_rows: int, slicing_error: float
    ) -> tuple[CellPlan, Evaluation]:
        """Rearrange the last `num_rows` rows of `plan` until little is gained, and offer it."""
        known = self.known
        most_sweeps = self._allowance(work.REARRANGEMENT) / work.sweep(sum(self.counts), num_rows)
        sweeps = rearrangement.sweeps(plan, values, num_rows, (self.seed, len(plan.weights)))
        best = -math.inf
        idle = 0
        try:
            for count, (candidate, sums) in enumerate(sweeps, 1):
                score = self.score(sums, candidate.weights[-1])
                missing = max(known.bound - score - known.allowed_gap, known.allowed_gap)
                idle = 0 if score - best > min(missing, slicing_error) / 50 else idle + 1
                if score > best:
                    best = score
                    plan = candidate
                if idle == _PATIENCE or count >= most_sweeps or self.is_enough(score, plan):
                    break
        except budget.BudgetSpent:
            if best > -math.inf:
                self.offer_plan(plan)
            raise
        return plan, self.offer_plan(plan)

    def _programmed(self) -> Stages:
        allowance = self._allowance(work.RISK_PROGRAMME)
        gap = self.known.gap
        last_gain = 0.0
        for bound, work_done in self.programme_rounds():
            self.offer_bound(bound)
            yield "programme"
            if self.known.gap < (1 - _LEAST_GAIN) * gap:
                gap = self.known.gap
                last_gain = work_done
            if work_done > min(allowance, last_gain + allowance / 3):
                self.has_hit_limit = True
                return

    @staticmethod
    def _allowance(limit: float) -> float:
        return math.inf if budget.current().has_time_limit else limit
