"""Portfolios of options, written as what they pay at the strikes."""

import numpy as np
from scipy import sparse

from torch_mcot.finance.prices.induction.lattice import locate
from torch_mcot.finance.prices.market.expiry import Expiry

_NO_QUOTE = 10.0  # Forwards. Stands for a missing ask or, negated, a bid: no call is worth as much.


class Portfolios:
    """Each date has a piecewise linear function: its values at 0 and the knots, and its last slope.

    In these coordinates a martingale with few prices has few entries. One vector holds all dates.

    Attributes:
        to_calls: The matrix from such a vector to the number of calls at each knot.
        constants: The vector whose product with it is the value of the cash and the asset in it.
        bids: The best bid for each of those calls, like `asks`.
        slope_rows: The places of the last slopes.
    """

    def __init__(self, expiries: list[Expiry]) -> None:
        self.expiries = expiries
        blocks, constants = [], []
        for expiry in expiries:
            count = len(expiry.knots)
            rises = sparse.eye_array(count + 1, count + 2, k=1) - sparse.diags_array(
                np.r_[np.ones(count), 0], shape=(count + 1, count + 2)
            )
            widths = np.r_[np.diff(expiry.knots, prepend=0), 1]
            slopes = sparse.csr_array(sparse.diags_array(1 / widths) @ rises)
            blocks.append(slopes[1:] - slopes[:-1])
            constants.append(np.eye(1, count + 2)[0] + slopes[[0]].toarray()[0])
        self.to_calls = sparse.block_diag(blocks, format="csr")
        self.constants = np.concatenate(constants)
        bounds = np.hstack([expiry.call_bounds() for expiry in expiries])
        self.bids, self.asks = bounds.clip(-_NO_QUOTE, _NO_QUOTE)
        self.bids = np.minimum(self.bids, self.asks)  # They can cross by rounding.
        self.slope_rows = np.cumsum([len(each) for each in constants]) - 1

    def by_date(self, vector: np.ndarray) -> list[np.ndarray]:
        """The part of `vector` for each date."""
        return np.split(vector, self.slope_rows[:-1] + 1)

    def bases(self, prices: np.ndarray) -> list[sparse.csr_array]:
        """For each date, the matrix from its part of a vector to the function at `prices`."""
        matrices = []
        for expiry in self.expiries:
            knots = np.r_[0, expiry.knots]
            index, fraction = locate(knots, prices)
            entries = np.r_[1 - fraction, fraction + (prices - knots[-1]).clip(0)]
            places = np.tile(np.arange(len(prices)), 2), np.r_[index, index + 1]
            matrices.append(sparse.csr_array((entries, places), (len(prices), len(knots) + 1)))
        return matrices

    def cost(self, vector: np.ndarray) -> float:
        """The price of the portfolio, with calls bought at the ask and sold at the bid."""
        calls = self.to_calls @ vector
        return float(self.constants @ vector + calls @ np.where(calls > 0, self.asks, self.bids))

    def with_line(self, vector: np.ndarray, cash: float, slope: float) -> np.ndarray:
        """The portfolio with `cash`, and with `slope` forward contracts for the first date."""
        knots = np.r_[0, self.expiries[0].knots]
        added = np.r_[cash + slope * (knots - 1), slope]
        return vector + np.pad(added, (0, len(vector) - len(added)))

    def positions(self, vector: np.ndarray) -> list[np.ndarray]:
        """The quoted calls and puts `(2, n)` of each date in it, without its cash and forwards."""
        calls = self.to_calls @ vector
        calls[np.abs(calls) < 1e-10] = 0  # Rounding, which would fill a hedge with tiny trades.
        ends = np.cumsum([len(expiry.knots) for expiry in self.expiries])
        parts = zip(self.expiries, np.split(calls, ends[:-1]), strict=True)
        return [expiry.best_positions(part) for expiry, part in parts]
