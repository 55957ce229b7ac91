"""Laws as dates: each is replaced by the prices that it gives to a strip of options."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtr, ndtri

from torch_mcot.finance.prices.market.expiry import Expiry, call_prices
from torch_mcot.marginals import Marginal, Samples

_SCORES = np.arange(-8, 12, 2.0**-11) + 2.0**-12
"""The normal scores of a continuous law's atoms, which price a call to 1e-8 of the forward."""
_NEGATIVE_MASS = 1e-6  # Up to this is moved to zero, so that a narrow normal law can be a price.
_THINNEST_TAIL = 1e-7  # Strikes further out would tighten no bound, and their prices are noise.
_STRIKES = 100  # For a tolerance of 1%, of which they cost about a tenth. More are far slower.
_MOST_STRIKES = 200  # For all laws together, unless that leaves each fewer than the next number.
_FEWEST_STRIKES = 24
_CLOSEST = 1e-7  # Of the forward. Nearer strikes would cost the linear programmes their digits.


@dataclass(frozen=True)
class Atoms:
    """A law as `masses` at rising `prices`, which are in units of its mean, the `forward`."""

    forward: float
    prices: np.ndarray
    masses: np.ndarray
    is_discrete: bool
    highest_moment: float

    @classmethod
    def of(cls, law: Marginal) -> "Atoms":
        """The atoms of a discrete `law`, or many quantiles of a continuous one."""
        if law.dim != 1:
            raise ValueError(f"The law of a price must be 1D, not {law.dim}D.")
        if law.highest_moment < 1:
            raise ValueError("The law has no finite mean, so it has no forward.")
        if isinstance(law, Samples):
            values = law.points[:, 0].numpy()
            masses = law.weights.numpy()
        else:
            tails = torch.from_numpy(ndtr(-np.abs(_SCORES)))
            below = int((_SCORES < 0).sum())
            values = np.r_[law.quantile(tails[:below]), law.upper_quantile(tails[below:])]
            is_finite = np.isfinite(values)
            values = values[is_finite]
            masses = np.exp(-(_SCORES[is_finite] ** 2) / 2)
        masses = masses / masses.sum()
        if (negative := masses[values < 0].sum()) > _NEGATIVE_MASS:
            raise ValueError(
                f"Prices are not negative, but the law has a mass of {negative:.2g} below zero."
            )
        values, places = np.unique(values.clip(0), return_inverse=True)
        masses = np.bincount(places, masses)
        forward = float(values @ masses)
        if forward == 0:
            raise ValueError("The law has all its mass at zero, so it has no forward.")
        return cls(forward, values / forward, masses, isinstance(law, Samples), law.highest_moment)

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        """The least prices at which the distribution function reaches `levels`."""
        return self.prices[np.searchsorted(self.masses.cumsum()[:-1], levels)]


def expiries_of(laws: list[Atoms], key_prices: list[float], tolerance: float) -> list[Expiry]:
    """Options on each of `laws`, with strikes at the payoff's `key_prices` too.

    Continuous laws share their strikes, so that calendar spreads can be held at each.
    """
    most = max(_MOST_STRIKES // len(laws), _FEWEST_STRIKES)
    # The error falls with the square of the distance between strikes.
    shared = _shared_knots(laws, min(int(_STRIKES * max(0.1 / tolerance**0.5, 0.5)), most))
    expiries: list[Expiry] = []
    for law in laws:
        # Means that differ by their rounding are one forward, so that the dates' grids agree.
        forward = expiries[-1].forward if expiries else law.forward
        if abs(forward / law.forward - 1) > (1e-14 if law.is_discrete else 1e-9):
            forward = law.forward
        is_complete = law.is_discrete and len(law.prices) <= most
        if is_complete:
            # A call price that is linear from one atom to the next leaves no mass between them.
            knots = np.r_[law.prices, (law.prices[1:] + law.prices[:-1]) / 2]
        else:
            ends = law.quantile(np.array([_THINNEST_TAIL, 1 - _THINNEST_TAIL]))
            first, last = np.searchsorted(shared, ends)
            knots = shared[max(first - 1, 0) : last + 1]
            if law.is_discrete or np.ptp(law.prices[-9:]) < _CLOSEST:  # The law has an end.
                knots = np.r_[knots, ends]
        keys = np.divide(key_prices, forward)
        knots = np.r_[keys, knots[np.abs(knots[:, None] - keys).min(1, initial=1) > _CLOSEST]]
        knots = np.unique(knots[knots > _CLOSEST])
        knots = knots[np.diff(knots, prepend=0) > _CLOSEST]
        calls = call_prices(law.prices, law.masses, knots)
        prices = np.stack([calls, (calls - 1 + knots).clip(0)])
        inner_knots = knots[:0] if is_complete else np.setdiff1d(knots[1:-1], keys)
        expiries.append(
            Expiry(
                forward,
                discount=1.0,
                strikes=forward * knots,
                bids=prices,
                asks=prices,
                is_law=True,
                is_complete=is_complete,
                highest_moment=law.highest_moment,
                alternate_strikes=tuple(forward * np.intersect1d(inner_knots, shared[1::2])),
            )
        )
    return expiries


def _shared_knots(laws: list[Atoms], count: int) -> np.ndarray:
    """About `count` strikes that follow the mean of the `laws`, with more in the tails.

    The error of a chord is least where their density is the cube root of the law's. For a normal
    law that is a normal density with three times the variance.
    """
    prices = np.concatenate([law.prices for law in laws])
    order = prices.argsort()
    cumulative = np.concatenate([law.masses for law in laws])[order].cumsum() / len(laws)
    scores = np.sqrt(3) * ndtri((np.arange(count) + 0.5) / count)
    outermost = -ndtri(_THINNEST_TAIL / len(laws))
    scores = np.r_[-outermost, scores[np.abs(scores) < outermost - 0.2], outermost]
    return np.unique(prices[order][np.searchsorted(cumulative[:-1], ndtr(scores))])
