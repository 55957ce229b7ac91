"""Functions of whole paths that need only one number of the past, whose tables are far smaller."""

import numpy as np

from torch_mcot.finance.prices.payoffs.base import Axes, Payoff
from torch_mcot.finance.prices.payoffs.exotics import Lookback
from torch_mcot.finance.prices.payoffs.functions import PathFunction, state_nodes
from torch_mcot.running.log import logger

_AGREEMENT = 1e-12  # Relative. Two ways to a payoff that differ by less differ by rounding.


def with_least_state(payoff: PathFunction, paths: np.ndarray) -> Payoff:
    """`payoff`, with one running state if that gives the same on varied `paths (K, T)`."""
    num_dates = paths.shape[1]
    if num_dates < 3:  # The state is one price already.
        return payoff
    values = payoff.of_paths(paths)
    candidates = {
        "mean price": _OfMean(payoff, num_dates),
        "highest and the last price": _OfExtreme(payoff, num_dates, "highest"),
        "lowest and the last price": _OfExtreme(payoff, num_dates, "lowest"),
    }
    for name, candidate in candidates.items():
        errors = np.abs(Payoff.of_paths(candidate, paths) - values)
        if (errors <= _AGREEMENT * (np.abs(values) + np.abs(values).mean())).all():
            logger.info("The payoff is taken to be a function of the %s.", name)
            return candidate
    return payoff


class _Reduced(Payoff):
    """A `function` of paths that is settled on a path that stands for the state."""

    is_update_known = True

    def __init__(self, function: PathFunction, num_dates: int) -> None:
        self._function = function
        self._num_dates = num_dates

    def of_paths(self, paths: np.ndarray) -> np.ndarray:
        # So the last search for a shortfall also tests that the state is enough.
        return self._function.of_paths(paths)

    def _on_flat_paths(self, earlier: np.ndarray, last: np.ndarray) -> np.ndarray:
        """The function where all prices but the `last` are `earlier`."""
        paths = np.stack(np.broadcast_arrays(*[earlier] * (self._num_dates - 1), last), axis=-1)
        return self.of_paths(paths.reshape(-1, self._num_dates)).reshape(paths.shape[:-1])


class _OfMean(_Reduced):
    def update(
        self, date: int, num_dates: int, state: np.ndarray, prices: np.ndarray
    ) -> np.ndarray:
        return state + prices[..., None] / num_dates

    def settlement(self, state: np.ndarray, prices: np.ndarray) -> np.ndarray:
        return self._on_flat_paths(state[..., 0], state[..., 0]) + 0 * prices

    def first_nodes(self, prices: np.ndarray, paths: np.ndarray) -> list[np.ndarray]:
        return state_nodes(self, prices, paths)


class _OfExtreme(_Reduced):
    def __init__(self, function: PathFunction, num_dates: int, extreme: str) -> None:
        super().__init__(function, num_dates)
        self.extreme = extreme
        self._lookback = Lookback(extreme=extreme)

    def update(
        self, date: int, num_dates: int, state: np.ndarray, prices: np.ndarray
    ) -> np.ndarray:
        return self._lookback.update(date, num_dates, state, prices)

    def settlement(self, state: np.ndarray, prices: np.ndarray) -> np.ndarray:
        # No price lies beyond its extreme, but a grid has such corners. Reflecting the function
        # there keeps it from having a kink where the two are equal.
        extremes, prices = np.broadcast_arrays(state[..., 0], prices)
        is_beyond = prices > extremes if self.extreme == "highest" else prices < extremes
        values = self._on_flat_paths(np.where(is_beyond, prices, extremes), prices)
        if is_beyond.any():
            last = prices[is_beyond]
            steps = last - extremes[is_beyond]
            # A short step keeps the reflected price positive, and stays near the diagonal.
            share = np.minimum(last / 2 / np.abs(steps), 1).clip(min=1e-3)
            inside = self._on_flat_paths((last + share * steps).clip(0), last)
            values[is_beyond] += (values[is_beyond] - inside) / share
        return values

    def state_axes(self, date: int, prices: np.ndarray, nodes: list[np.ndarray]) -> Axes:
        return self._lookback.state_axes(date, prices, nodes)

    def update_errors(self, states: np.ndarray, prices: np.ndarray) -> np.ndarray:
        return self._lookback.update_errors(states, prices)
