"""The rows that a `Martingale` adds to a coupling's linear programme.

A *step* leads from one slot to the next. Its *past* is a tuple's rows in the slots before, as far
back as the memory goes. Each past has a row for each axis, which says that the mean increment of
the tuples with that past is zero. The row's multiplier is how much of the asset a hedge holds then.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_mcot.couplings.clouds import Clouds
from torch_mcot.couplings.conditions.means import rounding_allowance
from torch_mcot.couplings.plans import SparsePlan, keys

_LEAST_UNIT = 1e-2  # Of a standard deviation. A finer unit would make far points' entries huge.


class Holdings(NamedTuple):
    """The multipliers `values (K, d)` of the rising numbers `pasts (K,)`. Others have zero.

    Attributes:
        of_last: Multipliers `(P, d)` that depend on a past's last point only, and are added.
    """

    pasts: np.ndarray
    values: np.ndarray
    of_last: np.ndarray | None = None

    @classmethod
    def none(cls, dim: int) -> "Holdings":
        """Zero for every past."""
        return cls(np.zeros(0, np.int64), np.zeros((0, dim)))

    def at(self, pasts: np.ndarray) -> np.ndarray:
        """The multipliers `(S, d)` of any `pasts (S,)`."""
        listed = self._listed_at(pasts)
        return listed if self.of_last is None else listed + self.of_last[pasts % len(self.of_last)]

    def _listed_at(self, pasts: np.ndarray) -> np.ndarray:
        count = len(self.pasts)
        if not count:
            return np.zeros((len(pasts), self.values.shape[1]))
        if self.pasts[-1] == count - 1 >= pasts.max(initial=0):  # Each number is its own place.
            return self.values[pasts]
        places = self.pasts.searchsorted(pasts).clip(max=count - 1)
        return self.values[places] * (self.pasts[places] == pasts)[:, None]

    def plus(self, changes: "Holdings") -> "Holdings":
        """The sum with `changes` to some pasts."""
        pasts = changes.pasts
        if not len(pasts) or pasts[-1] >= len(pasts) or self.pasts.max(initial=0) > pasts[-1]:
            pasts = np.union1d(self.pasts, pasts)
        return Holdings(pasts, self._listed_at(pasts) + changes.at(pasts), self.of_last)


class Step:
    """The step into `slot`, whose past is the slots from `first` on.

    Attributes:
        units: For each axis, the root mean square increment of a martingale.
        origins: The points `(P, d)` of the slot before, centred and in those units, like the `ends`
            of this slot. Where rounding keeps the clouds from convex order, they may be moved.
        allowance: The mean move of the origins that counts as rounding.
    """

    def __init__(self, clouds: Clouds, slot: int, first: int) -> None:
        self.slot = slot
        self.first = first
        self.past_sizes = clouds.sizes[first:slot]
        self.num_pasts = math.prod(self.past_sizes)
        self._starts = clouds.starts
        pair = clouds.rows[slot - 1], clouds.rows[slot]
        center = clouds.masses[pair[0]] @ clouds.points[pair[0]]
        before, after = (clouds.points[rows] - center for rows in pair)
        old, new = clouds.masses[pair[0]] @ before**2, clouds.masses[pair[1]] @ after**2
        deviations = np.sqrt(np.maximum(old, new))
        units = np.maximum(np.sqrt(abs(new - old)), _LEAST_UNIT * deviations)
        units = np.maximum(units, _LEAST_UNIT**2 * abs(center))
        self.units = np.where(units > 0, units, 1.0)
        self.origins = before / self.units
        self.ends = after / self.units
        self.allowance = float(rounding_allowance((abs(center) + deviations) / self.units).sum())

    @property
    def has_short_past(self) -> bool:
        """Whether the past is a single slot, so that the rows are few."""
        return self.first == self.slot - 1

    def pasts(self, tuples: np.ndarray) -> np.ndarray:
        """The number `(S,)` of each tuple's past, counted with the latest slot the fastest."""
        numbers = np.zeros(len(tuples), np.int64)
        for slot, size in enumerate(self.past_sizes, self.first):
            numbers = numbers * size + (tuples[:, slot] - self._starts[slot])
        return numbers

    def origins_of(self, tuples: np.ndarray) -> np.ndarray:
        """Where `(S, d)` the step of each tuple begins."""
        return self.origins[tuples[:, self.slot - 1] - self._starts[self.slot - 1]]

    def increments(self, tuples: np.ndarray) -> np.ndarray:
        """The entries `(S, d)` of `tuples` in the rows of their pasts."""
        return self.ends[tuples[:, self.slot] - self._starts[self.slot]] - self.origins_of(tuples)

    def gains(self, tuples: np.ndarray, holdings: Holdings) -> np.ndarray:
        """The multipliers times the entries, `(S,)`."""
        return np.einsum("sd,sd->s", holdings.at(self.pasts(tuples)), self.increments(tuples))

    def drift(self, plan: SparsePlan) -> float:
        """The mean size of the expected increment under `plan`, summed over the axes."""
        groups = np.unique(keys(plan.tuples[:, self.first : self.slot]), return_inverse=True)[1]
        moves = plan.masses[:, None] * self.increments(plan.tuples)
        return float(sum(abs(np.bincount(groups, axis)).sum() for axis in moves.T))
