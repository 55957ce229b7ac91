"""What each method returns, and the tools that they share."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import fft, special


class HartreeEnergy(NamedTuple):
    """The `value` of U, an estimate of its `error`, and the highest Hartree potential.

    The error is that of the masses as they are. Each electron that they miscounted before they
    were renormalised may add up to `peak_potential` to it.
    """

    value: float
    error: float
    peak_potential: float


def aliased_sum(terms: np.ndarray) -> float:
    """How far the sum of evenly spaced `terms` may be from the integral that it samples.

    That is their amplitude at twice the Nyquist frequency. It is extrapolated, as a power of the
    frequency, from those at a half and the whole of it. An edge or a cusp makes it fall slowly.
    """
    shape = [fft.next_fast_len(n + 32, real=True) for n in terms.shape]
    amplitudes = np.abs(fft.rfftn(terms, shape))
    axes = [
        np.abs(fft.fftfreq(n, 0.5))[:kept] for n, kept in zip(shape, amplitudes.shape, strict=True)
    ]
    frequencies = functools.reduce(np.maximum.outer, axes)
    half, whole = (amplitudes[frequencies >= least].max() for least in (0.45, 0.9))
    return float(3 * whole**2 / half) if whole else 0.0


def gaussian_potential(distances: np.ndarray, sharpness: float | np.ndarray) -> np.ndarray:
    """The potential of a unit charge spread as `exp(-(sharpness r)^2)`."""
    distances = np.maximum(distances, 1e-30)
    return special.erf(sharpness * distances) / distances
