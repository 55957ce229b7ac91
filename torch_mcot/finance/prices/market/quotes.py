"""`Quotes`: the bids and asks of one expiry, and its forward and discount by put-call parity."""

from typing import Any

import numpy as np
from scipy.optimize import linprog

from torch_mcot._support import checks
from torch_mcot.running.log import logger


class Quotes:
    """The prices of European calls and puts that expire on one date.

    Args:
        strikes: In any order. Where one repeats, its best bid and its best ask count.
        calls: A pair `(bids, asks)`, a table with those two columns, or one array of prices at
            which the options can be both bought and sold. NaN, None and masked entries are missing
            quotes. So are zeros, unless every bid equals its ask.
        puts: The same for puts.
        forward: The forward price for this date. By default it follows from put-call parity.
        discount: Today's value of 1 paid on this date. By default it follows from parity too, and
            is 1 if the forward is given and parity says nothing.

    Attributes:
        strikes: The distinct strikes `(n,)`, in rising order.
        calls: Bids and asks `(2, n)`, with NaN where there is none. Likewise `puts`.
    """

    def __init__(
        self,
        strikes: Any,
        calls: Any = None,
        puts: Any = None,
        forward: float | None = None,
        discount: float | None = None,
    ) -> None:
        given = np.atleast_1d(_numbers("strikes", strikes))
        if given.ndim != 1:
            raise ValueError(f"strikes must have one axis, not the shape {given.shape}.")
        checks.require_finite("strikes", given)
        if (given < 0).any():
            raise ValueError(f"strikes must not be negative, but one is {given.min():g}.")
        if calls is None and puts is None:
            raise ValueError("Quotes needs calls, puts or both.")
        self.strikes, places = np.unique(given, return_inverse=True)
        self.calls = _best_quotes(_bids_and_asks("calls", calls, len(given)), places)
        self.puts = _best_quotes(_bids_and_asks("puts", puts, len(given)), places)
        self.forward, self.discount = self._by_parity(
            None if forward is None else checks.positive("forward", forward),
            None if discount is None else checks.positive("discount", discount),
        )

    def __repr__(self) -> str:
        terms = f"forward={self.forward:.8g}, discount={self.discount:.6g}"
        return f"Quotes({len(self.strikes)} strikes, {terms})"

    def _by_parity(self, forward: float | None, discount: float | None) -> tuple[float, float]:
        """Fill in what is None, by `call - put = discount * (forward - strike)`."""
        if forward is not None and discount is not None:
            return forward, discount
        puts = np.where(self.strikes == 0, 0.0, self.puts)  # A call at zero is the asset itself.
        low = self.calls[0] - puts[1]
        high = self.calls[1] - np.nan_to_num(puts[0])
        low = np.where(np.isnan(low) & ~np.isnan(puts[0]), -puts[1], low)
        is_known = ~np.isnan(low + high) & (self.strikes != forward)
        strikes, low, high = self.strikes[is_known], low[is_known], high[is_known]
        if forward is not None:
            if not len(strikes):
                return forward, 1.0
            discount = _fit((forward - strikes)[:, None], low, high)[0]
        elif len(strikes) < (2 if discount is None else 1):
            raise ValueError(
                "The forward and the discount follow from parity only if two strikes have both a "
                f"call and a put, but {len(strikes)} do. Give forward=, and discount= unless it "
                "is 1."
            )
        elif discount is None:
            value, discount = _fit(np.c_[np.ones(len(strikes)), -strikes], low, high)
            forward = value / discount if discount > 0 else 0.0
        else:
            paid = discount * strikes
            forward = _fit(np.full((len(strikes), 1), discount), low + paid, high + paid)[0]
        if not (forward > 0 and discount > 0):
            raise ValueError(
                "Put-call parity gives no positive forward and discount. Are the calls and the "
                "puts exchanged? If not, give forward= and discount=."
            )
        logger.info("By parity the forward is %.8g, and the discount %.8g.", forward, discount)
        return float(forward), float(discount)


def _fit(design: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Coefficients that put `design @ coefficients` between `low` and `high`, near the middle.

    Least squares are used if they do so. Otherwise the answer is the deepest within all the
    intervals or, if they share no point, the one that leaves them by the least in total.
    """
    middle = (low + high) / 2
    radius = np.abs(high - low) / 2
    weights = 1 / (radius + (radius.mean() or 1.0))
    fitted = np.linalg.lstsq(design * weights[:, None], middle * weights)[0]
    errors = middle - design @ fitted
    if (np.abs(errors) <= radius + 1e-12 * np.abs(middle).max()).all():
        return fitted
    count, size = design.shape
    sides = np.r_[design, -design]
    free = [(None, None)] * size
    deepest = linprog(
        np.r_[np.zeros(size), 1.0],
        np.c_[sides, -np.tile(radius, 2)],
        np.r_[errors, -errors],
        bounds=[*free, (0, 1)],
    )
    if deepest.success:
        return fitted + deepest.x[:size]
    nearest = linprog(
        np.r_[np.zeros(size), np.ones(count)],
        np.c_[sides, -np.tile(np.eye(count), (2, 1))],
        np.r_[radius + errors, radius - errors],
        bounds=[*free, *[(0, None)] * count],
    )
    return fitted + nearest.x[:size]


def _numbers(name: str, value: Any) -> np.ndarray:
    """`value` as float64, with NaN for None and for what is masked or missing."""
    if hasattr(value, "to_numpy") and hasattr(value, "isna"):
        value = value.astype(object).where(~value.isna(), None).to_numpy().tolist()
    value, is_masked = checks.split_mask(value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    array = checks.real_array(name, _without_none(value))
    return array if is_masked is None else np.where(is_masked, np.nan, array)


def _without_none(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_without_none(each) for each in value]
    return np.nan if value is None else value


def _bids_and_asks(name: str, given: Any, count: int) -> np.ndarray:
    """A user's `calls` or `puts` as an array `(2, count)`."""
    missing = np.full(count, np.nan)
    if given is None:
        return np.stack([missing, missing])
    is_pair = isinstance(given, list | tuple) and len(given) == 2
    if is_pair and (count == 1 or any(np.ndim(side) for side in given)):
        sides = [missing if side is None else _numbers(name, side) for side in given]
    else:
        table = _numbers(name, given)
        if table.ndim < 2:
            sides = [table, table]
        else:
            has_columns = hasattr(given, "columns") or len(table) != 2
            sides = list(table.T if has_columns else table)
    if len(sides) != 2 or any(side.ndim > 1 or side.size != count for side in sides):
        raise ValueError(
            f"{name} must be (bids, asks) or one array of prices, with an entry for each of the "
            f"{count} strikes, not arrays of the shapes {[side.shape for side in sides[:3]]}."
        )
    quotes = np.stack([side.reshape(count) for side in sides])
    if (quotes < -1e-12).any():  # Formulas for prices can round to just below zero.
        raise ValueError(
            f"{name} has the negative price {np.nanmin(quotes):g}. Use NaN for a missing quote."
        )
    if (quotes[0] == np.inf).any():
        raise ValueError(f"{name} has an infinite bid. Use NaN for a missing quote.")
    quotes = quotes.clip(0)
    if not np.array_equal(quotes[0], quotes[1], equal_nan=True):
        quotes[quotes == 0] = np.nan
    return np.where(quotes == np.inf, np.nan, quotes)


def _best_quotes(quotes: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The highest bid and the lowest ask among the columns that share one of `places`."""
    best = np.full((2, places.max(initial=-1) + 1), np.nan)
    np.fmax.at(best[0], places, quotes[0])
    np.fmin.at(best[1], places, quotes[1])
    return best
