"""Each kind of law, through each call that takes one.

All have the mean 2 and the variance 1. The discrete ones are the binomial law of four fair coins,
and the continuous ones are uniform.
"""

import numpy as np
import pandas as pd
import pytest
import torch
from common import randn
from scipy import stats
from torch import distributions as td

import torch_mcot as mcot
from torch_mcot import bases, costs, marginals

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HALF = 3**0.5
ATOMS = np.repeat(np.arange(5.0), [1, 4, 6, 4, 1])


def file(folder):
    path = folder / "points.csv"
    path.write_text("x;weight\n0;1\n1;4\n2;6\n3;4\n4;1\n")
    return path


DISCRETE = {
    "samples": lambda _: marginals.Samples(range(5), [1, 4, 6, 4, 1]),
    "array": lambda _: ATOMS[:, None],
    "masked array": lambda _: np.ma.masked_invalid(np.r_[np.nan, ATOMS])[:, None],
    "frame": lambda _: pd.DataFrame({"x": ATOMS}),
    "file": file,
    "discrete scipy": lambda _: stats.binom(4, 0.5),
    "discrete torch": lambda _: td.Binomial(4, torch.tensor(0.5)),
}
CONTINUOUS = {
    "marginal": lambda _: marginals.UniformBox(2 - HALF, 2 + HALF),
    "scipy": lambda _: stats.beta(1, 1, 2 - HALF, 2 * HALF),
    "torch": lambda _: td.TransformedDistribution(
        td.Beta(1.0, 1.0), td.AffineTransform(2 - HALF, 2 * HALF)
    ),
    "density": lambda _: marginals.Density(lambda x: torch.ones(len(x)), 2 - HALF, 2 + HALF),
}


@pytest.fixture(params=[*DISCRETE, *CONTINUOUS])
def kind(request):
    return request.param


@pytest.fixture
def law(kind, tmp_path):
    return (DISCRETE | CONTINUOUS)[kind](tmp_path)


def spread(positions):
    """Its least mean is -4 for two points of variance 1, when they mirror each other."""
    return -(positions[:, 0, 0] - positions[:, 1, 0]).square()


def test_problem(law):
    problem = mcot.Problem(law, 2, bases.MeanCovariance(law), spread)
    assert mcot.solve(problem, 10).cost == pytest.approx(-4, rel=1e-5)


def test_general_problem(law):
    laws = [law, marginals.Gaussian(5.0, 9.0)]
    problem = mcot.GeneralProblem(laws, lambda each: bases.TotalDegree(each, 2), costs.Barycenter())
    assert mcot.solve(problem, 10).cost == pytest.approx((3**2 + 2**2) / 4, rel=1e-5)


def test_convergence_study(law):
    study = mcot.convergence_study(law, 2, spread, [2, 3], 12)
    assert study.costs == pytest.approx([-4, -4], rel=1e-5)


def test_couple(law, kind):
    if kind in CONTINUOUS:
        with pytest.raises((TypeError, ValueError), match="sample"):
            mcot.couple([law, law], spread)
    else:
        assert mcot.couple([law, law], spread).cost == pytest.approx(-4)


def test_layers(law, kind):
    points = randn(12, 1)
    projected = mcot.nn.MomentProjection(bases.MeanCovariance(law), law)(points)
    torch.testing.assert_close(projected, 2 + (points - points.mean()) / points.std(correction=0))
    optimum = mcot.nn.MCOTLoss(bases.MeanCovariance(1), spread, 2, 10, marginal=law)
    assert optimum(torch.tensor([2.0, 5.0])).item() == pytest.approx(-4, rel=1e-4)
    if kind in DISCRETE:
        loss = mcot.nn.CouplingLoss(costs.Barycenter())([torch.zeros(1, 1).double(), law])
        assert loss.item() == pytest.approx(5 / 4)


def test_exact(law, kind):
    discrete = np.mean(1 / (1 + ATOMS[8:] - ATOMS[:8]))
    expected = 1 / (1 + HALF) if kind in CONTINUOUS else discrete
    assert mcot.exact.cost(law, 2, costs.Coulomb(1.0)) == pytest.approx(expected)


def test_a_known_value_gets_a_basis_and_fills_a_slot():
    laws = [marginals.Samples([100.0]), marginals.Gaussian(100.0, 25.0)]
    chosen = [bases.TotalDegree(law, 4) for law in laws]
    problem = mcot.GeneralProblem(laws, chosen, costs.Barycenter())
    assert mcot.solve(problem, 20).cost == pytest.approx(25 / 4)
    with pytest.raises(ValueError, match=r"single point.*GeneralProblem"):
        mcot.Problem(laws[0], 2, chosen[0], spread)


def test_a_basis_for_another_order_of_columns_is_told():
    table = pd.DataFrame(randn(20, 2).numpy(), columns=["a", "b"])
    tables = [table, table[["b", "a"]]]
    with pytest.warns(UserWarning, match="one order of columns"):
        mcot.GeneralProblem(tables, list(map(bases.MeanCovariance, tables)), costs.Barycenter())
