import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from torch_mcot.chem.interpolation.models import MODELS, Ends, correlation_energy

WATER = Ends(-8.97, -0.204, -14.72, 13.82)


def test_the_values_of_fabianos_acmxc():
    isi = Ends(-17.8916221575, -0.3826886727, -29.2328449451, 28.4040170721)
    spl = Ends(-8.9014138274, -0.1326900804, -14.5595588911, math.nan)
    assert correlation_energy("isi", isi) == pytest.approx(-0.3599516958, abs=1e-9)
    assert correlation_energy("spl", spl) == pytest.approx(-0.1268090879, abs=1e-9)


def curve(model, ends, strength):
    """`W - W_inf` at a coupling `strength`, as each model's authors define it."""
    z, slope, y = ends.e_x - ends.w_inf, 2 * ends.e_mp2, ends.w_prime_inf
    if model == "spl":
        return z / math.sqrt(1 - 2 * slope / z * strength)
    if model == "lb":
        u = (1 - 0.8 * slope / z * strength) ** -0.5
        return z * (u + u**4) / 2
    if model == "isi":
        x = -2 * slope
        root = math.sqrt(1 + x**2 * y**2 / z**4 * strength)
        return x * y**2 / z**2 / (root + x * y**2 / z**3 - 1)
    b, c = -4 * slope * y**2 / z**2, 4 * slope**2 * y**2 / z**4
    d, root = -1 - 4 * slope * y**2 / z**3, math.sqrt(1 + c * strength)
    return b * (2 + c * strength + 2 * d * root) / (2 * root * (d + root) ** 2)


@pytest.mark.parametrize("model", MODELS)
@given(z=st.floats(0.1, 30), weak=st.floats(1e-3, 3), strong=st.floats(0.5, 5))
def test_the_energy_is_the_area_under_the_models_curve(model, z, weak, strong):
    ends = Ends(-1.5 * z, -weak * z, -2.5 * z, strong * z)
    area = quad(lambda strength: curve(model, ends, strength) - z, 0, 1)[0]
    assert correlation_energy(model, ends) == pytest.approx(area, rel=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_weak_correlation_is_mp2_and_strong_is_the_limit(model):
    weak, strong = (correlation_energy(model, WATER._replace(e_mp2=e)) for e in (-1e-6, -1e12))
    assert weak == pytest.approx(-1e-6, rel=1e-4)
    assert WATER.w_inf - WATER.e_x <= strong < 3 * WATER.e_mp2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"e_mp2": 0.1}, "must be negative"),
        ({"e_mp2": math.nan}, "must be negative"),
        ({"w_inf": -8.0}, "below the exchange"),
        ({"w_prime_inf": -1.0}, "must be positive"),
    ],
)
def test_ends_that_no_curve_joins(change, message):
    with pytest.raises(ValueError, match=message):
        correlation_energy("isi", WATER._replace(**change))
