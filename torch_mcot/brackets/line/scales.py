"""How large a cost is, on usual configurations and far out in the tails."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_mcot.brackets.line.grids import Grid
from torch_mcot.brackets.line.search import costs_at
from torch_mcot.brackets.line.tails import REACH, Boxes
from torch_mcot.costs import Cost

_DRAWS = 256  # More would steady the scales, which need hold only roughly.
_CORNERS = 32  # In each box, likewise.
_DEEPEST_BOX = 22  # That knots reach. Further out, rounding swamps the linear programme.


@dataclass(frozen=True)
class CostScales:
    """What a few configurations show of a cost.

    Attributes:
        draws: Configurations `(K, M)` of independent draws.
        corners: Configurations `(B, n, M)` that have some slots at the ends of each box.
        middle: The median finite cost of the draws.
        spread: Their mean distance from it, or else some positive number.
        sizes: The largest such distance `(B,)` of the corners in each box, at least `spread`.
    """

    draws: np.ndarray
    corners: np.ndarray
    middle: float
    spread: float
    sizes: np.ndarray

    def depth(self, allowed: float) -> int:
        """The first box outside which the cost adds at most about `allowed` to any mean."""
        beyond = (REACH * self.sizes)[::-1].cumsum()[::-1]
        return min(int(np.count_nonzero(beyond[1:] > allowed)), _DEEPEST_BOX)


def scales_of(
    cost: Cost, grids: Sequence[Grid], hints: np.ndarray, rng: np.random.Generator
) -> CostScales:
    """Measure `cost`. Some `hints (K, M)` join the draws, of which all might be forbidden."""
    draws = np.stack([grid.at_levels(rng.random(_DRAWS)) for grid in grids], axis=1)
    costs = costs_at(cost, np.r_[draws, hints[:_DRAWS]])
    costs = costs[np.isfinite(costs)] if np.isfinite(costs).any() else np.zeros(1)
    middle = float(np.median(costs))
    spread = float(np.abs(costs - middle).mean())
    if spread <= 1e-12 * abs(middle):
        spread = abs(middle) or 1.0
    corners = Boxes(grids).corners(draws[None, :_CORNERS], rng)
    distances = np.abs(costs_at(cost, np.concatenate(corners)) - middle).reshape(-1, _CORNERS)
    sizes = np.nan_to_num(distances, posinf=0).max(1).clip(min=spread)
    return CostScales(draws, corners, middle, spread, np.maximum.accumulate(sizes))
