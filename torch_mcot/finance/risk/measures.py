"""The two risk measures, of a law with finitely many values."""

import numpy as np


def quantile_of(values: np.ndarray, weights: np.ndarray, level: float) -> float:
    """The least of `values` that is exceeded with a probability of at most `1 - level`."""
    order = values.argsort()
    if level > 0.5:  # Summing from the nearer end keeps the digits of small masses.
        order = order[::-1]
        place = weights[order].cumsum().searchsorted(1 - level, "right")
    else:
        place = weights[order].cumsum().searchsorted(level, "left")
    return float(values[order[min(int(place), len(order) - 1)]])


def shortfall_of(values: np.ndarray, weights: np.ndarray, level: float) -> float:
    """The mean of the largest `1 - level` of the probability."""
    threshold = quantile_of(values, weights, level)
    return threshold + float(weights @ np.maximum(values - threshold, 0)) / (1 - level)
