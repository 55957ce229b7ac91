"""Payoffs made of a user's own functions, which are known only by their values."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support import checks
from torch_mcot.finance.prices.payoffs.base import Axes, Payoff

MOST_DATES = 3
"""For a function of whole paths, whose table has an axis for each date."""

_MOST_DISCRETE = 64  # States. More are interpolated, which is less exact but bounds the work.
_QUANTILES = np.linspace(0, 1, 33)  # Of a running state, as its first nodes.


class NotFinite(ValueError):
    """A user's function gave NaN or infinity."""


def _call(function: Callable[..., Any], name: str, *arguments: np.ndarray, **known: int) -> Any:
    """The checked values `(K,)` of a user's `function` of tensors with K rows."""
    count = len(arguments[0])
    values = function(*(torch.from_numpy(each.copy()) for each in arguments), *known.values())
    values = checks.real_array(f"The result of {name}", values)
    if values.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"{name} must return one value for each row, of shape ({count},), not {values.shape}."
        )
    values = values.reshape(count)
    if not np.isfinite(values).all():
        row = int(np.isfinite(values).argmin())
        place = ", ".join(str(each[row].tolist()) for each in arguments)
        raise NotFinite(f"{name} must be finite, but is {values[row]} at {place}.")
    return values


def _call_on_pairs(
    function: Callable[..., Any], name: str, state: np.ndarray, prices: np.ndarray, **known: int
) -> np.ndarray:
    """`_call` for a state of one coordinate and `prices`, which broadcast."""
    first, second = np.broadcast_arrays(state[..., 0], prices)
    return _call(function, name, first.ravel(), second.ravel(), **known).reshape(first.shape)


def _require_callable(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {function!r}.")


def as_payoff(given: Any) -> Payoff:
    """A user's `payoff` argument."""
    if isinstance(given, type):
        raise TypeError(f"payoff is the class {given.__name__}. Call it with its arguments.")
    _require_callable("payoff", given)
    return given if isinstance(given, Payoff) else PathFunction(given)


class PathFunction(Payoff):
    """Any function from paths `(K, T)` to payoffs `(K,)`. Its state is the path so far."""

    has_rewards = state_is_price = True

    def __init__(self, function: Callable[[Tensor], Any]) -> None:
        self.function = function

    def check_dates(self, num_dates: int) -> None:
        if num_dates > MOST_DATES:
            raise ValueError(
                f"A function of whole paths may have {MOST_DATES} dates, not {num_dates}. Use "
                "Asian, Lookback, Barrier, SumOverSteps or RunningState of torch_mcot.finance."
            )

    def first_state(self) -> np.ndarray:
        return np.zeros(0)

    def update(
        self, date: int, num_dates: int, state: np.ndarray, prices: np.ndarray
    ) -> np.ndarray:
        if date == num_dates - 1:
            return np.zeros((*np.broadcast_shapes(state.shape[:-1], prices.shape), 0))
        return _appended(state, prices)

    def reward(
        self, date: int, num_dates: int, state: np.ndarray, prices: np.ndarray
    ) -> np.ndarray:
        if date < num_dates - 1:
            return np.zeros(prices.shape)
        paths = _appended(state, prices)
        values = _call(self.function, "The payoff", paths.reshape(-1, num_dates))
        return values.reshape(paths.shape[:-1])

    def state_axes(self, date: int, prices: np.ndarray, nodes: list[np.ndarray]) -> Axes:
        return () if date == len(prices) - 1 else tuple(prices[: date + 1])


def _appended(state: np.ndarray, prices: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*np.moveaxis(state, -1, 0), prices), axis=-1)


class SumOverSteps(Payoff):
    """The sum of `function(earlier, later)` over each two successive dates, as in a cliquet.

    Args:
        function: From two tensors of prices `(K,)` to amounts `(K,)`.
        start: Today's price. If it is given, the step from it to the first date counts too.
    """

    has_rewards = state_is_price = True

    def __init__(
        self, function: Callable[[Tensor, Tensor], Any], *, start: float | None = None
    ) -> None:
        _require_callable("function", function)
        self.function = function
        self.start = None if start is None else checks.non_negative("start", start)

    def first_state(self) -> np.ndarray:
        return np.array([self.start or 0.0])

    def update(
        self, date: int, num_dates: int, state: np.ndarray, prices: np.ndarray
    ) -> np.ndarray:
        return _appended(state, prices)[..., 1 : 1 if date == num_dates - 1 else 2]

    def reward(
        self, date: int, num_dates: int, state: np.ndarray, prices: np.ndarray
    ) -> np.ndarray:
        if date == 0 and self.start is None:
            return np.zeros(prices.shape)
        return _call_on_pairs(self.function, "The function of a step", state, prices)

    def state_axes(self, date: int, prices: np.ndarray, nodes: list[np.ndarray]) -> Axes:
        return () if date == len(prices) - 1 else (prices[date],)


class RunningState(Payoff):
    """A payoff of the last price and of one number that is carried from date to date.

    Args:
        start: The state before the first date.
        update: `update(state, price, date)` gives the state after a date, which counts from 0.
            The state, the price and the result are tensors `(K,)`.
        payoff: `payoff(state, price)` gives the amount, from the final state and the last price.
    """

    def __init__(
        self,
        start: float,
        update: Callable[[Tensor, Tensor, int], Any],
        payoff: Callable[[Tensor, Tensor], Any],
    ) -> None:
        first = checks.finite_tensor("start", start)
        if first.numel() != 1:
            raise ValueError(f"The state must be one number, but start has {first.numel()}.")
        _require_callable("update", update)
        _require_callable("payoff", payoff)
        self.start = float(first)
        self._update = update
        self._payoff = payoff

    def first_state(self) -> np.ndarray:
        return np.array([self.start])

    def update(
        self, date: int, num_dates: int, state: np.ndarray, prices: np.ndarray
    ) -> np.ndarray:
        return _call_on_pairs(self._update, "update", state, prices, date=date)[..., None]

    def settlement(self, state: np.ndarray, prices: np.ndarray) -> np.ndarray:
        return _call_on_pairs(self._payoff, "payoff", state, prices)

    def discrete_states(self, prices: np.ndarray) -> list[np.ndarray] | None:
        states = [self.first_state()]
        for date, row in enumerate(prices):
            places = np.linspace(0, len(row) - 1, 16 * max(len(row), _MOST_DISCRETE))
            finer = np.union1d(row, np.interp(places, np.arange(len(row)), row))
            states.append(
                np.unique(self.update(date, len(prices), states[-1][:, None, None], finer))
            )
            if len(states[-1]) > _MOST_DISCRETE:
                return None
        return states[1:]

    def first_nodes(self, prices: np.ndarray, paths: np.ndarray) -> list[np.ndarray]:
        return state_nodes(self, prices, paths)


def state_nodes(payoff: Payoff, prices: np.ndarray, paths: np.ndarray) -> list[np.ndarray]:
    """First nodes for a running state: its quantiles on `paths`, and its values on flat paths.

    The flat paths stay at one node of the grid of `prices (T, n)`, and so show the state's range.
    """
    every = np.r_[paths, prices.T]
    state = np.tile(payoff.first_state(), (len(every), 1))
    nodes = []
    for date, row in enumerate(every.T):
        state = payoff.update(date, len(prices), state, row)
        typical, flat = np.split(state[:, 0], [len(paths)])
        nodes.append(np.union1d(np.quantile(typical, _QUANTILES), flat))
    return nodes
