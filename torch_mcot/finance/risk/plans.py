"""Couplings that join cells of the laws, and the bracket that a search narrows with them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class CellPlan:
    """A coupling of uniform tail masses, as rows that each join one cell from every slot.

    Within a row, even slots cross their cells one way and odd slots the other. The slots of a group
    then exchange their values at random. So only the group as a whole must use each cell in
    proportion to its width, and n like laws need n times fewer rows.

    Attributes:
        edges: For each group, the rising edges of its cells, from 0 to 1.
        cells: For each group, the cell `(count, R)` of each of its slots in each row.
        weights: The rows' probabilities `(R,)`.
    """

    edges: list[np.ndarray]
    cells: list[np.ndarray]
    weights: np.ndarray

    @classmethod
    def opposed(cls, counts: Sequence[int]) -> "CellPlan":
        """The plan of one row and whole laws. For two slots it is the countermonotone coupling."""
        cells = [np.zeros((count, 1), np.int32) for count in counts]
        return cls([np.array([0.0, 1.0])] * len(counts), cells, np.ones(1))

    @classmethod
    def one_against_all(cls, counts: Sequence[int], group: int, edges: np.ndarray) -> "CellPlan":
        """The plan in which one slot of `group` falls while all others rise.

        The `edges` must be symmetric about 1/2.
        """
        rising = np.arange(len(edges) - 1, dtype=np.int32)
        cells = [np.tile(rising, (count, 1)) for count in counts]
        cells[group][0] = rising[::-1]
        return cls([edges] * len(counts), cells, np.diff(edges))

    def row_sums(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """The sum `(R,)` of each row, given the `values` of each group's cells."""
        sums = np.zeros(len(self.weights))
        for own, cells in zip(values, self.cells, strict=True):
            for column in cells:
                sums += own[column]
        return sums

    def draw(self, count: int, random: np.random.Generator) -> list[np.ndarray]:
        """For each group, the tail masses of its slots in `count` scenarios, a row for each."""
        rows = random.choice(len(self.weights), count, p=self.weights)
        within = open_uniform(count, random)[:, None]
        drawn = []
        done = 0
        for edges, cells in zip(self.edges, self.cells, strict=True):
            chosen = cells[:, rows].T
            shares = np.where((done + np.arange(len(cells))) % 2, 1 - within, within)
            masses = edges[chosen] + shares * (edges[chosen + 1] - edges[chosen])
            drawn.append(random.permuted(masses, axis=1))
            done += len(cells)
        return drawn


def open_uniform(count: int, random: np.random.Generator) -> np.ndarray:
    """Uniform draws that are never 0 or 1, where quantiles may be infinite."""
    return (random.integers(2**52, size=count) + 0.5) / 2**52


@dataclass(eq=False)
class Maximum:
    """What is known of a maximum over couplings. A minimum is that of the negated quantity.

    Attributes:
        tolerance: The width that is enough, relative to the maximum or, if larger, to `spread`.
        attained: A value that `plan` reaches at least.
        bound: A value that no coupling exceeds.
        plan: None stands for the comonotone coupling.
        is_sharpening: Whether the search has met the tolerance, and now aims at that width relative
            to the maximum alone.
    """

    tolerance: float
    spread: float
    attained: float = -math.inf
    bound: float = math.inf
    plan: CellPlan | None = field(default=None, repr=False)
    is_sharpening: bool = False

    @property
    def gap(self) -> float:
        """The width of the bracket."""
        return 0.0 if self.bound <= self.attained else self.bound - self.attained

    @property
    def allowed_gap(self) -> float:
        """The width at which the bracket counts as closed."""
        size = min(abs(self.attained), abs(self.bound))
        least_size = 0.0 if self.is_sharpening else self.spread
        return self.tolerance * max(size if math.isfinite(size) else 0.0, least_size)

    @property
    def is_closed(self) -> bool:
        """Whether the bracket is as narrow as the search aims to make it."""
        return self.gap <= self.allowed_gap

    @property
    def is_converged(self) -> bool:
        """Whether the bracket is within the tolerance."""
        return self.is_sharpening or self.is_closed

    def offer_plan(self, value: float, plan: CellPlan | None) -> None:
        """Keep `plan`, which reaches `value`, if it is the best so far."""
        if value > self.attained:
            self.attained = float(value)
            self.plan = plan

    def offer_bound(self, value: float) -> None:
        """Keep a proved bound, if it is the best so far."""
        if value < self.bound:
            self.bound = float(value)
