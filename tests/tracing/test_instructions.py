"""The interpreter's own functions, over the whole range of doubles."""

import numpy as np
import pytest
from scipy.special import erf

from torch_mcot.kernels.programs.interpreter import NOTHING
from torch_mcot.tracing.assembly import Signature, assemble
from torch_mcot.tracing.graph import ExpressionGraph

EDGES = [0, 1, 2, 3, 0.5, 707.9, 709.7, 710, 745, 747, 5e-324, 1e-310, 1.7e308, np.inf, np.nan]
SIZES = [EDGES, np.logspace(-307, 308, 999), np.logspace(-9, 7, 4000), np.arange(99) * np.pi / 2]


def interpreted(name, *operands):
    inputs = ExpressionGraph().variables(len(operands))
    program = assemble(Signature(inputs, values=[inputs[0].apply(name, *inputs[1:])]))
    out = np.empty(len(operands[0]))
    program.run(NOTHING, np.stack(operands, 1).ravel(), NOTHING, out, NOTHING, 0, len(out))
    return out


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "erf"])
def test_a_function_is_right_to_a_few_ulps(name):
    x = np.concatenate([sign * np.array(each) for each in SIZES for sign in (1, -1)])
    with np.errstate(all="ignore"):
        expected = getattr(np, name, erf)(x)
    np.testing.assert_allclose(interpreted(name, x), expected, rtol=1e-15, atol=1e-322)


def test_powers_of_any_sign():
    x, y = (each.ravel() for each in np.meshgrid(*[EDGES + [-each for each in EDGES]] * 2))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(interpreted("pow", x, y), x**y, rtol=3e-13, atol=1e-322)
