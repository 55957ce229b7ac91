"""Lower bounds on the transport cost of laws on the line, with more knots on each rung.

For any potentials, the sum of their means less their mean violation of the cost is a lower bound.
A rung finds good potentials by column generation, and then searches for their worst violations.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_mcot.brackets.line import knots, verification
from torch_mcot.brackets.line.bound import LineBound, bound_of
from torch_mcot.brackets.line.generation import ColumnGeneration
from torch_mcot.brackets.line.grids import Grid, grid_of
from torch_mcot.brackets.line.scales import scales_of
from torch_mcot.brackets.line.splines import Spline, SplineSpace
from torch_mcot.costs import Cost
from torch_mcot.marginals import Marginal
from torch_mcot.running import budget, work
from torch_mcot.running.log import logger

__all__ = ["LineBound", "LineLadder"]

_FIRST_CELLS = 24  # In all splines together, but four in each. More make the first rung slower.
_GROWTH = 0.6  # New cells for each old one. More need fewer rungs, but place knots worse.
_SLOW_GROWTH = 0.15  # The same after a rung that did not converge, and so used its knots poorly.
_MOST_FUNCTIONS = 3000  # The normal equations are dense, and their time grows with the cube.
_MOST_RUNGS = 24  # For a ladder that neither grows nor converges. More would hardly help it.
_ROUNDS = 16  # Of column generation before a verification. More spend time on poor knots.
_GAP_REDUCTION = 50.0  # That a rung aims for. More does likewise.
_FINEST = 1e-9  # Of the cost's spread. A finer accuracy is lost in the rounding of the solves.
_COARSEST = 1e-3  # Likewise. A coarser one would cut tails that later rungs must then add.
_EXACT = 1e-6  # Likewise, the tolerance once there is no room for knots. Less takes more rounds.
_NEGLIGIBLE = 1 / 30  # Of the accuracy, the loss from a cut tail or a jump. Less needs more knots.
_MARGIN = 0.5  # Of a rung's tolerance, for violations that were missed. More is safer, less sharp.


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

    def next_work(self) -> float:
        """The estimated nanoseconds of the next `refine`; infinite if it could gain nothing."""
        rows = 2.0 * max(_FIRST_CELLS, 6 * self._num_splines)
        if self._columns is not None:
            rows = (1 + _growth(self._columns)) * self._columns.space.size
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
            last = self._columns if self._value > -math.inf else None
            grids = self._first_grids() if last is None else [s.grid for s in last.space.of_slot]
            scales = scales_of(self._cost, grids, given, rng)
            accuracy = min(max(accuracy, _FINEST * scales.spread), _COARSEST * scales.spread)
            sizes = scales.sizes[: scales.depth(_NEGLIGIBLE * accuracy) + 1]
            if last is None:
                columns = self._first_columns(grids, sizes, scales.middle, rng)
            else:
                columns = self._finer_columns(last, sizes, accuracy, rng)
            size = columns.space.size
            corners = np.concatenate(scales.corners[: len(sizes), :8])
            some_hints = rng.permutation(given)[: 4 * size]
            columns.add(np.r_[scales.draws, some_hints, corners, columns.random_starts(2 * size)])
            columns.gap = min(columns.gap, max(scales.spread, columns.radius))
            tolerance = max(accuracy / 4, columns.gap / _GAP_REDUCTION)
            is_full = not knots.has_room(columns.space)
            if is_full:  # No later rung could do better, so this one goes all the way.
                tolerance = min(accuracy / 4, _EXACT * scales.spread)
            value = _optimised_bound(columns, tolerance, scales.spread, given)
        is_proved = value > -math.inf and verification.is_enumerable(columns.space)
        # A discrete law with a long tail is listed only in part.
        is_proved &= all(law.highest_moment == math.inf for law in self._laws)
        is_settled = is_full and columns.gap < 2 * tolerance
        self._gain = abs(value - self._value)
        self._value = value
        self._columns = columns
        self._rung += 1
        self._is_finished = is_settled or value == -math.inf or self._rung >= _MOST_RUNGS
        logger.info("%d spline functions give the lower bound %.8g.", size, value)
        return bound_of(columns, value, is_proved)

    def _first_columns(
        self, grids: Sequence[Grid], sizes: np.ndarray, usual_cost: float, rng: np.random.Generator
    ) -> ColumnGeneration:
        """Constant potentials with a few knots, in as many boxes as the cost has `sizes`."""
        num_cells = max(4, _FIRST_CELLS // self._num_splines)
        inner = [knots.first_knots(grid, num_cells) for grid in grids[: self._num_splines]]
        space = knots.space_with(grids, inner, sizes)
        return ColumnGeneration(
            self._cost, space, np.full(space.size, usual_cost / len(grids)), rng
        )

    def _finer_columns(
        self, last: ColumnGeneration, sizes: np.ndarray, accuracy: float, rng: np.random.Generator
    ) -> ColumnGeneration:
        """The potentials and configurations of the `last` rung, with more knots."""
        last.rng = rng
        slacks, probes = last.slacks()
        count = math.ceil(_growth(last) * last.space.size / 2)
        inner = knots.refined(last.space, last.coefficients, slacks, count)
        space = knots.space_with(self._finer_grids(last, _NEGLIGIBLE * accuracy), inner, sizes)
        columns = ColumnGeneration(
            self._cost, space, space.fitted(last.space, last.coefficients), rng
        )
        columns.add(np.r_[last.positions, probes])
        loss = min(knots.cell_masses(last.space) @ slacks, self._gain)
        columns.gap = max(last.gap, loss, accuracy)
        columns.radius = last.radius
        return columns

    def _first_grids(self) -> list[Grid]:
        made: dict[int, Grid] = {}
        for law in self._laws:
            budget.current().check()
            if id(law) not in made:
                made[id(law)] = grid_of(law)
        return [made[id(law)] for law in self._laws]

    def _finer_grids(self, last: ColumnGeneration, allowed: float) -> list[Grid]:
        """The grids of the `last` rung, with more points where a potential jumps."""
        grids = []
        parts = last.space.split(last.coefficients)
        for law, spline, coefficients in zip(self._laws, last.space.splines, parts, strict=False):
            budget.current().check()
            grid = spline.grid
            if grid.extra_levels is not None and len(spline.knots) > 1:
                levels = knots.levels_at_jumps(spline, coefficients, allowed)
                if len(levels):
                    grid = grid_of(law, np.r_[grid.extra_levels, levels])
            grids.append(grid)
        return grids * (len(self._laws) // len(grids))

    def state(self) -> dict[str, Tensor]:
        """What `load_state` needs to go on as this ladder would."""
        if self._columns is None:
            return {}
        arrays = self._columns.state()
        arrays["progress"] = np.array([self._rung, self._value, self._gain, self._is_finished])
        for slot, spline in enumerate(self._columns.space.splines):
            arrays[f"knots_{slot}"] = spline.knots
            if spline.grid.extra_levels is not None:
                arrays[f"extra_levels_{slot}"] = spline.grid.extra_levels
        return {name: torch.from_numpy(array.copy()) for name, array in arrays.items()}

    def load_state(self, state: dict[str, Tensor]) -> None:
        """Go on from the `state` of a ladder with the same laws and cost."""
        if not state:
            return
        arrays = {name: tensor.numpy(force=True).copy() for name, tensor in state.items()}
        splines = []
        for slot, law in enumerate(self._laws[: self._num_splines]):
            grid = grid_of(law, arrays.get(f"extra_levels_{slot}"))
            splines.append(Spline(grid, grid.indices_of(arrays[f"knots_{slot}"])))
        space = SplineSpace(splines, len(self._laws))
        rng = np.random.default_rng(self._seed)
        self._columns = ColumnGeneration(self._cost, space, arrays["coefficients"], rng)
        self._columns.load_state(arrays)
        rung, self._value, self._gain, is_finished = arrays["progress"].tolist()
        self._rung = int(rung)
        self._is_finished = bool(is_finished)


def _growth(last: ColumnGeneration) -> float:
    return _GROWTH if last.is_converged else _SLOW_GROWTH


def _optimised_bound(
    columns: ColumnGeneration, tolerance: float, least_radius: float, hints: np.ndarray
) -> float:
    """Optimise the potentials and verify them; and once more, if that shows much to mend."""
    if not len(columns.costs):
        return -math.inf
    space = columns.space
    for _ in range(2):
        columns.run(tolerance, least_radius, _ROUNDS)
        hoped = columns.estimate(columns.coefficients)
        if verification.is_enumerable(space):
            charge = verification.enumerated_charge(columns)
        else:
            charge = verification.searched_charge(columns, hints) + _MARGIN * max(
                tolerance, columns.gap / 4
            )
        value = float(space.masses @ columns.coefficients - charge)
        if columns.is_unbounded or not value > -math.inf:
            return -math.inf
        if hoped - value < 2 * max(columns.gap, tolerance):
            break
        columns.gap = hoped - value
    return value - space.mean_error(columns.coefficients)
