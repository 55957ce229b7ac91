"""Problems that would be solved to a wrong answer."""

import re

import numpy as np
import pytest
import torch
from common import randn
from scipy import stats

import torch_mcot as mcot
from torch_mcot.bases import Custom, HyperbolicCross
from torch_mcot.marginals import GaussianMixture, Samples

LINE = mcot.marginals.preset("uniform-1d")
LEVELS = (np.arange(2000) + 0.5) / 2000
COULOMB = mcot.costs.Coulomb(0.1)


def repulsion(x, y):
    return (1 / (0.1 + (x - y).abs())).flatten(1).sum(1)


def vandermonde(x):
    i, j = torch.triu_indices(x.shape[1], x.shape[1], 1)
    return (x[:, i, 0] - x[:, j, 0]).prod(1)


@pytest.mark.parametrize("size", [4, 5])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: repulsion(x, x.roll(1, 1)),
        lambda x: 1e9 + repulsion(x, x.roll(1, 1)),
        lambda x: repulsion(x, x.flip(1) + 1e-3),
        lambda x: COULOMB(x) + x[:, -1, 0] ** 2,
        lambda x: COULOMB(x) + vandermonde(x),
    ],
    ids=["ring", "ring and constant", "mirror", "last point", "even permutations"],
)
def test_a_cost_with_only_some_symmetries_is_refused(function, size):
    problem = mcot.Problem(LINE, size, HyperbolicCross(LINE, 4), mcot.costs.Custom(function))
    with pytest.raises(ValueError, match="must be symmetric"):
        mcot.solve(problem, 50)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "function", [lambda x: 1e6 + COULOMB(x), lambda x: x.sum((1, 2)) ** 3, lambda x: x.amax((1, 2))]
)
def test_rounding_is_not_taken_for_asymmetry(function, dtype):
    problem = mcot.Problem(LINE, 30, HyperbolicCross(LINE, 4), mcot.costs.Custom(function))
    assert mcot.ParticlePlan(problem, 50, dtype=dtype).residual < 1e-5


def problem_of(law, degree=4):
    return mcot.Problem(law, 3, HyperbolicCross(law, degree), COULOMB)


@pytest.mark.parametrize(
    ("law", "axis"),
    [
        (Samples(stats.lognorm(1.5).ppf(LEVELS)), 0),
        (Samples(torch.cat([randn(999, 2), torch.tensor([[0, 300.0]])])), 1),
        (GaussianMixture([[0], [0]], [[[1]], [[900]]], [0.99, 0.01]), 0),
    ],
)
def test_outliers_that_set_the_moments_bring_a_warning(law, axis):
    with pytest.warns(mcot.ConvergenceWarning, match=f"outliers.*axis {axis}.*Clip"):
        mcot.ParticlePlan(problem_of(law, 2), 100)


def test_the_cure_for_outliers_works():
    law = Samples(stats.cauchy.ppf(LEVELS))
    with pytest.warns(mcot.ConvergenceWarning, match="outliers") as caught:
        before = mcot.solve(problem_of(law), 200, weights="squared").cost
    low, high = map(float, re.search(r"\[(.*), (.*)\]", str(caught[0].message)).groups())
    after = mcot.solve(problem_of(Samples(law.points.clamp(low, high)), 10), 200, weights="squared")
    right = mcot.exact.cost(law, 3, COULOMB)
    assert 10 * before < after.cost < right


@pytest.mark.parametrize(
    "problem",
    [
        problem_of(Samples(stats.expon.ppf(LEVELS))),
        problem_of(Samples(randn(30))),
        problem_of(Samples(LEVELS > 0.99), 1),
        mcot.Problem(Samples(stats.cauchy.ppf(LEVELS)), 3, Custom(torch.atan, 1), COULOMB),
    ],
    ids=["exponential", "few points", "rare binary value", "bounded functions"],
)
def test_ordinary_tails_bring_no_warning(problem, recwarn):
    problem.warn_of_outliers()
    assert not recwarn
