"""The models of the adiabatic connection, as functions of its two ends."""

import math
from collections.abc import Callable
from typing import NamedTuple


class Ends(NamedTuple):
    """Exchange and second-order energies at weak interaction; `W_inf` and `W'_inf` at strong."""

    e_x: float
    e_mp2: float
    w_inf: float
    w_prime_inf: float


def _isi_terms(z: float, e_mp2: float, y: float) -> tuple[float, float, float]:
    """X, Y and `Z + 1` of Seidl, Perdew and Kurth (2000)."""
    x = -4 * e_mp2
    return x * y**2 / z**2, x**2 * y**2 / z**4, x * y**2 / z**3


def _isi(z: float, e_mp2: float, y: float) -> float:
    first, second, third = _isi_terms(z, e_mp2, y)
    rise = second / (1 + math.sqrt(1 + second))
    return 2 * first / second * (rise + (1 - third) * math.log1p(rise / third)) - z


def _revised_isi(z: float, e_mp2: float, y: float) -> float:
    first, second, third = _isi_terms(z, e_mp2, y)
    return 2 * first / (second / (1 + math.sqrt(1 + second)) + 2 * third) - z


def _spl(z: float, e_mp2: float, y: float) -> float:
    c = -2 * e_mp2 / z
    return -z * c / (math.sqrt(1 + 2 * c) + 1 + c)


def _liu_burke(z: float, e_mp2: float, y: float) -> float:
    c = -1.6 * e_mp2 / z
    return z * (1 / (1 + math.sqrt(1 + c)) + 1 / (2 + 2 * c) - 1)


# Each takes `z = E_x - W_inf`, E_2 and W'_inf, and is written so that a small E_2 cancels nothing.
MODELS: dict[str, Callable[[float, float, float], float]] = {
    "isi": _isi,
    "revisi": _revised_isi,
    "spl": _spl,
    "lb": _liu_burke,
}
_NEGLIGIBLE = 1e-12  # Of |E_x|: a second-order energy that is all rounding.


def correlation_energy(model: str, ends: Ends) -> float:
    """The integral of `model` over the coupling strength, less the exchange energy.

    Raises:
        ValueError: No curve of this model has these ends.
    """
    if abs(ends.e_mp2) <= _NEGLIGIBLE * abs(ends.e_x):
        return 0.0
    if not (math.isfinite(ends.e_mp2) and ends.e_mp2 < 0):
        raise ValueError(
            f"The MP2 correlation energy is {ends.e_mp2:.6g}, and must be negative. Give the "
            "ground state's orbitals, with a gap between the occupied and the empty ones."
        )
    if ends.w_inf >= ends.e_x or (ends.w_prime_inf <= 0 and "isi" in model):
        raise ValueError(
            f"W_inf = {ends.w_inf:.6g} must lie below the exchange energy {ends.e_x:.6g}, and "
            f"W'_inf = {ends.w_prime_inf:.6g} must be positive. The PC model can break both, as "
            'for very diffuse densities; limit="sce" does not.'
        )
    return MODELS[model](ends.e_x - ends.w_inf, ends.e_mp2, ends.w_prime_inf)
