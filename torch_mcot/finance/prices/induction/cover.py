"""What makes a hedge that is found on a grid hold between and beyond its nodes.

Off the grid, the capital that is needed and the position in the asset are interpolated between the
states, and the capital is linear between two prices. So the hedge holds on every path if, on each
date and in each box of the grid, the interpolant of what is needed at the corners lies above what
is needed inside. Margins on the rewards make it so. Beyond the last price, the options and the
trades together must rise as steeply as the payoff can.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torch_mcot.finance.prices.induction.diagonals import (
    at_corners,
    cover_extreme,
    diagonal_margins,
)
from torch_mcot.finance.prices.induction.flows import Moves, best_moves
from torch_mcot.finance.prices.induction.grid import in_money
from torch_mcot.finance.prices.induction.lattice import Envelope, Lattice, Step, product
from torch_mcot.finance.prices.payoffs.base import Axes
from torch_mcot.finance.prices.payoffs.majorants import Function, Majorant
from torch_mcot.kernels.prices.margins import interpolation_margins

_NO_ERRORS = np.zeros((0, 0, 0))


@dataclass(frozen=True)
class Strategy:
    """Today's `cash`, and for each date the `positions` in the asset and the `margins`, `(A, n)`.

    Attributes:
        worst_moves: Those of a martingale under which all the cash is needed.
    """

    cash: float
    positions: list[np.ndarray]
    margins: list[np.ndarray]
    worst_moves: list[Moves]


class Cover:
    """The margins for one lattice.

    Attributes:
        lattice: The `plain` one with all that does not depend on the options: rewards and a
            settlement whose interpolants cover the payoff's, and the gains at infinity.
        evaluations: How often a user's functions were evaluated for that.
    """

    def __init__(self, plain: Lattice) -> None:
        self.plain = plain
        self._prices = in_money(plain.grid.forwards, plain.grid.prices, plain.payoff)
        self.evaluations = 0
        self.lattice = self._with_far_gains() if plain.payoff.is_proved else self._with_majorants()
        self._errors = [self._update_errors(date) for date in range(len(plain.steps))]

    def strategy(self, options: list[np.ndarray], far_slopes: list[float]) -> Strategy:
        """The cash and the trades that cover the payoff, with options as in `Lattice.envelopes`."""
        lattice = self.lattice
        prices = lattice.grid.prices
        positions, margins = [], []

        def margins_before(date: int, envelope: Envelope | None) -> np.ndarray:
            if envelope is None:
                margins.append(self._margins(date, lattice.settlement))
                return margins[-1]
            positions.append(envelope.slopes(prices))
            capital = self._with_diagonals(date + 1, envelope.values, positions[-1])
            margins.append(self._margins(date, capital))
            if capital is not envelope.values:
                margins[-1] += lattice.steps[date].reached(capital - envelope.values)
            return margins[-1]

        envelopes = lattice.envelopes(options, far_slopes, margins_before)
        positions.append(envelopes[0].slopes(prices))
        cash = lattice.first_line(envelopes)[0]
        return Strategy(cash, positions[::-1], margins[::-1], best_moves(lattice, envelopes))

    def _with_diagonals(self, date: int, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The capital `values` before `date`, with what kinks along diagonals need besides."""
        grid = self.plain.grid
        if self._follows_extreme(date):
            is_highest = self.plain.payoff.extreme == "highest"
            return cover_extreme(grid.prices, values, positions, is_highest)
        if grid.scales[date - 1] == grid.forwards[date - 1]:
            return values
        cells = self._diagonal(date)
        widths = np.where(cells < 0, 0, np.diff(grid.prices)[cells])
        lacking = diagonal_margins(widths, positions.reshape(-1, len(cells) + 1, len(grid.prices)))
        return values + at_corners(lacking).reshape(values.shape)

    def _follows_extreme(self, date: int) -> bool:
        """Whether `cover_extreme` applies to the move to `date`, in place of `update_errors`."""
        plain = self.plain
        if plain.payoff.extreme is None or plain.factor > 0 or date == 0:
            return False
        step = plain.steps[date]
        axes = [*step.axes, *step.next_axes, self._prices[date - 1]]
        return all(np.array_equal(each, self._prices[date]) for each in axes)

    def _margins(self, date: int, following: np.ndarray) -> np.ndarray:
        """Rewards `(A, n)` for `date` that cover the capital `following` it, inside each box."""
        step = self.lattice.steps[date]
        margins = np.zeros(step.index.shape)
        if self.plain.grid.is_discrete:
            # Where the next state changes within a cell, both of its ends must cover both states.
            columns = np.arange(step.index.shape[1])
            own = following[step.index, columns]
            margins[:, 1:] = (following[step.index[:, :-1], columns[1:]] - own[:, 1:]).clip(0)
            from_right = following[step.index[:, 1:], columns[:-1]] - own[:, :-1]
            margins[:, :-1] = np.maximum(margins[:, :-1], from_right)
        elif step.next_axes:
            interpolation_margins(
                step.index,
                step.fraction,
                following,
                np.ascontiguousarray(product(step.next_axes)[:, -1]),
                self._height(step),
                self._errors[date],
                margins,
            )
        return margins

    def with_raises(self, margins: list[np.ndarray]) -> list[np.ndarray]:
        """`margins` for each date, with all else by which the payoff was raised on the nodes."""
        pairs = zip(self.lattice.steps, self.plain.steps, strict=True)
        totals = [own + a.rewards - b.rewards for own, (a, b) in zip(margins, pairs, strict=True)]
        raises = self.lattice.settlement - self.plain.settlement
        totals[-1] += self.lattice.steps[-1].reached(raises)
        return [total.clip(0) for total in totals]

    def _height(self, step: Step) -> int:
        """1 if a box spans two states, and 0 if the next state does not depend on where between."""
        is_apart = self.plain.payoff.state_is_price or self.plain.grid.is_discrete
        return int(len(step.index) > 1 and not is_apart)

    def _with_far_gains(self) -> Lattice:
        plain = self.plain
        tops = self._prices[:, -1]
        sign = 1 if plain.factor > 0 else -1
        unit = abs(plain.factor)
        steps = list(plain.steps)
        gains = np.zeros(len(plain.settlement))
        for date, step in reversed(list(enumerate(steps))):
            slopes = plain.payoff.far_slopes(date, tops, sign, step.axes[0])
            gains = unit * plain.grid.forwards[date] * slopes + gains[step.index[:, -1]]
            steps[date] = dataclasses.replace(step, far_gains=gains)
        states = steps[-1].next_axes[0]
        table = plain.payoff.covering_settlement(tops, sign, states, plain.settlement / unit)
        return dataclasses.replace(plain, steps=steps, settlement=unit * table)

    def _with_majorants(self) -> Lattice:
        plain = self.plain
        payoff = plain.payoff
        num_dates = len(plain.steps)
        if not payoff.has_rewards:
            axes = plain.steps[-1].next_axes
            raises = self._raises(payoff.settlement, plain.factor, axes, -1, plain.settlement)
            return dataclasses.replace(plain, settlement=plain.settlement + raises)
        added = []
        for date, step in enumerate(plain.steps):
            reward = functools.partial(payoff.reward, date, num_dates)
            if len(step.rewards) == len(step.index):
                added.append(self._raises(reward, plain.factor, step.axes, date, step.rewards))
            else:
                added.append(np.zeros(1))
        return plain.with_rewards(added)

    def _update_errors(self, date: int) -> np.ndarray:
        """How far the next state can be below and above its interpolant, in each box."""
        plain = self.plain
        step = plain.steps[date]
        if plain.payoff.state_is_price or plain.grid.is_discrete or self._follows_extreme(date):
            return _NO_ERRORS
        states = step.axes[0] if self._height(step) else step.axes[0].repeat(2)
        if plain.payoff.is_update_known:
            errors = plain.payoff.update_errors(states, self._prices[date])
            return _NO_ERRORS if errors is None else errors

        def update(state: np.ndarray, prices: np.ndarray) -> np.ndarray:
            return plain.payoff.update(date, len(plain.steps), state, prices)[..., 0]

        table = update(step.axes[0][:, None, None], self._prices[date])
        unit = float(np.median(np.abs(table))) or 1.0
        sides = []
        for factor in -1 / unit, 1 / unit:
            raises = unit * self._raises(update, factor, step.axes, date, factor * table)
            raises = np.maximum(raises[:, 1:], raises[:, :-1])
            sides.append(np.maximum(raises[1:], raises[:-1]) if self._height(step) else raises)
        return np.stack(sides)

    def _raises(
        self, function: Callable, factor: float, axes: Axes, date: int, table: np.ndarray
    ) -> np.ndarray:
        """What `table (A, n)` lacks to cover `factor * function(states, prices)` on `date`."""
        prices = self._prices[date]
        if len(table) > 1 and not self.plain.grid.is_discrete:
            return self._search(
                lambda points: factor * function(points[:, :-1], points[:, -1]),
                (*axes, prices),
                table,
                self._diagonal(date) if self.plain.payoff.state_is_price else None,
            )

        def at_state(state: np.ndarray) -> Function:
            return lambda points: factor * function(state[None], points[:, 0])

        rows = zip(product(axes), table, strict=True)
        return np.stack([self._search(at_state(state), (prices,), row) for state, row in rows])

    def _diagonal(self, date: int) -> np.ndarray:
        """For each cell of a state that is the last price, the same cell of `date`, or else -1.

        In those boxes the hedge covers a reward that is linear on each side of the diagonal. If the
        two dates have the same nodes, the margins of the earlier one see to that, as they make the
        capital in a cell at least the interpolant of its ends. Otherwise `_with_diagonals` does.
        """
        grid = self.plain.grid
        nodes = self.plain.steps[date].axes[-1] / grid.scales[date - 1]
        places = np.searchsorted(grid.prices, nodes * (1 - 1e-15)).clip(max=len(grid.prices) - 1)
        is_node = np.abs(grid.prices[places] - nodes) <= 1e-15 * nodes
        return np.where((np.diff(places) == 1) & is_node[1:] & is_node[:-1], places[:-1], -1)

    def _search(
        self, function: Function, axes: Axes, table: np.ndarray, diagonal: np.ndarray | None = None
    ) -> np.ndarray:
        majorant = Majorant(function, axes, table.reshape([len(each) for each in axes]), diagonal)
        raises = majorant.raises().reshape(table.shape)
        self.evaluations += majorant.evaluations
        return raises
