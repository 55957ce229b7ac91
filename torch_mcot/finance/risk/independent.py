"""The risk of a sum of independent losses, by importance sampling."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from torch_mcot.finance.risk.laws.portfolio import Group
from torch_mcot.finance.risk.measures import quantile_of, shortfall_of

_BATCHES = 16  # Independent ones, whose scatter gives the standard error.
_LOSSES = 2**22  # Drawn in all, within the limits on scenarios. Four times more halve the error.
_SCENARIOS = 2**15, 2**19
_WIDENING = 4.0  # Of one slot's normal score. More reaches heavier tails, and wastes more draws.


def estimate(
    groups: Sequence[Group], level: float, is_shortfall: bool, seed: int
) -> tuple[float, float]:
    """The value at risk or the expected shortfall under independence, and its standard error."""
    size = sum(group.count for group in groups)
    count = int(np.clip(_LOSSES // size, *_SCENARIOS)) // _BATCHES
    random = np.random.default_rng([seed, size])
    batches = [_weighted_sums(groups, level, count, random) for _ in range(_BATCHES)]
    measure = shortfall_of if is_shortfall else quantile_of
    values = [measure(sums, weights / weights.sum(), level) for sums, weights in batches]
    sums, weights = np.concatenate(batches, axis=1)
    error = float(np.std(values, ddof=1)) / math.sqrt(_BATCHES)
    return measure(sums, weights / weights.sum(), level), error


def _weighted_sums(
    groups: Sequence[Group], level: float, count: int, random: np.random.Generator
) -> np.ndarray:
    """Sums and their weights `(2, count)`, from normal scores of three kinds in equal parts.

    Plain scores keep the weights bounded. Those with one slot widened find the far quantiles of
    heavy tails, and those with all slots shifted find the far quantiles of light ones.
    """
    slots = [group for group in groups for _ in group.slots]
    kinds = np.arange(count) % 3
    widened = np.where(kinds == 1, random.integers(len(slots), size=count), -1)
    # Each slot is shifted in proportion to its spread, which is best for normal losses.
    spreads = np.array([np.ptp(g.top.lower.at(np.array([0.05, 0.95]))) for g in slots]) + 1e-100
    shifts = ndtri(level) * spreads / np.linalg.norm(spreads)
    sums, widened_density, log_shifted_density = np.zeros((3, count))
    for slot, (group, shift) in enumerate(zip(slots, shifts, strict=True)):
        scores = random.standard_normal(count) * np.where(widened == slot, _WIDENING, 1)
        scores += shift * (kinds == 2)
        masses = ndtr(-np.abs(scores))
        for sign, law, is_own in (1, group.top, scores > 0), (-1, group.bottom, scores <= 0):
            own = masses[is_own]
            middles = (law.lower.at(own) + law.upper.at(own)) / 2
            sums[is_own] += sign * np.minimum(middles, 1e150)
        widened_density += np.exp(scores**2 * (1 - _WIDENING**-2) / 2) / _WIDENING
        log_shifted_density += shift * (scores - shift / 2)
    return np.stack([sums, 3 / (1 + widened_density / len(slots) + np.exp(log_shifted_density))])
