"""What the backward induction needs from a payoff."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support import checks
from torch_mcot._support.precision import float64_home

Axes = tuple[np.ndarray, ...]


class Payoff(ABC):
    """An amount that is paid on the last date: the sum of rewards, and a final settlement.

    Its methods take and return NumPy arrays in the user's units. States have a last axis for their
    coordinates, and otherwise broadcast with the prices. `date` counts from 0.

    Attributes:
        is_proved: Whether its hedges are proved, because its form is known between and beyond the
            nodes of a grid. If so it is never negative, it has no rewards, its settlement is
            bilinear between nodes, and `far_slopes` are exact bounds.
        is_update_known: Whether `update_errors` are exact bounds. Otherwise they are searched for.
        is_convex: Whether, for any later prices, it is convex in the state.
        has_rewards: Whether `reward` is ever not zero.
        state_is_price: Whether the last coordinate of the state is always the latest price, and
            the others are earlier ones.
        extreme: "highest" or "lowest" if the state is that price so far.
    """

    is_proved = False
    is_update_known = False
    is_convex = False
    has_rewards = False
    state_is_price = False
    extreme: str | None = None

    def __call__(self, paths: Any) -> Tensor:
        """The payoff `(K,)` of `paths (K, T)`."""
        return like_paths(self.of_paths(as_paths(paths)), paths)

    def of_paths(self, paths: np.ndarray) -> np.ndarray:
        """The payoff `(K,)` of checked `paths (K, T)`."""
        num_dates = paths.shape[1]
        self.check_dates(num_dates)
        state = np.tile(self.first_state(), (len(paths), 1))
        total = np.zeros(len(paths))
        for date, prices in enumerate(paths.T):
            total += self.reward(date, num_dates, state, prices)
            state = self.update(date, num_dates, state, prices)
        return total + self.settlement(state, paths[:, -1])

    def check_dates(self, num_dates: int) -> None:  # noqa: B027
        """Raise if the payoff makes no sense for so many dates."""

    def first_state(self) -> np.ndarray:
        """The state before the first date."""
        return np.zeros(1)

    @abstractmethod
    def update(
        self, date: int, num_dates: int, state: np.ndarray, prices: np.ndarray
    ) -> np.ndarray:
        """The state after `date`, from the one before and that date's `prices`."""

    def reward(
        self, date: int, num_dates: int, state: np.ndarray, prices: np.ndarray
    ) -> np.ndarray:
        """What `date` adds to the payoff, from the state before it."""
        return np.zeros(prices.shape)

    def settlement(self, state: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """What is added at the end, from the state after the last date and its `prices`."""
        return np.zeros(np.broadcast_shapes(state.shape[:-1], prices.shape))

    def key_prices(self) -> list[float]:
        """Prices at which the payoff has a kink or a jump, and which a grid must hold."""
        return []

    def discrete_states(self, prices: np.ndarray) -> list[np.ndarray] | None:
        """All the states after each date if they are few, as seen at `prices (T, n)`; else None."""
        return None

    def first_nodes(self, prices: np.ndarray, paths: np.ndarray) -> list[np.ndarray]:
        """Nodes for the state after each date, to be refined; none if they follow the prices.

        `prices (T, n)` is a coarse grid, and `paths (K, T)` are typical ones.
        """
        return []

    def state_axes(self, date: int, prices: np.ndarray, nodes: list[np.ndarray]) -> Axes:
        """The nodes of each coordinate of the state after `date`, on a grid of `prices (T, n)`."""
        return (nodes[date],)

    def update_errors(self, states: np.ndarray, prices: np.ndarray) -> np.ndarray | None:
        """How far the update can be below and above its bilinear interpolant, `(2, A - 1, n - 1)`.

        None stands for zeros. A payoff is asked only if `is_update_known`.
        """
        return None

    def far_slopes(self, date: int, tops: np.ndarray, sign: int, states: np.ndarray) -> np.ndarray:
        """The most that `sign` times the payoff rises per unit of price above `tops[date]`.

        With all prices cut off at their `tops (T,)`, `covering_settlement` and these slopes times
        what was cut off must cover the payoff. The result may depend on the `states (A,)` before
        `date` only if they are discrete. Only a payoff that `is_proved` is asked.
        """
        raise NotImplementedError

    def covering_settlement(
        self, tops: np.ndarray, sign: int, states: np.ndarray, table: np.ndarray
    ) -> np.ndarray:
        """`table (A, n)`, which is `sign` times the settlement, raised as `far_slopes` needs."""
        return table


def as_paths(paths: Any, num_dates: int | None = None) -> np.ndarray:
    """A user's `paths (K, T)`, or `(K, T, 1)` as plans have them, as checked float64."""
    array = checks.real_array("paths", paths)
    if array.ndim == 3 and array.shape[2] == 1:
        array = array[:, :, 0]
    if array.ndim != 2 or not array.shape[1] or num_dates not in (None, array.shape[1]):
        raise ValueError(
            f"paths must have the shape (K, {num_dates or 'T'}), with a price for each date and "
            f"none for today, not {array.shape}."
        )
    checks.require_finite("paths", array)
    if (array < 0).any():
        raise ValueError(f"Prices are not negative, but paths holds {array.min():g}.")
    return array


def like_paths(values: np.ndarray, paths: Any) -> Tensor:
    """`values` as a float64 tensor, on the device of the user's `paths` if it can hold one."""
    device = paths.device if isinstance(paths, Tensor) else torch.device("cpu")
    return torch.from_numpy(values).to(float64_home(device))
