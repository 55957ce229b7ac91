"""A search without derivatives for configurations of least reduced cost, from many starts."""

from collections.abc import Sequence

import numpy as np
import torch

from torch_mcot._support.autodiff import call_like
from torch_mcot.brackets.line.splines import Spline, SplineSpace
from torch_mcot.costs import Cost
from torch_mcot.running import budget, work

_STEPS = np.array([-4, -1, -0.25, 0.25, 1, 4])  # Tried along a slot, in units of the last step.
_ZOOM = np.array([-0.75, -0.5, -0.25, 0.25, 0.5, 0.75])
_SCANNED = 12  # Points in a scan of a whole slot. More find narrow dips sooner, at more cost.
_TRIALS = 8  # In a move of several slots, likewise.
_SHAKES = 32  # Trials with random steps in a few slots, likewise.


def costs_at(cost: Cost, positions: np.ndarray) -> np.ndarray:
    """The costs `(K,)` of `positions (K, M)`.

    NaN counts as `+inf`: formulas break down at the very edge of a support and far out in a tail.
    """
    values = np.empty(len(positions))
    for piece in budget.pieces(len(positions), work.pair_cost(positions.shape[1], 1) * 10):
        with torch.no_grad():
            found = call_like(cost, torch.from_numpy(positions[piece, :, None].copy()))
        values[piece] = found.numpy(force=True)
    values[np.isnan(values)] = np.inf
    return values


class Population:
    """Configurations that each descend in reduced cost, within a box of their own.

    The reduced cost is the cost less the sum of the potentials.

    Attributes:
        positions: The best `(P, M)` that each has reached, with its `reduced` cost `(P,)`.
    """

    def __init__(
        self,
        cost: Cost,
        space: SplineSpace,
        coefficients: np.ndarray,
        starts: np.ndarray,
        box: tuple[np.ndarray, np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        self._cost = cost
        self._splines = space.of_slot
        self._coefficients = space.split(coefficients)
        self._low, self._high = box
        self._rng = rng
        self._rows = np.arange(len(starts))
        self._slots = range(starts.shape[1])
        self.positions = starts.copy()
        self._potentials = np.zeros_like(starts)
        self.reduced = np.full(len(starts), np.inf)
        self._try(self._slots, starts.T[..., None], always=True)
        self._steps = np.stack([self._cell_widths(slot) for slot in self._slots], axis=1) / 4

    def sweep(self, scans: bool) -> None:
        """Move each slot alone, then pairs of slots, then all. `scans` tries distant points too."""
        before = self.positions.copy()
        order = self._rng.permutation(len(self._slots))
        for slot in order:
            self._move_slot(slot, scans)
        for pair in zip(order[::2], np.roll(order, -1)[::2], strict=True):
            if len(order) > 1:
                self._move_pair(*pair)
        self._move_all(before)
        if scans:
            self._shake()

    def hop(self) -> None:
        """Displace one slot and let another follow, to move along a kink or a jump of any shape."""
        moved, follower = self._rng.permutation(len(self._slots))[[0, -1]]
        kept = self.positions.copy(), self._potentials.copy(), self.reduced.copy()
        here = self.positions[:, moved, None]
        near = here + self._cell_widths(moved)[:, None] * self._random_factors(1, 0.01, 2)
        kinds = self._rng.integers(4, size=here.shape)
        choices = [near, near, self._nearest_knots(moved, near), self._anywhere(moved, 1)]
        self._try([moved], [np.choose(kinds, choices)], always=True)
        width = self._cell_widths(follower)[:, None]
        nearby = self.positions[:, follower, None] + width * self._random_factors(_TRIALS, 0.01, 2)
        self._try([follower], [np.hstack([nearby, self._anywhere(follower, _SCANNED)])])
        width = 2 * self._cell_widths(follower)[:, None]
        for _ in range(9):
            self._try([follower], [self.positions[:, follower, None] + width * _ZOOM])
            width /= 4
        is_worse = self.reduced > kept[2]
        for now, earlier in zip(
            (self.positions, self._potentials, self.reduced), kept, strict=True
        ):
            now[is_worse] = earlier[is_worse]

    def _move_slot(self, slot: int, scans: bool) -> None:
        here = self.positions[:, slot, None].copy()
        steps = self._steps[:, slot] * self._rng.uniform(0.7, 1.4, len(here))
        trials = [here + steps[:, None] * _STEPS, self._nearest_knots(slot, here)]
        if scans:
            trials.append(self._anywhere(slot, _SCANNED))
        self._try([slot], [np.hstack(trials)])
        moved = np.abs(self.positions[:, slot] - here[:, 0])
        least = 1e-7 * self._cell_widths(slot)
        self._steps[:, slot] = np.maximum(np.maximum(moved, steps / 8), least)

    def _move_pair(self, first: int, second: int) -> None:
        """Equal or opposite steps keep a difference or a sum, on which most kinks depend."""
        here = self.positions[:, first, None]
        steps = self._cell_widths(first)[:, None] * self._random_factors(_TRIALS, 0.003, 2)
        steps[:, :2] = self._nearest_knots(first, here) - here
        steps[:, 2:4] = self._anywhere(first, 1) - here
        steps = (here + steps).clip(self._low[:, first, None], self._high[:, first, None]) - here
        signs = np.resize([1, -1], _TRIALS)
        self._try([first, second], [here + steps, self.positions[:, second, None] + signs * steps])

    def _move_all(self, before: np.ndarray) -> None:
        """Go on as the sweep went, towards or away from another configuration, or shift all."""
        here = self.positions
        onwards = (here - before)[..., None] * np.array([0.5, 1.5, 4, 10])
        others = here[self._rng.integers(len(here), size=(len(here), 3))].transpose(0, 2, 1)
        towards = (others - here[..., None]) * self._random_factors(3, 0.003, 0.5)[:, None]
        shift = self._cell_widths(0)[:, None] * self._random_factors(2, 0.003, 1)
        shifts = np.broadcast_to(shift[:, None], (*here.shape, 2))
        trials = here[..., None] + np.concatenate([onwards, towards, shifts], axis=2)
        self._try(self._slots, trials.transpose(1, 0, 2))

    def _shake(self) -> None:
        """Move a few slots at once by unrelated steps, for costs that no other move fits."""
        shape = (len(self._rows), _SHAKES)
        shares = self._rng.uniform(2, 5, shape) / len(self._slots)
        sizes = self._random_factors(_SHAKES, 0.01, 1)
        trials = np.repeat(self.positions.T[..., None], _SHAKES, axis=2)
        for spline, here, points in zip(self._splines, self.positions.T, trials, strict=True):
            rows, _ = moved = np.nonzero(self._rng.random(shape) < shares)
            cells, within = spline.locate(here)
            steps = sizes[moved] * len(spline.widths) * self._rng.uniform(-1, 1, len(rows))
            places = (cells + within)[rows] + steps
            points[moved] = np.interp(places, np.arange(len(spline.knots)), spline.knots)
        self._try(self._slots, trials)

    def _try(
        self, slots: Sequence[int], trials: Sequence[np.ndarray] | np.ndarray, always: bool = False
    ) -> None:
        """Put `trials`, each `(P, n)`, in `slots`. Keep the best if it is lower, or `always`."""
        count = trials[0].shape[1]
        candidates = np.repeat(self.positions[:, None], count, axis=1)
        potentials = []
        for slot, points in zip(slots, trials, strict=True):
            spline = self._splines[slot]
            points = points.clip(self._low[:, slot, None], self._high[:, slot, None])
            candidates[..., slot] = points = spline.grid.nearest(points)
            potentials.append(spline.evaluate(self._coefficients[slot], points))
        is_held = np.ones(len(self._slots))
        is_held[slots] = 0
        reduced = costs_at(self._cost, candidates.reshape(-1, len(is_held))).reshape(-1, count)
        reduced -= sum(potentials) + (self._potentials @ is_held)[:, None]
        best = reduced.argmin(1)
        rows = np.flatnonzero((reduced[self._rows, best] < self.reduced) | always)
        chosen = rows, best[rows]
        self.positions[rows] = candidates[chosen]
        self.reduced[rows] = reduced[chosen]
        for slot, values in zip(slots, potentials, strict=True):
            self._potentials[rows, slot] = values[chosen]

    def _cell_widths(self, slot: int) -> np.ndarray:
        """The width of the cell that each configuration has `slot` in."""
        spline = self._splines[slot]
        return spline.widths[spline.locate(self.positions[:, slot])[0]]

    def _nearest_knots(self, slot: int, points: np.ndarray) -> np.ndarray:
        spline = self._splines[slot]
        cells, within = spline.locate(points)
        return spline.knots[cells + (within > 0.5) * (len(spline.knots) > 1)]

    def _anywhere(self, slot: int, count: int) -> np.ndarray:
        return scattered(self._splines[slot], (len(self._rows), count), self._rng)

    def _random_factors(self, count: int, least: float, most: float) -> np.ndarray:
        """Numbers `(P, count)` of either sign, whose sizes have evenly spread logarithms."""
        draws = self._rng.uniform(-1, 1, (len(self._rows), count))
        return np.copysign(least * (most / least) ** np.abs(draws), draws)


def scattered(spline: Spline, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Points that are spread evenly over the cells along each row. A fifth of them are knots."""
    places = (np.arange(shape[1]) + rng.random(shape)) / shape[1] * len(spline.widths)
    cells = places.astype(int).clip(max=len(spline.widths) - 1)
    within = (1.25 * (places - cells) - 0.125).clip(0, 1)
    return spline.knots[cells] + within * spline.widths[cells]
