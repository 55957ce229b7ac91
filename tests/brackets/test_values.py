"""Brackets against optima that are known by other means."""

import itertools
import math

import numpy as np
import pytest
import torch
from common import gaussians, randn
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import torch_mcot as mcot
from torch_mcot._support.errors import without_convergence_warnings
from torch_mcot.costs import Barycenter, Coulomb
from torch_mcot.marginals import Gaussian, GaussianMixture, Samples, UniformBox
from torch_mcot.running import work

PLANE = Gaussian([0.0, 0.0])


def squared_distance(x):
    return (x[:, 0] - x[:, 1]).square().sum(-1)


def stop_loss(x):
    return (x.sum((1, 2)) - 5).relu()


def holds(found, optimum, tolerance):
    assert found.converged and found.lower <= optimum <= found.upper
    assert found.width <= tolerance * abs(optimum)


def radial_pair_cost():
    """Two points of `PLANE` are opposite, with as much mass within one as beyond the other."""
    radius = stats.rayleigh()
    return integrate.quad(lambda u: 1 / (radius.ppf(u) + radius.isf(u)), 0, 1)[0]


@pytest.fixture(scope="module")
def pair():
    return mcot.bracket([PLANE] * 2, Coulomb(), tolerance=3e-3)


def test_two_repelling_points_in_the_plane(pair):
    holds(pair, radial_pair_cost(), 3e-3)
    assert pair.symmetric and not pair.lower_is_proved and not pair.upper_is_proved


def test_the_ends_only_close(pair):
    history = pair.history
    assert (np.diff(history["upper"]) <= 0).all()
    assert (history["lower"][1:] >= history["lower"][:-1]).all()
    assert (history["lower"][-1], history["upper"][-1]) == (pair.lower, pair.upper)
    assert history["num_draws"][-1] == len(pair.weights) > history["num_draws"][0]


@pytest.mark.parametrize("slot", [0, 1])
def test_each_slot_of_the_plan_follows_the_law(pair, slot):
    radii = pair.positions[:, slot].norm(dim=1)
    assert stats.kstest(radii, stats.rayleigh().cdf).pvalue > 0.01
    assert stats.kstest(pair.positions[:, slot, 0], stats.norm().cdf).pvalue > 0.01


def test_the_potentials_touch_the_cost_on_the_plan_and_stay_below_it(pair):
    def reduced(x):
        return Coulomb()(x) - pair.potential(x[:, 0], 0) - pair.potential(x[:, 1], 1)

    assert 0 < reduced(pair.positions).mean() < 2 * pair.width
    assert reduced(randn(4000, 2, 2)).quantile(0.001) > -pair.width
    nodes, weights = PLANE.quadrature(160, [0, 1])
    assert weights @ pair.potential(nodes) == pytest.approx(pair.lower, abs=1e-5)


def test_the_barycenter_of_gaussians():
    laws, optimum, covariance = gaussians(3, 2)
    found = mcot.bracket(laws, Barycenter(), tolerance=1e-2)
    holds(found, optimum, 1e-2)
    assert found.lower > optimum * (1 - 1e-3)  # The squares among the test functions see to that.
    mean = mcot.measures.barycenter(found).mean_and_covariance()[1]
    torch.testing.assert_close(mean, covariance, rtol=0, atol=0.05)


def test_points_that_repel_on_the_line():
    law, cost = mcot.marginals.preset("cosine-1d"), Coulomb(0.1)
    holds(mcot.bracket([law] * 3, cost), mcot.exact.cost(law, 3, cost), 1e-3)


def test_the_greatest_stop_loss_is_the_comonotone_one():
    found = mcot.bracket([stats.expon()] * 3, stop_loss, maximize=True, tolerance=1e-2)
    holds(found, 3 * math.exp(-5 / 3), 1e-2)
    x = torch.from_numpy(stats.expon().rvs((1000, 3, 1), random_state=0))
    assert (found.potential(x, 0).sum(1) > stop_loss(x) - 3 * found.width).all()


def test_a_probability_has_jumps_and_no_gradient():
    def exceeds(x):
        return x.sum((1, 2)) > 1.5

    holds(mcot.bracket([UniformBox(0, 1)] * 2, exceeds, maximize=True, tolerance=0.5), 0.5, 0.5)


def test_a_numpy_cost_in_the_plane_gets_gradients_by_differences():
    def cost(x):
        return np.square(x.numpy()[:, 0] - x.numpy()[:, 1]).sum(-1)

    laws = [PLANE, Gaussian([3.0, 0.0], [[4.0, 0.0], [0.0, 1.0]])]
    holds(mcot.bracket(laws, cost, tolerance=0.05), 10.0, 0.05)


def test_particles_are_held_to_the_atoms_of_a_small_cloud():
    # Each half of the plane goes to the point that lies in it. Free particles would cost less.
    laws = [np.array([[-1.0, 0.0], [1.0, 0.0]]), PLANE]
    optimum = 3 - 2 * math.sqrt(2 / math.pi)
    holds(mcot.bracket(laws, Barycenter(), tolerance=0.15), optimum / 4, 0.15)


def steep_in_the_gap(x):
    return Barycenter()(x) + 1e6 * (1 - x[:, 0, 0].abs() / 3).relu()


def with_outlier():
    points = randn(20_000, 2)
    points[0, 0] = 300
    return points


@pytest.mark.parametrize(
    ("laws", "cost", "least"),
    [
        # The far mode moves by at least 190, and the rest by 1 on the other axis.
        ([GaussianMixture([[0, 0], [200, 0]], None, [9999, 1]), Gaussian([0, 1])], None, 1.15),
        ([with_outlier(), Gaussian([0.0, 1.0])], None, 1.3),
        ([Samples([0.0, -1000.0], [1 - 1e-5, 1e-5]), stats.norm()], None, 2.72),
        ([Samples([[0, 0], [-1000, 0]], [1 - 1e-5, 1e-5]), PLANE], None, 2.97),
        # The rare middle mode adds 17.3 to a barycenter cost of at least 21.6.
        (
            [GaussianMixture([[-10], [0], [10]], [[0.25]], [0.3, 2e-5, 0.7]), stats.norm()],
            steep_in_the_gap,
            38.9,
        ),
    ],
    ids=["mode", "outlier", "atom", "atom in the plane", "inner mode"],
)
def test_the_upper_end_counts_what_no_draw_has_met(laws, cost, least):
    after_three_steps = mcot.callbacks.EarlyStopping(patience=2, min_gain=1)
    with without_convergence_warnings():
        found = mcot.bracket(laws, cost or Barycenter(), callbacks=after_three_steps)
    assert (found.history["upper"] > least).all() and found.upper < 2 * least
    assert -math.inf < found.lower < 1.05 * least


def test_a_pole_gives_no_finite_end():
    with pytest.warns(mcot.ConvergenceWarning, match="falls without end"):
        assert mcot.bracket([PLANE] * 2, Coulomb(), maximize=True, tolerance=1e3).upper == math.inf


def test_equal_laws_are_one_law_and_may_share_their_points():
    found = mcot.bracket([Gaussian([0.0, 0.0]) for _ in range(3)], Barycenter())
    assert found.symmetric and found.converged
    assert found.lower <= 0 <= found.upper < 1e-12


def test_a_cost_that_is_asymmetric_only_far_out_keeps_its_slots_apart():
    def payoff(x):
        return (x[:, 0, 0] + 2 * x[:, 1, 0] - 14).relu() + squared_distance(x)

    with pytest.warns(mcot.ConvergenceWarning, match="time limit"):
        assert not mcot.bracket([stats.norm()] * 2, payoff, time_limit=0).symmetric


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), maximize=st.booleans(), size=st.integers(2, 4))
def test_few_samples_get_the_proved_optimum_of_the_full_programme(seed, maximize, size):
    clouds = randn(3, size, 2, seed=seed)

    def cost(x):
        return (x[:, 0] * x[:, 1] * x[:, 2]).sum(1).sin()

    tuples = torch.tensor(list(itertools.product(range(size), repeat=3)))
    costs = cost(clouds[torch.arange(3), tuples]).numpy() * (-1 if maximize else 1)
    rows = (tuples.T[:, None] == torch.arange(size)[:, None]).flatten(0, 1).double().numpy()
    least = optimize.linprog(costs, A_eq=rows, b_eq=np.full(3 * size, 1 / size)).fun
    optimum = -least if maximize else least
    found = mcot.bracket(list(clouds), cost, maximize=maximize, tolerance=1e-7)
    assert found.converged and found.lower_is_proved and found.upper_is_proved
    assert (found.lower, found.upper) == pytest.approx((optimum, optimum), abs=1e-7)
    means = sum(found.potential(cloud, slot).mean() for slot, cloud in enumerate(clouds))
    assert means == pytest.approx(optimum, abs=1e-7)


def test_in_many_dimensions_the_bracket_is_wide_and_says_so(monkeypatch):
    monkeypatch.setattr(work, "BRACKET", work.SECOND)
    laws, optimum, _ = gaussians(2, 8)
    with pytest.warns(mcot.ConvergenceWarning, match=r"\(work limit\).*wider than the tolerance"):
        found = mcot.bracket(laws, Barycenter())
    assert not found.converged and found.lower <= optimum < 1.02 * optimum < found.upper


def test_the_limit_on_draws_is_a_limit_on_work(monkeypatch):
    monkeypatch.setattr("torch_mcot.brackets.upper.replicates._MOST_NUMBERS", 1)
    monkeypatch.setattr("torch_mcot.brackets.moments.ladder._MOST_FUNCTIONS", 50)
    with pytest.warns(mcot.ConvergenceWarning, match="too much memory"):
        assert mcot.bracket([PLANE] * 2, Coulomb()).status == "work limit"


@pytest.mark.parametrize(
    "laws",
    [[stats.cauchy(), stats.norm()], [stats.multivariate_t([0, 0], df=1.5), PLANE]],
    ids=["line", "plane"],
)
def test_an_infinite_mean_cost_gets_no_finite_upper_end(laws):
    with pytest.warns(mcot.ConvergenceWarning, match="grows too fast"):
        found = mcot.bracket(laws, squared_distance, time_limit=0)
    assert found.upper == math.inf


@pytest.mark.parametrize(
    ("laws", "cost", "options", "error", "message"),
    [
        (PLANE, Coulomb(), {}, TypeError, r"\[law\] \* 3"),
        (np.zeros((5, 2)), Coulomb(), {}, ValueError, "one array"),
        ([PLANE], Coulomb(), {}, ValueError, "at least 2"),
        ([PLANE, Gaussian(0.0)], Coulomb(), {}, ValueError, "Slot 1 is 1D"),
        ([PLANE] * 2, Coulomb, {}, TypeError, "cost must be"),
        ([PLANE] * 2, lambda x: x.sum(1), {}, ValueError, "must return shape"),
        ([PLANE] * 2, lambda x: x[:, 0, 0].log(), {}, ValueError, "The cost is nan at"),
        ([PLANE] * 2, lambda x: 1 / x[:, 0, 0].relu(), {"maximize": True}, ValueError, "is inf"),
        ([PLANE] * 2, Coulomb(), {"tolerance": 0}, ValueError, "tolerance"),
        ([PLANE] * 2, Coulomb(), {"time_limit": -1}, ValueError, "time_limit"),
        ([PLANE] * 2, Coulomb(), {"maximize": "no"}, TypeError, "maximize"),
    ],
)
def test_bad_input_is_named(laws, cost, options, error, message):
    with pytest.raises(error, match=message):
        mcot.bracket(laws, cost, **options)
