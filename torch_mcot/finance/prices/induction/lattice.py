"""A payoff tabulated on a grid, and the least capital that covers it there."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from torch_mcot.finance.prices.induction.grid import Grid, in_money
from torch_mcot.finance.prices.payoffs.base import Axes, Payoff
from torch_mcot.kernels.prices.envelopes import concave_envelopes
from torch_mcot.running import budget


@dataclass(frozen=True)
class Step:
    """The move to one date, from each of A states before it to each of n prices.

    Attributes:
        axes: The nodes of each coordinate of the state before the date. Its rows are their product.
        next_axes: The same after it.
        index: The row `(A, n)` of the next state, or of the one below it.
        fraction: How far `(A, n)` the next state is towards the row after that.
        rewards: `(A, n)`, or `(1, n)` if they are the same for all states.
        far_gains: What each unit of the mean earns `(A,)` if it goes to infinity, on this date and
            later ones. `-inf` keeps it from going there.
    """

    axes: Axes
    next_axes: Axes
    index: np.ndarray
    fraction: np.ndarray
    rewards: np.ndarray
    far_gains: np.ndarray

    def reached(self, table: np.ndarray) -> np.ndarray:
        """For each move `(A, n)`, a `table` by next state and price, interpolated where it ends."""
        below = np.take_along_axis(table, self.index, 0)
        above = np.take_along_axis(table, self.index + (self.fraction > 0), 0)
        return below + self.fraction * (above - below)


@dataclass(frozen=True)
class Envelope:
    """The capital `values (A, n)` that is needed before a date, by state and present price.

    Attributes:
        left: The price node `(A, n)` at which the edge through each node starts.
        right: Where it ends, or -1 if it has no end and the row's entry of `least_slopes (A,)`.
    """

    values: np.ndarray
    left: np.ndarray
    right: np.ndarray
    least_slopes: np.ndarray

    def slopes(self, prices: np.ndarray) -> np.ndarray:
        """The slope `(A, n)` to the right of each node; without an end there, that to its left."""
        rise = np.take_along_axis(self.values, self.right, 1)
        rise -= np.take_along_axis(self.values, self.left, 1)
        slopes = np.repeat(self.least_slopes[:, None], len(prices), axis=1)
        np.divide(rise, prices[self.right] - prices[self.left], out=slopes, where=self.right >= 0)
        slopes[:, -1] = np.where(np.isfinite(slopes[:, -1]), slopes[:, -1], slopes[:, -2])
        return slopes


@dataclass(frozen=True)
class Lattice:
    """`factor` times a payoff on a grid: its `steps`, and its `settlement` by state and price."""

    payoff: Payoff
    grid: Grid
    factor: float
    steps: list[Step]
    settlement: np.ndarray

    @classmethod
    def of(cls, payoff: Payoff, grid: Grid, factor: float) -> "Lattice":
        """Tabulate the `payoff`. Each axis of the state is stretched to hold all that reach it."""
        prices = in_money(grid.forwards, grid.prices, payoff)
        nodes = in_money(grid.scales, grid.nodes, payoff)
        axes = tuple(payoff.first_state()[:, None])
        steps = []
        for date, row in enumerate(prices):
            budget.current().check()
            states = product(axes)[:, None]
            shape = len(states), len(row)
            reached = payoff.update(date, len(prices), states, row)
            next_axes = payoff.state_axes(date, nodes, grid.states)
            index, fraction = np.zeros(shape, np.int32), np.zeros(shape)
            if next_axes:
                last = _stretched(next_axes[-1], reached[..., -1])
                next_axes = (*next_axes[:-1], last)
                index[:], fraction[:] = locate(last, reached[..., -1])
            if len(next_axes) > 1:  # The coordinates before the last are the old state.
                index += len(last) * np.arange(len(states), dtype=np.int32)[:, None]
            rewards = factor * np.atleast_2d(payoff.reward(date, len(prices), states, row))
            far_gains = np.full(len(states), -math.inf)
            steps.append(Step(axes, next_axes, index, fraction, rewards, far_gains))
            axes = next_axes
        settlement = factor * payoff.settlement(product(axes)[:, None], prices[-1])
        return cls(payoff, grid, factor, steps, settlement)

    @property
    def size(self) -> int:
        """The number of pairs of a state and a price, over all dates."""
        return sum(step.index.size for step in self.steps)

    def with_rewards(self, added: Sequence[np.ndarray]) -> "Lattice":
        """The same with `added` to the rewards of each date."""
        steps = [
            dataclasses.replace(step, rewards=step.rewards + more)
            for step, more in zip(self.steps, added, strict=True)
        ]
        return dataclasses.replace(self, steps=steps)

    def envelopes(
        self,
        options: Sequence[np.ndarray],
        far_slopes: Sequence[float],
        margins: Callable[[int, Envelope | None], np.ndarray] | None = None,
    ) -> list[Envelope]:
        """The capital that is needed before each date, with trades in the asset.

        Args:
            options: What the options that are held pay `(n,)` on each date.
            far_slopes: The slopes of those amounts beyond the last price.
            margins: From a date and the next one's envelope, if any, more rewards for that date.
        """
        prices = self.grid.prices
        vertices = np.empty(len(prices), np.int32)
        following = self.settlement
        found: list[Envelope] = []
        for date, step in reversed(list(enumerate(self.steps))):
            budget.current().check()
            rewards = step.rewards
            if margins is not None:
                rewards = rewards + margins(date, found[-1] if found else None)
            envelope = Envelope(
                np.empty(step.index.shape),
                np.empty(step.index.shape, np.int16),
                np.empty(step.index.shape, np.int16),
                step.far_gains - sum(far_slopes[date:]),
            )
            concave_envelopes(
                prices,
                step.index,
                step.fraction,
                rewards,
                options[date],
                following,
                envelope.least_slopes,
                envelope.values,
                envelope.left,
                envelope.right,
                vertices,
            )
            following = envelope.values
            found.append(envelope)
        return found[::-1]

    def first_line(self, envelopes: list[Envelope]) -> tuple[float, float]:
        """The capital that is needed today, and the first position in the asset."""
        today = self.grid.today
        first = envelopes[0]
        return float(first.values[0, today]), float(first.slopes(self.grid.prices)[0, today])


def product(axes: Axes) -> np.ndarray:
    """All states `(A, d)` of a grid with `axes`, with the last coordinate changing fastest."""
    if not axes:
        return np.zeros((1, 0))
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def locate(nodes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The last of `nodes` at or below each of `values`, and the fraction of the way to the next.

    Values beyond the nodes count as at their ends.
    """
    index = (np.searchsorted(nodes, values, "right") - 1).clip(0)
    return index, ((values - nodes[index]) / np.diff(nodes, append=np.inf)[index]).clip(0)


def _stretched(nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`nodes` with the least and the greatest of `values`, where those lie outside them."""
    return np.union1d(nodes, [min(values.min(), nodes[0]), max(values.max(), nodes[-1])])
