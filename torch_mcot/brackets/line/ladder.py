"""Lower bounds on the transport cost of laws on the line, with more knots on each rung.

For any potentials, the sum of their means less their mean violation of the cost is a lower bound.
A rung finds good potentials by column generation, and then searches for their worst violations.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_mcot.brackets.line import knots, verification
from torch_mcot.brackets.line.bound import LineBound, bound_of
from torch_mcot.brackets.line.generation import ColumnGeneration
from torch_mcot.brackets.line.grids import Grid, grid_of
from torch_mcot.brackets.line.search import costs_at
from torch_mcot.brackets.line.splines import Spline, SplineSpace
from torch_mcot.brackets.line.tails import Boxes
from torch_mcot.costs import Cost
from torch_mcot.marginals import Marginal
from torch_mcot.running import budget, work
from torch_mcot.running.log import logger

__all__ = ["LineBound", "LineLadder"]

_FIRST_CELLS = 24  # In all splines together, but four in each. More make the first rung slower.
_GROWTH = 0.6  # New cells for each old one. More need fewer rungs, but place knots worse.
_MOST_FUNCTIONS = 3000  # The normal equations are dense, and their time grows with the cube.
_MOST_RUNGS = 16  # More would only repeat the last, for laws with too few atoms for more knots.
_ROUNDS = (
    12  # Of column generation before a verification. More spend time on knots that may be poor.
)
_GAP_REDUCTION = 30.0  # That a rung aims for. More does likewise.
_FINEST = 1e-9  # Of the cost's spread. A finer accuracy is lost in the rounding of the solves.
_MARGIN = 0.1  # Of the gap, for violations that the search missed. More is safer, and less sharp.


class LineLadder:
    """Ever finer lower bounds on the least mean of `cost` over the couplings of `laws`.

    With `is_pooled`, all laws are the same and the cost is symmetric, so the slots share one
    potential.
    """

    def __init__(self, laws: Sequence[Marginal], cost: Cost, *, is_pooled: bool, seed: int) -> None:
        self._laws = [laws[0]] * len(laws) if is_pooled else list(laws)
        self._num_splines = 1 if is_pooled else len(laws)
        self._cost = cost
        self._seed = seed
        self._rung = 0
        self._columns: ColumnGeneration | None = None
        self._value = -math.inf
        self._gain = math.inf
        self._is_finished = False

    @functools.cached_property
    def _grids(self) -> list[Grid]:
        made: dict[int, Grid] = {}
        for law in self._laws:
            budget.current().check()
            if id(law) not in made:
                made[id(law)] = grid_of(law)
        return [made[id(law)] for law in self._laws]

    @functools.cached_property
    def _boxes(self) -> Boxes:
        return Boxes(self._grids)

    def next_work(self) -> float:
        """The estimated nanoseconds of the next `refine`; infinite if it could gain nothing."""
        rows = 2.0 * max(_FIRST_CELLS, 6 * self._num_splines)
        if self._columns is not None:
            rows = (1 + _GROWTH) * self._columns.space.size
        if self._is_finished or rows > _MOST_FUNCTIONS:
            return math.inf
        return work.spline_rung(rows, len(self._laws))

    def refine(self, accuracy: float, hints: Tensor | None) -> LineBound:
        """Climb one rung. If the budget ends, the ladder stays as it was.

        Args:
            accuracy: The absolute error that the caller hopes for.
            hints: Configurations `(K, M, 1)` of a good coupling.
        """
        rng = np.random.default_rng([self._seed, self._rung])
        given = np.zeros((0, len(self._laws)))
        if hints is not None:
            given = hints[..., 0].double().numpy(force=True)
        with np.errstate(all="ignore"):
            draws = np.stack([grid.at_levels(rng.random(256)) for grid in self._grids], axis=1)
            middle, spread = _middle_and_spread(costs_at(self._cost, np.r_[draws, given[:256]]))
            accuracy = min(max(accuracy, _FINEST * spread), spread)
            corners = self._boxes.corners(draws[:32], rng)
            sizes = np.abs(costs_at(self._cost, np.concatenate(corners)) - middle)
            sizes = np.nan_to_num(sizes, posinf=0).reshape(len(corners), -1).max(1).clip(min=spread)
            depth = self._boxes.depth(sizes, min(accuracy, 1e-3 * spread) / 30)
            if self._columns is None or not self._columns.weights.any():
                columns = self._first_columns(depth, middle, rng)
                columns.gap = spread
            else:
                columns = self._finer_columns(self._columns, depth, rng)
                columns.gap = min(max(columns.gap, accuracy), spread)
            size = columns.space.size
            some_hints = given[rng.permutation(len(given))[: 4 * size]]
            extremes = np.concatenate(corners[: depth + 1, :8])
            columns.add(np.r_[draws, some_hints, extremes, columns.random_starts(2 * size)])
            tolerance = max(accuracy / 4, columns.gap / _GAP_REDUCTION)
            value = self._bound(columns, tolerance, spread, given)
        is_proved = value > -math.inf and verification.is_enumerable(self._grids)
        self._gain = abs(value - self._value)
        self._value = value
        self._columns = columns
        self._rung += 1
        is_settled = columns.gap < accuracy / 4 and not knots.has_room(columns.space)
        self._is_finished = is_settled or value == -math.inf or self._rung >= _MOST_RUNGS
        logger.info("%d spline functions give the lower bound %.8g.", size, value)
        return bound_of(columns, value, is_proved)

    def _bound(
        self, columns: ColumnGeneration, tolerance: float, spread: float, hints: np.ndarray
    ) -> float:
        """Optimise the potentials and verify them; and once more, if that shows much to mend."""
        if not len(columns.costs):
            return -math.inf
        for _ in range(2):
            columns.run(tolerance, spread, _ROUNDS)
            hoped = columns.estimate(columns.coefficients)
            if verification.is_enumerable(self._grids):
                charge = verification.enumerated_charge(columns)
            else:
                charge = verification.searched_charge(columns, hints) + _MARGIN * columns.gap
            space = columns.space
            error = space.mean_error(columns.coefficients)
            value = float(space.masses @ columns.coefficients - charge)
            if columns.is_unbounded or not value > -math.inf:
                return -math.inf
            if hoped - value < 2 * max(columns.gap, tolerance):
                break
            columns.gap = hoped - value
        return value - error

    def _space(self, indices: Sequence[np.ndarray], depth: int) -> SplineSpace:
        """The splines with the knots `indices`, and more out to the box at `depth`."""
        all_indices = map(knots.extended, self._grids, indices, self._boxes.ends[depth])
        return SplineSpace(list(map(Spline, self._grids, all_indices)), len(self._laws))

    def _first_columns(
        self, depth: int, usual_cost: float, rng: np.random.Generator
    ) -> ColumnGeneration:
        num_cells = max(4, _FIRST_CELLS // self._num_splines)
        grids = self._grids[: self._num_splines]
        space = self._space([knots.first_knots(grid, num_cells) for grid in grids], depth)
        coefficients = np.full(space.size, usual_cost / len(self._laws))
        return ColumnGeneration(self._cost, space, self._boxes, coefficients, rng)

    def _finer_columns(
        self, last: ColumnGeneration, depth: int, rng: np.random.Generator
    ) -> ColumnGeneration:
        """The potentials and configurations of the `last` rung, with more knots."""
        last.rng = rng
        slacks, probes = last.slacks()
        count = math.ceil(_GROWTH * last.space.size / 2)
        space = self._space(knots.refined(last.space, last.coefficients, slacks, count), depth)
        coefficients = space.fitted(last.space, last.coefficients)
        columns = ColumnGeneration(self._cost, space, self._boxes, coefficients, rng)
        columns.add(np.r_[last.positions, probes])
        columns.gap = max(last.gap, min(knots.cell_masses(last.space) @ slacks, self._gain))
        return columns

    def state(self) -> dict[str, Tensor]:
        """What `load_state` needs to go on as this ladder would."""
        if self._columns is None:
            return {}
        columns = self._columns
        arrays = {
            "progress": np.array([self._rung, self._value, self._gain, columns.gap]),
            "is_finished": np.array(self._is_finished),
            "num_knots": np.array([len(spline.indices) for spline in columns.space.splines]),
            "knots": np.concatenate([spline.indices for spline in columns.space.splines]),
            "coefficients": columns.coefficients,
            "positions": columns.positions,
            "costs": columns.costs,
            "weights": columns.weights,
        }
        return {name: torch.from_numpy(array.copy()) for name, array in arrays.items()}

    def load_state(self, state: dict[str, Tensor]) -> None:
        """Go on from the `state` of a ladder with the same laws and cost."""
        if not state:
            return
        arrays = {name: tensor.numpy(force=True).copy() for name, tensor in state.items()}
        indices = np.split(arrays["knots"], arrays["num_knots"].cumsum()[:-1])
        space = SplineSpace(list(map(Spline, self._grids, indices)), len(self._grids))
        rng = np.random.default_rng(self._seed)
        columns = ColumnGeneration(self._cost, space, self._boxes, arrays["coefficients"], rng)
        columns.positions = arrays["positions"]
        columns.costs = arrays["costs"]
        columns.weights = arrays["weights"]
        rung, self._value, self._gain, columns.gap = arrays["progress"].tolist()
        self._rung = int(rung)
        self._is_finished = bool(arrays["is_finished"])
        self._columns = columns


def _middle_and_spread(costs: np.ndarray) -> tuple[float, float]:
    """The median of the finite `costs`, and their mean distance from it, which is never zero."""
    costs = costs[np.isfinite(costs)]
    if not len(costs):
        return 0.0, 1.0
    middle = float(np.median(costs))
    spread = float(np.abs(costs - middle).mean())
    return middle, spread if spread > 1e-12 * abs(middle) else abs(middle) or 1.0
