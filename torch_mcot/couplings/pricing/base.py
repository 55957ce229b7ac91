"""What the rest of a coupling asks of a cost."""

import functools

import numpy as np

from torch_mcot.couplings.clouds import Clouds
from torch_mcot.couplings.plans import SparsePlan
from torch_mcot.running import budget, work

_NUM_PROBES = 256  # Pairs of tuples that measure the cost's scale; each takes four evaluations.


class Pricer:
    """The cost of tuples, less a part `separable (n,)` that each row adds on its own.

    Attributes:
        can_glue: Whether `table` accepts tuples that hold only the first slots.
        may_be_flat: Whether the cost may be one that varies on only a few tuples.
        work: The estimated nanoseconds of one entry of a table.
        outliers: Tuples of extreme rows, where a cost that is flat elsewhere may vary.
    """

    can_glue = True
    may_be_flat = False
    work = 1.0

    def __init__(self, clouds: Clouds) -> None:
        self.clouds = clouds
        self.separable = np.zeros(clouds.num_rows)
        self.outliers = np.zeros((0, clouds.num_slots), np.int32)

    def values(self, tuples: np.ndarray) -> np.ndarray:
        """The costs `(S,)` of `tuples (S, M)`."""
        raise NotImplementedError

    def table(self, tuples: np.ndarray, slot: int, rows: np.ndarray) -> np.ndarray:
        """The costs `(S, len(rows))` with each of `rows` in `slot`, up to each line's constant."""
        raise NotImplementedError

    def search(
        self, potentials: np.ndarray, slack: float, allowance: float
    ) -> tuple[np.ndarray, float]:
        """Search all tuples. Returns good ones, and a lower bound on all reduced costs.

        The bound is within `slack` of the least reduced cost or of zero. It is `-inf` if finding it
        would take over `allowance` nanoseconds.
        """
        raise NotImplementedError

    def _descend(self, tuples: np.ndarray, held: np.ndarray, potentials: np.ndarray) -> None:
        raise NotImplementedError

    def descend(self, tuples: np.ndarray, held: np.ndarray, potentials: np.ndarray) -> np.ndarray:
        """Coordinate descent on the reduced cost, in which tuple k keeps its slot `held[k]`."""
        tuples = tuples.copy()
        for part in budget.pieces(len(tuples), self.descent_work):
            self._descend(tuples[part], held[part], potentials)
        return tuples

    def reduced(self, tuples: np.ndarray, potentials: np.ndarray) -> np.ndarray:
        """The reduced costs `(S,)`."""
        return self.values(tuples) - potentials[tuples].sum(1)

    @property
    def descent_work(self) -> float:
        """The estimated nanoseconds of one tuple's descent: three passes over all rows."""
        return 3 * self.work * self.clouds.num_rows

    def interactions(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """By how much `(S,)` the cost of each pair of tuples changes when they trade random slots.

        No constant affects that, and no function of a single slot. Mere rounding counts as zero.
        """
        traded = np.random.default_rng(1).random(one.shape) < 0.5
        mixed = np.where(traded, one, other), np.where(traded, other, one)
        values = self.values(np.concatenate([one, other, *mixed])).reshape(4, -1)
        changes = abs(values[0] + values[1] - values[2] - values[3])
        return changes * (changes > 1e-14 * self.clouds.num_slots * abs(values).max(0, initial=0))

    def _random_pairs(self, is_by_mass: bool) -> np.ndarray:
        draw = self.clouds.draw_by_mass if is_by_mass else self.clouds.draw
        affordable = int(work.LOCAL_SEARCH / (4 * self.work * self.clouds.num_slots))
        count = int(np.clip(affordable, 16, _NUM_PROBES))
        return draw(2 * count, np.random.default_rng(0)).reshape(2, count, -1)

    @functools.cached_property
    def typical_interactions(self) -> np.ndarray:
        """The `interactions` of random tuples."""
        return self.interactions(*self._random_pairs(is_by_mass=False))

    def interactions_with_random(self, tuples: np.ndarray) -> np.ndarray:
        """The `interactions` of a sample of `tuples` with random ones."""
        others = self._random_pairs(is_by_mass=False)[0]
        return self.interactions(
            tuples[np.random.default_rng(0).choice(len(tuples), len(others))], others
        )

    def looks_flat(self, plan: SparsePlan) -> bool:
        """Whether no interaction is seen among random tuples, the outliers and those of `plan`."""
        if not self.may_be_flat or self.typical_interactions.any():
            return False
        seen = [each for each in (self.outliers, plan.tuples) if len(each)]
        return not any(self.interactions_with_random(each).any() for each in seen)

    @functools.cached_property
    def spread(self) -> float:
        """How much it typically matters which points meet: a low quantile of the `interactions`."""
        changes = self.typical_interactions
        if not changes.any() and len(self.outliers):
            changes = self.interactions_with_random(self.outliers)
        if changes.any():
            return float(np.quantile(changes[changes > 0], 0.3))
        return float(abs(self.values(self._random_pairs(is_by_mass=False)[0])).mean() or 1.0)

    @functools.cached_property
    def bulk_spread(self) -> float:
        """`spread`, but no more than among tuples drawn by mass, which rare rows cannot inflate."""
        if not self.clouds.has_rare_rows:
            return self.spread
        pairs = self._random_pairs(is_by_mass=True)
        changes = self.interactions(*pairs)
        return min(self.spread, float(changes.mean() or abs(self.values(pairs[0])).mean()))
