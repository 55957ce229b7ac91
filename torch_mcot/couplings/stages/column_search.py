"""One round of pricing: local descents, and the search of all tuples where that is affordable."""

import math

import numpy as np

from torch_mcot.couplings.incumbent import Incumbent
from torch_mcot.couplings.plans import best_through, distinct
from torch_mcot.couplings.pricing.base import Pricer
from torch_mcot.running import budget, work

_FEWEST_DESCENTS = 64  # In a round, however dear they are. Fewer would add too few columns.


class ColumnSearch:
    """Finds tuples of low reduced cost, and offers the bounds that they show to the `incumbent`.

    Args:
        pricer: Gives the reduced costs; by default the incumbent's.

    Attributes:
        can_prove: False once a search of all tuples has failed with the largest allowance.
    """

    def __init__(
        self, incumbent: Incumbent, random: np.random.Generator, pricer: Pricer | None = None
    ) -> None:
        self.incumbent = incumbent
        self.random = random
        self._clouds = incumbent.clouds
        self._pricer = pricer or incumbent.pricer
        self.can_prove = True
        # After a quick proof has failed, the next rounds skip it, for ever longer pauses.
        self._pause = self._rounds_to_skip = 0
        self._failed_allowance = 0.0

    @property
    def _num_descents(self) -> int:
        return _FEWEST_DESCENTS + int(work.LOCAL_SEARCH / self._pricer.descent_work)

    @property
    def round_work(self) -> float:
        """The estimated nanoseconds of the descents of one round."""
        return min(self._pricer.descent_work * self._clouds.num_rows, work.LOCAL_SEARCH)

    def through_rows(
        self, known: np.ndarray, reduced: np.ndarray, potentials: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """A good tuple through each of the first `rows`, by descent from the best `known` one."""
        slots = self._clouds.slots
        rows = rows[: self._num_descents]
        tuples = known[best_through(known, reduced, self._clouds.num_rows)[rows]]
        tuples[np.arange(len(rows)), slots[rows]] = rows
        return self._pricer.descend(tuples, slots[rows], potentials)

    def from_afar(self, known: np.ndarray, potentials: np.ndarray) -> np.ndarray:
        """Local minima of the reduced cost, from `known` tuples with some slots drawn anew.

        If the cost may be flat, the pricer's outliers and the best of some corners are starts too.
        """
        clouds = self._clouds
        pricer = self._pricer
        random = self.random
        count = min(2 * clouds.num_rows, self._num_descents)
        tuples = known[random.integers(len(known), size=count)]
        is_new = random.random(tuples.shape) < random.random((count, 1)) * 1.5
        tuples = np.where(is_new, clouds.draw(count, random), tuples)
        if len(pricer.outliers):
            corners = clouds.draw_corners(4 * count, random)
            best = pricer.reduced(corners, potentials).argsort()[: 1 + count // 16]
            tuples = np.concatenate([tuples, pricer.outliers, corners[best]])
        # With one slot held at first, the descents do not all end in the same few minima.
        tuples = pricer.descend(
            tuples, random.integers(clouds.num_slots, size=len(tuples)), potentials
        )
        return pricer.descend(tuples, np.full(len(tuples), -1), potentials)

    def prove_quickly(
        self, potentials: np.ndarray, allowance: float | None = None
    ) -> tuple[np.ndarray, float]:
        """`prove` in a few nanoseconds' `allowance`, unless about as many have lately failed."""
        allowance = work.QUICK_PROOF if allowance is None else allowance
        if self._rounds_to_skip and allowance < 4 * self._failed_allowance:
            self._rounds_to_skip -= 1
            return self.incumbent.plan.tuples[:0], -math.inf
        found, bound = self._search_all(potentials, allowance)
        self._pause = self._rounds_to_skip = 0 if bound > -math.inf else 2 * self._pause + 4
        self._failed_allowance = allowance
        return found, bound

    def prove(self, potentials: np.ndarray) -> np.ndarray:
        """Search all tuples for a bound, if that can be afforded at all. Returns good tuples."""
        is_timed = budget.current().has_time_limit
        allowance = work.LAST_PROOF_WITH_TIME_LIMIT if is_timed else work.LAST_PROOF
        found, bound = self._search_all(potentials, allowance)
        self.can_prove &= bound > -math.inf
        return found

    def _search_all(self, potentials: np.ndarray, allowance: float) -> tuple[np.ndarray, float]:
        slack = self.incumbent.resolution(potentials) / 8
        found, bound = self._pricer.search(potentials, slack, allowance)
        if bound > -math.inf:
            self.incumbent.offer_potentials(potentials, bound, is_proved=True)
        return found, bound

    def price(
        self, known: np.ndarray, reduced: np.ndarray, potentials: np.ndarray, threshold: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Tuples with their reduced costs. It tries harder until one is below `threshold`.

        Args:
            known: Tuples to start from, whose reduced costs are `reduced`.
        """
        found, bound = self.prove_quickly(potentials)
        rows = self.random.permutation(self._clouds.num_rows)
        attempts = [lambda: self.through_rows(known, reduced, potentials, rows)]
        if bound == -math.inf:
            found = self.incumbent.plan.tuples  # An estimate must know of the best plan's tuples.
            attempts += [lambda: self.from_afar(known, potentials)] * 3
            attempts += [lambda: self.prove(potentials)] * self.can_prove
        for attempt in attempts:
            found = distinct(found, attempt())
            costs = self._pricer.reduced(found, potentials)
            if costs.min() < threshold:
                break
        least = float(min(costs.min(), reduced.min()))
        self.incumbent.offer_potentials(potentials, least, is_proved=False)
        return found, costs
