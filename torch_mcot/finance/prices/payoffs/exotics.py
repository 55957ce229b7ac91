"""Asian, lookback and barrier options, whose hedges are proved on every path."""

from typing import Any

import numpy as np

from torch_mcot._support import checks
from torch_mcot.finance.prices.payoffs.base import Axes, Payoff

_BESIDE_BARRIER = 1e-4  # Relative. Nearer prices sharpen the jump, but make a hedge's spreads huge.
_BARRIER_KINDS = ("up-and-out", "up-and-in", "down-and-out", "down-and-in")


def _vanilla(values: np.ndarray, strike: float, put: bool) -> np.ndarray:
    return (strike - values if put else values - strike).clip(0)


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


class Asian(Payoff):
    """A call, or a put, on the mean of the prices at all dates.

    Args:
        weights: One for each date, not negative, to sum the prices with in place of `1 / T`.
    """

    is_proved = is_update_known = is_convex = True

    def __init__(self, strike: float, *, put: bool = False, weights: Any = None) -> None:
        self.strike = checks.non_negative("strike", strike)
        self.put = _flag("put", put)
        self.weights = None if weights is None else checks.finite_tensor("weights", weights).numpy()
        if self.weights is not None and (self.weights.ndim != 1 or (self.weights < 0).any()):
            raise ValueError("weights must be a list of numbers that are not negative.")

    def check_dates(self, num_dates: int) -> None:
        if self.weights is not None and len(self.weights) != num_dates:
            raise ValueError(f"There are {len(self.weights)} weights, but {num_dates} dates.")

    def _weights(self, num_dates: int) -> np.ndarray:
        return np.full(num_dates, 1 / num_dates) if self.weights is None else self.weights

    def update(
        self, date: int, num_dates: int, state: np.ndarray, prices: np.ndarray
    ) -> np.ndarray:
        return state + self._weights(num_dates)[date] * prices[..., None]

    def settlement(self, state: np.ndarray, prices: np.ndarray) -> np.ndarray:
        return _vanilla(state[..., 0], self.strike, self.put) + 0 * prices

    def key_prices(self) -> list[float]:
        return [self.strike]

    def first_nodes(self, prices: np.ndarray, paths: np.ndarray) -> list[np.ndarray]:
        # Beyond the strike the payoff is linear in the sum, and at the end it is so below it too.
        sums = (self._weights(len(prices))[:, None] * prices).cumsum(0)
        nodes = []
        for date, row in enumerate(sums[:-1]):
            # The sum's cells should be as wide as the step that one cell of the price makes in it.
            places = np.arange(0, len(row) - 1, 1 / (date + 1))
            finer = np.interp(places, np.arange(len(row)), row)
            nodes.append(np.r_[finer[finer < self.strike], self.strike])
        return [*nodes, np.array([0, self.strike])]

    def far_slopes(self, date: int, tops: np.ndarray, sign: int, states: np.ndarray) -> np.ndarray:
        weight = self._weights(len(tops))[date]
        steepest = 0.0 if self.put else weight
        flattest = steepest if weight * tops[date] >= self.strike else steepest - weight
        return np.full(len(states), steepest if sign > 0 else -flattest)


class Lookback(Payoff):
    """An option on the highest price over all dates, or on the lowest.

    Without a `strike` it pays the highest price less the last, or the last less the lowest. With
    one it is a call on the highest price, or a put on the lowest.

    Args:
        extreme: "highest" or "lowest".
        start: The extreme so far, such as today's price. By default only the dates count.
    """

    is_proved = is_update_known = is_convex = True

    def __init__(
        self, strike: float | None = None, *, extreme: str = "highest", start: float | None = None
    ) -> None:
        self.strike = None if strike is None else checks.non_negative("strike", strike)
        self.extreme = checks.one_of("extreme", extreme, ("highest", "lowest"))
        self.start = None if start is None else checks.non_negative("start", start)

    @property
    def _is_highest(self) -> bool:
        return self.extreme == "highest"

    def update(
        self, date: int, num_dates: int, state: np.ndarray, prices: np.ndarray
    ) -> np.ndarray:
        if date == 0 and self.start is None:
            return prices[..., None] + 0 * state
        return (np.maximum if self._is_highest else np.minimum)(state, prices[..., None])

    def first_state(self) -> np.ndarray:
        return np.array([self.start or 0.0])

    def settlement(self, state: np.ndarray, prices: np.ndarray) -> np.ndarray:
        if self.strike is not None:
            return _vanilla(state[..., 0], self.strike, not self._is_highest) + 0 * prices
        return state[..., 0] - prices if self._is_highest else prices - state[..., 0]

    def key_prices(self) -> list[float]:
        return [price for price in (self.strike, self.start) if price is not None]

    def state_axes(self, date: int, prices: np.ndarray, nodes: list[np.ndarray]) -> Axes:
        return (np.union1d(prices[date], self.key_prices()),)

    def update_errors(self, states: np.ndarray, prices: np.ndarray) -> np.ndarray:
        # The gap between E max(a, b) and max(E a, E b) is at most half the deviation of a - b.
        # It is also at most how far a - b reaches on its shorter side of zero.
        reach = np.minimum(states[1:, None] - prices[:-1], prices[1:] - states[:-1, None])
        gaps = np.minimum(np.hypot.outer(np.diff(states), np.diff(prices)) / 4, reach.clip(0))
        return np.stack([gaps, 0 * gaps] if self._is_highest else [0 * gaps, gaps])

    def far_slopes(self, date: int, tops: np.ndarray, sign: int, states: np.ndarray) -> np.ndarray:
        is_last = date == len(tops) - 1
        is_floating = self.strike is None
        if self._is_highest and sign > 0:
            slope = not (is_last and is_floating)
        elif self._is_highest:
            slope = is_last and not is_floating
        else:
            slope = is_last and is_floating and (sign > 0 or self.start is not None)
        return np.full(len(states), sign * float(slope))

    def covering_settlement(
        self, tops: np.ndarray, sign: int, states: np.ndarray, table: np.ndarray
    ) -> np.ndarray:
        # Cutting off prices at tops that differ by date can raise the payoff. Where it can, fall
        # back on the least that the option pays: nothing, or a call on the last price.
        least = np.full(table.shape, -np.inf)
        if sign < 0 and self._is_highest:
            least[:, -1] = 0 if self.strike is None else self.strike - tops[-1]
        elif sign < 0 and self.strike is None and self.start is None:
            least[max(np.searchsorted(states, tops.min(), "right") - 1, 0) :] = 0
        return np.maximum(table, least)


class Barrier(Payoff):
    """A call or a put on the last price, which a price at or beyond `barrier` ends or starts.

    The barrier is watched on the dates, and not between them.

    Args:
        strike: None makes the option pay 1, as a one-touch or a no-touch does.
        kind: "up-and-out", "up-and-in", "down-and-out" or "down-and-in".
    """

    is_proved = True

    def __init__(
        self, strike: float | None, barrier: float, kind: str = "up-and-out", *, put: bool = False
    ) -> None:
        self.strike = None if strike is None else checks.non_negative("strike", strike)
        self.barrier = checks.positive("barrier", barrier)
        self.kind = checks.one_of("kind", kind, _BARRIER_KINDS)
        self.put = _flag("put", put)

    @property
    def _direction(self) -> int:
        return 1 if self.kind.startswith("up") else -1

    def update(
        self, date: int, num_dates: int, state: np.ndarray, prices: np.ndarray
    ) -> np.ndarray:
        return np.maximum(state, self._direction * (prices[..., None] - self.barrier) >= 0)

    def settlement(self, state: np.ndarray, prices: np.ndarray) -> np.ndarray:
        is_alive = state[..., 0] == self.kind.endswith("in")
        if self.strike is None:
            return is_alive + 0 * prices
        return is_alive * _vanilla(prices, self.strike, self.put)

    def key_prices(self) -> list[float]:
        # Strikes on both sides pin a law's mass near the barrier.
        around = [self.barrier * (1 + side * _BESIDE_BARRIER) for side in (-1, 0, 1)]
        return around if self.strike is None else [*around, self.strike]

    def discrete_states(self, prices: np.ndarray) -> list[np.ndarray]:
        return [np.array([0.0, 1.0])] * len(prices)

    def far_slopes(self, date: int, tops: np.ndarray, sign: int, states: np.ndarray) -> np.ndarray:
        if date < len(tops) - 1 or self.put or self.strike is None:
            return np.zeros(len(states))
        after = self.update(date, len(tops), states[:, None], tops[date])
        return sign * (self.settlement(after, tops[date]) > 0).astype(float)
