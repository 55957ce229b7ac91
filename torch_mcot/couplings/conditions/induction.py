"""Pricing for a martingale that remembers its whole past, by backward induction.

Nearly all pasts have no rows in the programme, and so no multipliers, and one tuple with a new past
could carry no mass. So the search is for *trees*: sets of tuples that branch at each step, and are
a martingale together. The least reduced cost of a tree after some past is the lower convex envelope
of those after one more step. The envelopes' slopes are multipliers for all pasts, and give a bound.
"""

import math

import numpy as np

from torch_mcot._support.dispatch import chunks
from torch_mcot.couplings.conditions.envelopes import Envelopes, envelopes
from torch_mcot.couplings.conditions.incumbents import ConstrainedIncumbent
from torch_mcot.couplings.conditions.lagrangian import Grid, tuples_of
from torch_mcot.couplings.conditions.steps import Holdings
from torch_mcot.couplings.plans import best_through, distinct
from torch_mcot.running import budget, work

_MOST_ENVELOPES = 2**23  # Of the last step. A search holds about ten numbers for each.
_STEEPEST = 100  # Typical differences of cost. More would lose digits, and fewer unbalance trees.
_NO_WEIGHT = 1e-12  # A lighter branch is rounding.
_USUAL_ROUNDS = 30  # If the time allows fewer searches of all tuples, small grids gain more.
_GRIDS_PER_ROUND = 100  # More of them would be smaller, and each takes some milliseconds to set up.


class BackwardInduction:
    """Finds tuples that form cheap trees, and offers the bounds that they show to the `incumbent`.

    It changes the multipliers of the incumbent's Lagrangian to the envelopes' slopes.

    Attributes:
        can_prove: Whether all tuples can be searched. Otherwise it searches small grids of them.
    """

    def __init__(self, incumbent: ConstrainedIncumbent, random: np.random.Generator) -> None:
        self.incumbent = incumbent
        self._random = random
        self._lagrangian = incumbent.lagrangian
        self._clouds = clouds = incumbent.clouds
        self._bases: dict[int, np.ndarray] = {}  # For each slot, those of the last full search.
        self._entry_work = work.envelope_entry(clouds.dim)
        allowance = work.LAST_PROOF
        if budget.current().has_time_limit:
            share = budget.current().seconds_left() * work.SECOND / _USUAL_ROUNDS
            allowance = float(np.clip(share, allowance, work.LAST_PROOF_WITH_TIME_LIMIT))
        if not self._lagrangian.tabulate(allowance):
            self._entry_work += self._lagrangian.work
        total = math.prod(clouds.sizes)
        self.can_prove = total <= min(
            allowance / self._entry_work, _MOST_ENVELOPES * clouds.sizes[-1]
        )
        self.round_work = total * self._entry_work if self.can_prove else work.LOCAL_SEARCH

    def price(
        self, known: np.ndarray, reduced: np.ndarray, potentials: np.ndarray, threshold: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Tuples with their reduced costs, from the `known` ones whose costs are `reduced`."""
        tight = known[reduced <= reduced.min() + self.incumbent.resolution(potentials)]
        if self.can_prove:
            found, least = self._induce(self._clouds.rows, 2, potentials, tight)
            self.incumbent.offer_potentials(potentials, least, is_proved=True)
        else:
            trees = (self._near(tight, potentials) for _ in range(_GRIDS_PER_ROUND))
            found = distinct(*trees)
        return found, self._lagrangian.reduced(found, potentials)

    def _near(self, tight: np.ndarray, potentials: np.ndarray) -> np.ndarray:
        """The best tree after the past of one of the `tight` tuples, on a random grid."""
        clouds = self._clouds
        random = self._random
        anchor = tight[random.integers(len(tight))]
        num_held = int(random.integers(1, clouds.num_slots))
        relatives = tight[(tight[:, :num_held] == anchor[:num_held]).all(1)]
        entries = work.LOCAL_SEARCH / _GRIDS_PER_ROUND / self._entry_work
        width = max(clouds.dim + 1, int(entries ** (1 / (clouds.num_slots - num_held))))
        if width ** (clouds.num_slots - num_held) > _GRIDS_PER_ROUND * entries:
            return anchor[None]
        grid = list(anchor[:num_held, None])
        for slot in range(num_held, clouds.num_slots):
            used = random.permutation(np.unique(relatives[:, slot]))[: width - 1]
            others = random.permutation(np.setdiff1d(clouds.rows[slot], used))
            grid.append(np.sort(np.r_[used, others][:width]))
        return self._induce(grid, max(num_held, 2), potentials, tight[:0])[0]

    def _induce(
        self, grid: Grid, first: int, potentials: np.ndarray, tight: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Cheap trees on `grid` that branch from the slot `first` on, and the least reduced cost.

        Args:
            tight: Tuples of the programme's plan. Better trees after their pasts are sought too.
                If there are any, the grid must be whole.
        """
        found: dict[int, Envelopes] = {}
        heights = None
        for slot in reversed(range(first, len(grid))):
            found[slot] = self._step_back(grid[: slot + 1], heights, potentials)
            heights = found[slot].heights
        heights = found[first].heights
        roots = tuples_of(grid[:first], np.arange(len(heights)))
        is_whole = bool(len(tight))
        best = best_through(roots, heights, self._clouds.starts[first])
        numbers = np.unique(best) if is_whole else np.array([heights.argmin()])
        of_steps = list(self._lagrangian.multipliers.of_steps)
        for slot in range(first, len(grid)):
            step = self._lagrangian.rows.steps[slot - 1]
            own = found[slot]
            if is_whole:
                pasts = np.unique(step.pasts(tight))
                numbers = np.union1d(numbers, pasts[own.heights[pasts] < 0])
                changes = Holdings(np.arange(len(own.slopes)), own.slopes)
            else:
                changes = Holdings(step.pasts(tuples_of(grid[:slot], numbers)), own.slopes[numbers])
            of_steps[slot - 1] = of_steps[slot - 1].plus(changes)
            width = len(grid[slot])
            is_branch = (own.bases[numbers] < width) & (own.weights[numbers] > _NO_WEIGHT)
            numbers = np.unique((numbers[:, None] * width + own.bases[numbers])[is_branch])
        self._lagrangian.use(self._lagrangian.multipliers._replace(of_steps=tuple(of_steps)))
        return tuples_of(grid, numbers), float(heights.min())

    def _step_back(self, grid: Grid, later: np.ndarray | None, potentials: np.ndarray) -> Envelopes:
        """The envelopes over the last slot of `grid`, for each past on it.

        Args:
            later: The heights of the next step's envelopes, or None at the last step.
        """
        slot = len(grid) - 1
        step = self._lagrangian.rows.steps[slot - 1]
        ends = step.ends[grid[slot] - self._clouds.starts[slot]]
        count = math.prod(map(len, grid[:slot]))
        earlier = self._bases.get(slot) if self.can_prove else None
        steepest = _STEEPEST * self.incumbent.scale
        slack = self.incumbent.resolution(potentials) / (8 * self._clouds.num_slots)
        parts = []
        for part in chunks(count, 8 * len(ends)):
            budget.current().check()
            pasts = tuples_of(grid[:slot], np.arange(*part.indices(count)))
            if later is None:
                values = self._lagrangian.lines(pasts, grid[slot])
                values -= potentials[grid[slot]]
                values -= potentials[pasts].sum(1, keepdims=True)
            else:
                values = later.reshape(count, -1)[part]
            bases = None if earlier is None else earlier[part]
            parts.append(envelopes(values, ends, step.origins_of(pasts), steepest, slack, bases))
        found = Envelopes(*map(np.concatenate, zip(*parts, strict=True)))
        self._bases[slot] = found.bases
        return found
