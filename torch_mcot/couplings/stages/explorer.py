"""One round of pricing: descents from known tuples, and the full search where it is affordable."""

import math

import numpy as np

from torch_mcot.couplings.plans import best_through, distinct
from torch_mcot.couplings.record import Record

# In about nanoseconds.
_DESCENTS = 3e8
_QUICK_SEARCH = 3e8
_LAST_SEARCH = 6e9
_PATIENT_SEARCH = 3e11


class Explorer:
    """Finds tuples of low reduced cost, and tells the record what they show.

    Attributes:
        can_prove: False once a search at length has failed.
    """

    def __init__(self, record: Record, random: np.random.Generator) -> None:
        self.record, self.random = record, random
        self._pause = self._wait = 0
        self._too_little, self.can_prove = 0.0, True

    @property
    def round_work(self) -> float:
        """About the nanoseconds of a descent through every row, or through all that it affords."""
        return min(self.record.pricer.descent_work * self.record.clouds.num_rows, _DESCENTS)

    def around(
        self, known: np.ndarray, reduced: np.ndarray, potentials: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """A good tuple through each of `rows`, as many as is affordable, from the best `known`."""
        clouds, pricer = self.record.clouds, self.record.pricer
        rows = rows[: 64 + int(_DESCENTS / pricer.descent_work)]
        tuples = known[best_through(known, reduced, clouds.num_rows)[rows]]
        tuples[np.arange(len(rows)), clouds.slots[rows]] = rows
        return pricer.descend(tuples, clouds.slots[rows], potentials, self.record.watch)

    def afar(self, known: np.ndarray, potentials: np.ndarray) -> np.ndarray:
        """Local minima of the reduced cost, from random tuples and from crosses of `known` ones."""
        clouds, pricer = self.record.clouds, self.record.pricer
        count = min(2 * clouds.num_rows, 64 + int(_DESCENTS / pricer.descent_work))
        tuples = known[self.random.integers(len(known), size=count)]
        is_new = self.random.random(tuples.shape) < self.random.random((count, 1)) * 1.5
        tuples = np.where(is_new, clouds.draw(count, self.random), tuples)
        for held in self.random.integers(clouds.num_slots, size=count), np.full(count, -1):
            tuples = pricer.descend(tuples, held, potentials, self.record.watch)
        return tuples

    def search(
        self, potentials: np.ndarray, allowance: float = _QUICK_SEARCH
    ) -> tuple[np.ndarray, float]:
        """The pricer's search, if it has not lately failed with such an `allowance`."""
        if self._wait and allowance < 4 * self._too_little:
            self._wait -= 1
            return self.record.plan.tuples[:0], -math.inf
        found, bound = self.prove(potentials, allowance)
        self._pause = self._wait = 0 if bound > -math.inf else 2 * self._pause + 4
        self._too_little = allowance
        return found, bound

    def prove(
        self, potentials: np.ndarray, allowance: float | None = None
    ) -> tuple[np.ndarray, float]:
        """The pricer's search, by default at length. Its bound is recorded."""
        record, is_long = self.record, allowance is None
        allowance = allowance or (_PATIENT_SEARCH if record.watch.is_patient else _LAST_SEARCH)
        slack = record.resolution(potentials) / 8
        found, bound = record.pricer.search(potentials, slack, allowance, record.watch)
        if bound > -math.inf:
            record.judge(potentials, bound, is_bound=True)
        elif is_long:
            self.can_prove = False
        return found, bound

    def cheaper(
        self, known: np.ndarray, reduced: np.ndarray, potentials: np.ndarray, threshold: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Tuples with their reduced costs. It tries harder until one is below `threshold`."""
        found, bound = self.search(potentials)
        if bound == -math.inf:  # An estimate must at least know of the best plan's own tuples.
            found = self.record.plan.tuples
        rows = self.random.permutation(self.record.clouds.num_rows)
        steps = [
            lambda: self.around(known, reduced, potentials, rows),
            *[lambda: self.afar(known, potentials)] * 3,
            *[lambda: self.prove(potentials)[0]] * self.can_prove,
        ]
        for step in steps if bound == -math.inf else steps[:1]:
            found = distinct(found, step())
            costs = self.record.pricer.reduced(found, potentials)
            if costs.min() < threshold:
                break
        self.record.judge(potentials, float(min(costs.min(), reduced.min())), is_bound=False)
        return found, costs
