"""Laws of SciPy and PyTorch, against closed forms."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats
from torch import distributions as td
from torch import tensor

import torch_mcot as mcot
from torch_mcot import bases
from torch_mcot.marginals import Gaussian, Samples, UniformBox
from torch_mcot.marginals.inputs import as_law, as_laws

pytestmark = pytest.mark.filterwarnings("error")

COVARIANCE = np.array([[2.0, 0.5], [0.5, 1.0]])
EDGES = np.array([0, 0.3, 0.3001, 1.7, 4])
COUNTS = np.array([2.0, 1, 0, 5])
SHARES = td.Categorical(tensor([0.25, 0.75]))


class Ramp(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x


class Logistic(td.Distribution):
    """A user's own law, far from the origin, with neither a mean nor a way to sample."""

    support = td.constraints.real

    def __init__(self):
        super().__init__(validate_args=False)

    def log_prob(self, value):
        return -(value - 500) - 2 * torch.nn.functional.softplus(500 - value, threshold=50)


def transformed(base, *transforms):
    return td.TransformedDistribution(base, list(transforms))


def bins(k):
    return COUNTS @ (np.diff(EDGES ** (k + 1)) / np.diff(EDGES)) / (k + 1) / COUNTS.sum()


def beta(a, b):
    return lambda k: special.poch(a, k) / special.poch(a + b, k)


def lognormal(k):
    return math.exp(k**2 / 2)


# Each law, and its moment of order k.
ON_THE_LINE = {
    "normal": (stats.norm(1, 2), stats.norm(1, 2).moment),
    "unfrozen": (stats.expon, math.factorial),
    "pole": (stats.gamma(0.01), lambda k: special.poch(0.01, k)),
    "two poles": (stats.beta(0.5, 0.2), beta(0.5, 0.2)),
    "inner pole": (stats.dgamma(0.5), lambda k: special.poch(0.5, k) * (k % 2 == 0)),
    "kink": (stats.triang(0.3), lambda k: 2 * (1 - 0.3 ** (k + 1)) / (0.7 * (k + 1) * (k + 2))),
    "long tail": (stats.lognorm(1), lognormal),
    "power tail": (stats.pareto(8.5), lambda k: 8.5 / (8.5 - k)),
    "tiny unit": (stats.expon(scale=1e-9), lambda k: math.factorial(k) * 1e-9**k),
    "own density": (Ramp(a=0, b=1), lambda k: 2 / (k + 2)),
    "histogram": (stats.rv_histogram((COUNTS, EDGES), density=False), bins),
    "new style": (stats.exp(stats.Normal()), lognormal),
    "new mixture": (
        stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=99, b=100)], weights=[0.75, 0.25]),
        lambda k: (0.75 + 0.25 * (100 ** (k + 1) - 99 ** (k + 1))) / (k + 1),
    ),
    "poisson": (stats.poisson(3), stats.poisson(3).moment),
    "shifted": (stats.bernoulli(0.25, loc=0.1), lambda k: 0.75 * 0.1**k + 0.25 * 1.1**k),
    "values": (stats.rv_discrete(values=([1, 2.5], [0.5, 0.5])), lambda k: (1 + 2.5**k) / 2),
    "torch beta": (td.Beta(0.5, 3.0), beta(0.5, 3)),
    "torch batch of one": (td.Gamma(tensor([2.0]), 4.0), lambda k: special.poch(2, k) / 4**k),
    "torch exp": (transformed(td.Normal(0.0, 1.0), td.ExpTransform()), lognormal),
    "torch falling": (
        transformed(td.Exponential(1.0), td.AffineTransform(0.0, -2.0)),
        lambda k: (-2) ** k * math.factorial(k),
    ),
    "torch inverse": (
        transformed(td.LogNormal(0.0, 1.0), td.ExpTransform().inv),
        stats.norm().moment,
    ),
    "torch kumaraswamy": (td.Kumaraswamy(2.0, 4.0), lambda k: 4 * special.beta(1 + k / 2, 4)),
    "torch own": (
        Logistic(),
        lambda k: integrate.quad(lambda x: (500 + x) ** k * stats.logistic.pdf(x), -50, 50)[0],
    ),
    "torch mixture": (
        td.MixtureSameFamily(SHARES, td.Exponential(tensor([1.0, 0.25]))),
        lambda k: math.factorial(k) * (0.25 + 0.75 * 4**k),
    ),
    "torch gaussians": (
        td.MixtureSameFamily(SHARES, td.Normal(tensor([0.0, 3.0]), 1.0)),
        lambda k: 0.25 * stats.norm().moment(k) + 0.75 * stats.norm(3).moment(k),
    ),
    "torch poissons": (
        td.MixtureSameFamily(SHARES, td.Poisson(tensor([1.0, 6.0]))),
        lambda k: 0.25 * stats.poisson(1).moment(k) + 0.75 * stats.poisson(6).moment(k),
    ),
    "torch categorical": (SHARES, lambda k: 0.75),
}
if hasattr(stats, "Binomial"):
    ON_THE_LINE["new discrete"] = stats.Binomial(n=5, p=0.25), stats.binom(5, 0.25).moment

# Each law, with its mean of x ** 2 * y ** 2.
IN_THE_PLANE = {
    "normal": (stats.multivariate_normal([0, 0], COVARIANCE), 2.5),
    "student": (stats.multivariate_t([0, 0], COVARIANCE, df=5), 2.5 * 25 / 3),
    "dirichlet": (stats.dirichlet([0.5, 2000]), 0.75 * 2000 * 2001 / special.poch(2000.5, 4)),
    "multinomial": (stats.multinomial(2, [0.25, 0.75]), 0.375),
    "kernels": (stats.gaussian_kde([[1, -1, 0, 0], [0, 0, 1, -1]], 1.0), 2 / 3 + 4 / 9),
    "torch normal": (td.MultivariateNormal(torch.zeros(2), tensor(COVARIANCE)), 2.5),
    "torch box": (td.Independent(td.Uniform(0, tensor([1.0, 3.0])), 1), 1),
    "torch gammas": (td.Independent(td.Gamma(tensor([0.5, 2.0]), 1.0), 1), 0.75 * 6),
    "torch students": (td.Independent(td.StudentT(tensor([4.5, 5.0])), 1), 4.5 / 2.5 * 5 / 3),
    "torch coins": (td.Independent(td.Bernoulli(tensor([0.25, 0.5])), 1), 0.125),
    "torch dirichlet": (td.Dirichlet(torch.ones(2)), 1 / 30),
    "torch mixture": (
        td.MixtureSameFamily(
            SHARES, td.Independent(td.Exponential(tensor([[1.0, 1.0], [2.0, 1.0]])), 1)
        ),
        0.25 * 4 + 0.75,
    ),
    "torch stretched": (
        transformed(
            td.MultivariateNormal(torch.zeros(2), tensor(COVARIANCE)),
            td.AffineTransform(0.0, tensor([1.0, -2.0])),
        ),
        10,
    ),
    "torch by axis": (
        transformed(td.Independent(td.Normal(0.0, tensor([1.0, 0.5])), 1), td.ExpTransform()),
        math.exp(2.5),
    ),
    "torch lognormal": (
        transformed(
            td.MultivariateNormal(torch.zeros(2), tensor(COVARIANCE / 4)), td.ExpTransform()
        ),
        math.exp(2),
    ),
}


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def assert_fair_and_private_draws(law):
    """Draws have the law's median and mean, repeat with the seed, and touch no global state."""
    states = torch.get_rng_state(), np.random.get_state()[1].copy(), np.random.get_state()[2]
    draws = law.sample(4000, seeded())
    assert draws.shape == (4000, law.dim) and draws.dtype == torch.float64
    assert torch.equal(draws, law.sample(4000, seeded()))
    mean, deviation = law.mean_and_std()
    assert ((draws.mean(0) - mean).abs() < 4 * deviation / 4000**0.5).all()
    assert torch.equal(states[0], torch.get_rng_state())
    assert (states[1] == np.random.get_state()[1]).all() and states[2] == np.random.get_state()[2]


@pytest.mark.parametrize("name", ON_THE_LINE)
def test_laws_on_the_line_have_their_moments(name):
    distribution, moment = ON_THE_LINE[name]
    law = as_law(distribution)
    points, weights = law.quadrature(8, [0])
    for k in (1, 2, 3, 4, 8):
        size = float(weights @ points[:, 0].abs() ** k)
        assert float(weights @ points[:, 0] ** k) == pytest.approx(moment(k), abs=2e-9 * size)
    assert_fair_and_private_draws(law)


@pytest.mark.parametrize("name", IN_THE_PLANE)
def test_laws_in_the_plane_have_their_moments(name):
    distribution, expected = IN_THE_PLANE[name]
    law = as_law(distribution)
    points, weights = law.quadrature(4, [0, 1])
    assert float(weights @ points.prod(1) ** 2) == pytest.approx(expected, rel=1e-9)
    assert_fair_and_private_draws(law)
    assert torch.equal(pickle.loads(pickle.dumps(law)).quadrature(4, [0, 1])[1], weights)


@pytest.mark.parametrize(
    "distribution",
    [
        td.Cauchy(1.0, 2.0),
        td.Chi2(3.0),
        td.FisherSnedecor(3.0, 9.0),
        td.Gumbel(1.0, 2.0),
        td.HalfCauchy(2.0),
        td.HalfNormal(2.0),
        td.InverseGamma(3.0, 2.0),
        td.Laplace(1.0, 2.0),
        td.LogNormal(1.0, 0.5),
        td.Pareto(2.0, 3.0),
        td.StudentT(3.0, 1.0, 2.0),
        td.Weibull(2.0, 3.0),
        td.ContinuousBernoulli(0.25),
        td.VonMises(1.0, 2.0),
        td.RelaxedBernoulli(tensor(0.75), 0.25),
        td.Binomial(7, logits=tensor(0.5)),
        td.Geometric(0.25),
        td.NegativeBinomial(3.0, 0.25),
    ],
    ids=lambda each: type(each).__name__,
)
def test_torch_s_families_have_their_own_density(distribution):
    law = as_law(distribution)
    if isinstance(law, Samples):
        expected = distribution.log_prob(law.points[:, 0].float()).exp()
        np.testing.assert_allclose(law.weights, expected, rtol=1e-4)
        return
    levels = tensor([0.1, 0.5, 0.8], dtype=torch.float64)
    slopes = (law.quantile(levels + 1e-5) - law.quantile(levels - 1e-5)) / 2e-5
    expected = distribution.log_prob(law.quantile(levels).float()).exp()
    np.testing.assert_allclose(1 / slopes, expected, rtol=1e-4)


@given(st.floats(0.3, 6), st.floats(0.3, 6))
def test_any_beta_law_gives_orthonormal_polynomials(a, b):
    nodes, weights = special.roots_sh_jacobi(7, a + b - 1 + 1e-13, a)
    values = bases.TotalDegree(stats.beta(a, b), 6)(tensor(nodes)[:, None]).numpy()
    np.testing.assert_allclose(values.T * weights / weights.sum() @ values, np.eye(6), atol=1e-7)


@pytest.mark.parametrize(
    ("distribution", "survival"),
    [
        (stats.pareto(0.5), lambda x: x**-0.5),
        (stats.t(2), lambda x: 1 / ((2 + x**2) + x * np.sqrt(2 + x**2))),
        (stats.rayleigh(), lambda x: np.exp(-(x**2) / 2)),
        (
            stats.Mixture([stats.Normal(), stats.Normal(mu=-3)]),
            lambda x: (special.ndtr(-x) + special.ndtr(-x - 3)) / 2,
        ),
        (transformed(td.Exponential(1.0), td.ExpTransform()), lambda x: 1 / x),
    ],
)
def test_quantiles_reach_far_into_the_upper_tail(distribution, survival):
    law = as_law(distribution)
    masses = tensor([1e-60, 1e-20, 2.0**-40, 0.25, 0.875], dtype=torch.float64)
    np.testing.assert_allclose(survival(law.upper_quantile(masses).numpy()), masses, rtol=1e-9)
    np.testing.assert_allclose(
        survival(law.quantile(1 - masses[2:]).numpy()), masses[2:], rtol=1e-9
    )
    assert law.quantile(tensor(1.0)) == math.inf


@pytest.mark.parametrize(
    ("distribution", "highest"),
    [
        (stats.cauchy(), 0),
        (td.Pareto(1.0, 1.5), 1),
        (stats.zipf(3.5), 2),
        (td.StudentT(4.0), 3),
        (stats.multivariate_t([0, 0], df=3), 2),
        (td.Independent(td.Cauchy(torch.zeros(2), 1.0), 1), 0),
    ],
)
def test_only_a_basis_that_needs_a_missing_moment_refuses_the_law(distribution, highest):
    law = as_law(distribution)
    assert law.highest_moment == highest and law.sample(10, seeded()).isfinite().all()
    assert 0.1 < law.center_and_scale()[1].min() < 10
    with pytest.raises(ValueError, match=r"degree 2 needs .* order 4.*infinite.*bounded test"):
        bases.HyperbolicCross(distribution, 2)
    other = bases.TotalDegree(Gaussian(torch.zeros(law.dim)), 2)
    with pytest.raises(ValueError, match="infinite"):
        mcot.Problem(distribution, 2, other, mcot.costs.Coulomb())


def test_a_heavy_tail_serves_the_bases_that_it_can():
    bounded = bases.Custom(lambda x: 1 / (1 + x**2), dim=1)
    problem = mcot.Problem(stats.cauchy(), 2, bounded, mcot.costs.Coulomb())
    assert problem.target.item() == pytest.approx(0.5, rel=1e-12)
    identity = bases.Custom(lambda x: x, dim=1)
    for law in stats.cauchy(), stats.zipf(2.5):
        with pytest.raises(ValueError, match="grow too fast"):
            mcot.Problem(law, 2, identity, mcot.costs.Coulomb())
    mean = identity.means(as_law(stats.zipf(3.5))).item()
    assert mean == pytest.approx(special.zeta(2.5) / special.zeta(3.5), rel=1e-9)
    with pytest.raises(ValueError, match="variance is infinite"):
        bases.MeanCovariance(stats.t(2))
    basis = bases.MeanCovariance(stats.t(3))
    assert basis.scale.item() == pytest.approx(3**0.5, rel=1e-12)
    np.testing.assert_allclose(basis.statistics(basis.marginal)[0], [0, 1], atol=1e-12)


def test_products_of_long_tails_have_exact_polynomial_statistics():
    law = as_law(td.Independent(td.LogNormal(torch.zeros(3), 0.75), 1))
    means, norms = bases.HyperbolicCross(law, 7).statistics(law)
    np.testing.assert_allclose(means, 0, atol=1e-9)
    np.testing.assert_allclose(norms, 1, rtol=1e-8)


def test_a_law_that_can_only_be_drawn_from_says_how_rough_its_moments_are():
    law = as_law(stats.uniform_direction(3))
    assert_fair_and_private_draws(law)
    with pytest.warns(mcot.ConvergenceWarning, match="accurate to only about"):
        np.testing.assert_allclose(law.mean_and_covariance()[1], np.eye(3) / 3, atol=5e-3)


def test_a_discrete_law_takes_any_degree():
    basis = bases.TotalDegree(stats.bernoulli(0.25), 6)
    assert (
        mcot.Problem(stats.bernoulli(0.25), 2, basis, mcot.costs.Coulomb(1.0)).num_constraints == 2
    )


def test_one_object_gives_one_law():
    shared = stats.expon()
    first, second, third = as_laws([shared, stats.expon(), shared])
    assert first is third and first is not second


def test_laws_tell_of_gradients_and_keep_the_values_that_they_were_given():
    scale = torch.nn.Parameter(tensor(2.0))
    laws = [
        as_law(transformed(td.Exponential(1.0), td.AffineTransform(0.0, scale))),
        as_law(td.Normal(0.0, scale * 1)),
        Gaussian([scale], 4.0),
        UniformBox(0, scale * 12**0.5),
    ]
    with torch.no_grad():
        scale += 1
    for law in laws:
        assert law.requires_grad and copy.deepcopy(law).mean_and_std()[1] == pytest.approx(2)
    assert not as_law(td.Normal(0.0, 1.0)).requires_grad and not Gaussian(0.0).requires_grad


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        (td.Normal(torch.zeros(3), 1.0), ValueError, r"batch shape \(3,\).*Independent"),
        (td.Independent(td.Normal(torch.zeros(2, 2), 1.0), 2), ValueError, "flattened"),
        (stats.norm([0, 1]), ValueError, "several laws"),
        (stats.norm(0, -1), ValueError, "outside their range"),
        (stats.gamma, TypeError, r"gamma\(a\)"),
        (stats.multivariate_normal, TypeError, "with its parameters"),
        (stats.wishart(3, np.eye(2)), ValueError, "flattened"),
        (td.Normal, TypeError, "with its parameters"),
        (lambda x: x, TypeError, "marginals.Density"),
        ("gaussian-3d", TypeError, "marginals.preset"),
    ],
)
def test_what_is_not_one_law_is_refused(given, error, message):
    with pytest.raises(error, match=message):
        as_law(given)
