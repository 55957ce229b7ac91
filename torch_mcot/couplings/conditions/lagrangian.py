"""The cost less the multipliers times the constraints' entries, which is what pricing minimises."""

import math
from collections.abc import Callable

import numpy as np

from torch_mcot._support import memory
from torch_mcot._support.dispatch import chunks
from torch_mcot.couplings.conditions.rows import ConditionRows, Multipliers
from torch_mcot.couplings.pricing.chunked import ByValues
from torch_mcot.running import budget, work

_MOST_ENTRIES = 2**27  # Of all tables together, which is 1 GB.
_MOST_SLOTS = 32  # NumPy indexes no more axes.
_SHARED = 20  # About how many searches a table serves, and so share the work of filling it.

Grid = list[np.ndarray]
"""Some rows of each of the first slots. It stands for all their combinations."""


def tuples_of(grid: Grid, numbers: np.ndarray) -> np.ndarray:
    """The combinations `(S, len(grid))` with these `numbers`, where the last slot runs fastest."""
    tuples = np.empty((len(numbers), len(grid)), np.int32)
    for slot in reversed(range(len(grid))):
        numbers, places = np.divmod(numbers, len(grid[slot]))
        tuples[:, slot] = grid[slot][places]
    return tuples


def _extended(prefixes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each of `prefixes (S, M - 1)` with each of `rows` in the last slot."""
    tuples = np.empty((len(prefixes), len(rows), prefixes.shape[1] + 1), np.int32)
    tuples[:, :, :-1] = prefixes[:, None]
    tuples[:, :, -1] = rows
    return tuples.reshape(-1, tuples.shape[2])


class Lagrangian(ByValues):
    """For the `costs` of tuples, with the `multipliers` of `rows` that were last set.

    If there is room, the costs and the entries of the means are tabulated for all tuples once.
    """

    def __init__(self, costs: Callable[[np.ndarray], np.ndarray], rows: ConditionRows) -> None:
        super().__init__(rows.clouds, self._evaluated)
        self.rows = rows
        self._costs = costs
        self.multipliers = rows.zeros()
        self._tables: np.ndarray | None = None  # The costs and then the entries, `(1 + R, *sizes)`.
        self._call_work = self.work * (1 + bool(len(rows.means)) + len(rows.means) / 10)
        self.work = self._call_work + 2 * work.KEPT_COST * len(rows.steps)
        self._unkept_work = self.work

    def use(self, multipliers: Multipliers) -> None:
        """Go on with other multipliers."""
        self.multipliers = multipliers
        self._kept = None
        self.work = self._unkept_work

    def _parts(self, tuples: np.ndarray) -> np.ndarray:
        """The costs and the entries of the means, `(1 + R, S)`."""
        if self._tables is not None:
            return self._tables[:, *(tuples - self.clouds.starts[:-1]).T]
        return np.vstack([self._costs(tuples), self.rows.means.entries(tuples).T])

    @property
    def _factors(self) -> np.ndarray:
        return np.r_[1.0, -self.multipliers.of_means]

    def _evaluated(self, tuples: np.ndarray) -> np.ndarray:
        values = self._factors @ self._parts(tuples)
        for step, holdings in zip(self.rows.steps, self.multipliers.of_steps, strict=True):
            values -= step.gains(tuples, holdings)
        return values

    def lines(self, prefixes: np.ndarray, last: np.ndarray) -> np.ndarray:
        """The values `(S, len(last))` of `prefixes (S, M - 1)`, with each row of `last` added."""
        starts = self.clouds.starts
        if self._tables is not None and len(last) == self.clouds.sizes[-1] and prefixes.size:
            parts = self._tables[:, *(prefixes - starts[:-2]).T]
        else:
            parts = self._parts(_extended(prefixes, last)).reshape(-1, len(prefixes), len(last))
        table = np.tensordot(self._factors, parts, 1) if len(parts) > 1 else parts[0]
        if self.rows.steps:
            *earlier, (step, holdings) = zip(
                self.rows.steps, self.multipliers.of_steps, strict=True
            )
            held = holdings.at(step.pasts(prefixes))
            gains = sum(each.gains(prefixes, own) for each, own in earlier)
            table -= held @ step.ends[last - starts[-2]].T
            table += (np.einsum("sd,sd->s", held, step.origins_of(prefixes)) - gains)[:, None]
        return table

    def _filled(self, function: Callable[[np.ndarray], np.ndarray], *lead: int) -> np.ndarray:
        """A table `(*lead, *sizes)`, from a `function` that gives the lines of some prefixes."""
        sizes = self.clouds.sizes
        count = math.prod(sizes[:-1])
        table = np.empty((*lead, count, sizes[-1]))
        for part in chunks(count, sizes[-1] * (len(sizes) + len(self._factors))):
            budget.current().check()
            prefixes = tuples_of(self.clouds.rows[:-1], np.arange(*part.indices(count)))
            table[..., part, :] = function(prefixes).reshape(*lead, len(prefixes), -1)
        return table.reshape(*lead, *sizes)

    def tabulate(self, allowance: float) -> bool:
        """Fill the tables if searches of `allowance` nanoseconds can afford them.

        Returns whether they are filled.
        """
        clouds = self.clouds
        total = math.prod(clouds.sizes)
        fits = total * (2 + len(self.rows.means)) <= min(_MOST_ENTRIES, memory.total_bytes() / 32)
        is_wanted = fits and total * self._call_work <= _SHARED * allowance
        if self._tables is None and is_wanted and clouds.num_slots < _MOST_SLOTS:
            self._tables = self._filled(
                lambda prefixes: self._parts(_extended(prefixes, clouds.rows[-1])),
                len(self._factors),
            )
        return self._tables is not None

    def _slot_of_lines(self) -> int:
        """The last of the largest, since a table's lines lie along the last slot in memory."""
        return self.clouds.num_slots - 1 - int(np.argmax(self.clouds.sizes[::-1]))

    def search(
        self, potentials: np.ndarray, slack: float, allowance: float
    ) -> tuple[np.ndarray, float]:
        if self._kept is None and self.tabulate(allowance):
            self._keep(self._filled(lambda prefixes: self.lines(prefixes, self.clouds.rows[-1])))
        return super().search(potentials, slack, allowance)
