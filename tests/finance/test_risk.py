"""Ranges of risks against closed forms, and against linear programmes over all tuples."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some
from scipy import integrate, optimize, special, stats

import torch_mcot as mcot
from torch_mcot.finance import expected_shortfall, value_at_risk
from torch_mcot.finance.risk.least_sum import LeastSumSearch
from torch_mcot.marginals import Samples


def holds(end, truth, digits=1e-12, width=1e-3):
    """Whether `end` has converged, is narrow, and holds a `truth` that is known to `digits`."""
    size = max(abs(truth), 2)  # These laws have spreads of about 2.
    is_inside = end.lower - digits * size <= truth <= end.upper + digits * size
    return end.converged and is_inside and end.upper - end.lower <= width * size


def pareto_ends(size, level):
    """The four ends for `lomax(2)`, by Wang's formula and that of Bernard, Jiang and Wang."""
    tail = 1 - level
    mean_below = (2 * (1 - math.sqrt(tail)) - level) / level
    lowest = max(tail**-0.5 - 1, size * mean_below)
    highest = 2 * math.sqrt(size * (size - 1) / tail) - size
    share = min(tail / size, 1 / (size * (size - 1)))
    rest = (size - 1) * share
    union = size * (2 * math.sqrt(share) + 2 * (1 - math.sqrt(1 - rest)) - size * share)
    shortfall = (union + (tail - size * share) * (size - union) / (1 - size * share)) / tail
    return lowest, highest, shortfall, size * (2 / math.sqrt(tail) - 1)


@pytest.mark.parametrize(
    ("size", "level"),
    [(3, 0.99), (8, 0.99), (56, 0.99), (4, 0.5), (4, 1e-6), (4, 1 - 2.0**-30)],
)
def test_pareto_losses_meet_their_closed_forms(size, level):
    laws = [stats.lomax(2)] * size
    lowest, highest, least_shortfall, most_shortfall = pareto_ends(size, level)
    var, shortfall = value_at_risk(laws, level), expected_shortfall(laws, level)
    assert holds(var.lowest, lowest, 1e-9) and holds(var.highest, highest, width=1e-4)
    assert holds(shortfall.lowest, least_shortfall, 1e-9)
    assert holds(shortfall.highest, most_shortfall, width=1e-4)
    assert var.comonotone == pytest.approx(size * stats.lomax(2).isf(1 - level), rel=1e-9)
    assert shortfall.comonotone == pytest.approx(most_shortfall, rel=1e-8)
    assert (var.lowest.attained, var.highest.attained) == ("upper", "lower")


@pytest.mark.parametrize(
    ("law", "highest"),
    [(stats.lognorm(1), 121.251), (stats.t(4), 41.538), (stats.gamma(3), 77.107)],
)
def test_other_like_losses_meet_wangs_formula(law, highest):
    assert holds(value_at_risk([law] * 8, 0.99).highest, highest, 2e-5, 1e-4)


def test_hundreds_of_pareto_losses():
    lowest, highest, _, _ = pareto_ends(648, 0.99)
    var = value_at_risk([stats.lomax(2)] * 648, 0.99)
    assert holds(var.lowest, lowest) and holds(var.highest, highest, width=1e-4)


def test_unlike_operational_risks_without_means():
    shapes = 1.19, 1.17, 1.01, 1.39, 1.23, 1.22, 0.85, 0.98
    scales = 774, 254, 233, 412, 107, 243, 314, 124
    laws = [
        stats.genpareto(shape, scale=scale) for shape, scale in zip(shapes, scales, strict=True)
    ]
    highest = value_at_risk(laws, 0.99).highest
    assert holds(highest, 2_556_260, 3e-5, 1e-4)  # Rearranging gives 2,556,191 to 2,556,326.
    shortfall = expected_shortfall(laws, 0.99)
    assert shortfall.converged
    assert shortfall.lowest.lower == shortfall.highest.lower == shortfall.independent == math.inf


@pytest.mark.parametrize("level", [0.02, 0.6, 0.995])
@pytest.mark.parametrize(
    "pair",
    [
        (stats.norm(-3, 2), stats.expon(scale=3)),
        (stats.cauchy(), stats.lognorm(1)),
        (stats.arcsine(scale=9), stats.logistic()),
    ],
)
def test_two_losses_meet_makarovs_bounds(pair, level):
    first, second = pair
    shares = special.expit(np.linspace(-30, 30, 40_001))
    above, below = (1 - level) * shares, level * shares
    highest = (first.isf(above) + second.isf(above[::-1])).min()
    lowest = (first.ppf(below) + second.ppf(below[::-1])).max()
    var = value_at_risk(pair, level)
    assert holds(var.highest, highest, 1e-6) and holds(var.lowest, lowest, 1e-6)


@pytest.mark.parametrize(
    ("deviations", "left"), [((3, 1), 2), ((2, 2), 0), ((5, 1, 2), 2), ((3, 4, 5), 0)]
)
def test_normal_losses_offset_each_other_as_far_as_the_largest_allows(deviations, left):
    found = expected_shortfall([stats.norm(-7, each) for each in deviations], 0.975)
    mean = -7 * len(deviations)
    standard = stats.norm.pdf(stats.norm.ppf(0.975)) / 0.025
    assert holds(found.lowest, mean + left * standard)
    assert holds(found.highest, mean + sum(deviations) * standard)


@pytest.mark.parametrize(
    "law", [stats.t(2.5), stats.genpareto(0.98), stats.weibull_max(2), stats.triang(0.3)]
)
def test_one_loss_has_its_own_risk(law):
    quantile = law.ppf(0.9)
    var, shortfall = value_at_risk([law], 0.9), expected_shortfall([law], 0.9)
    assert holds(var.lowest, quantile) and holds(var.highest, quantile)
    if law.dist.name == "genpareto":
        mean = (quantile + 1) / 0.02
    else:
        mean = quantile + integrate.quad(law.sf, quantile, law.support()[1])[0] / 0.1
    assert holds(shortfall.lowest, mean, 1e-8) and holds(shortfall.highest, mean, 1e-8)
    assert shortfall.independent == pytest.approx(mean, rel=1e-6)


@pytest.mark.parametrize(
    "heavy", [stats.lomax(1), stats.levy(), stats.t(1), stats.burr12(2, 0.4), stats.zipf(1.8)]
)
@pytest.mark.filterwarnings("ignore:This law has too many atoms")
def test_a_loss_without_a_mean_has_an_infinite_shortfall(heavy):
    found = expected_shortfall([heavy, stats.norm(), stats.expon()], 0.9)
    assert found.converged and found.lowest.lower == found.comonotone == math.inf


def test_gains_without_a_mean_leave_the_shortfall_finite_or_open():
    finite = expected_shortfall([stats.levy_l(), stats.uniform()], 0.9)
    assert finite.converged and finite.highest.upper < 1
    with pytest.warns(mcot.ConvergenceWarning, match="lowest expected shortfall.*stalled"):
        cancelling = expected_shortfall([stats.cauchy()] * 2, 0.9)
    assert cancelling.lowest.lower <= 0 <= cancelling.lowest.upper
    assert cancelling.highest.lower == math.inf and not cancelling.converged


def least_means(laws, function):
    """The least mean of `function(sum)` over couplings, by the programme over all tuples."""
    tuples = np.array(list(itertools.product(*(range(len(values)) for values, _ in laws))))
    sums = sum(np.array(values)[column] for (values, _), column in zip(laws, tuples.T, strict=True))
    rows = [tuples[:, slot] == i for slot, law in enumerate(laws) for i in range(len(law[0]))]
    masses = np.concatenate([np.array(weights) / sum(weights) for _, weights in laws])
    return {
        total: optimize.linprog(function(sums, total), A_eq=np.array(rows), b_eq=masses).fun
        for total in np.unique(sums)
    }


def atoms(values):
    return some.lists(some.tuples(values, some.integers(1, 4)), min_size=1, max_size=3).map(
        lambda pairs: tuple(zip(*pairs, strict=True))
    )


small_laws = some.one_of(
    some.lists(atoms(some.integers(-6, 9).map(float)), min_size=1, max_size=4),
    some.lists(atoms(some.integers(-999, 999).map(lambda k: k / 128)), min_size=3, max_size=3),
    atoms(some.integers(0, 9).map(float)).map(lambda law: [law] * 4),
)
levels = some.sampled_from([Fraction(k, 60) for k in (6, 20, 30, 36, 40, 45, 47, 54)]).map(float)


@settings(max_examples=20)
@given(small_laws, levels)
def test_discrete_values_at_risk_equal_the_full_programme(laws, level):
    least_below = least_means(laws, lambda sums, total: 1.0 * (sums <= total))
    most_below = least_means(laws, lambda sums, total: -1.0 * (sums <= total))
    highest = min(total for total, mass in least_below.items() if mass >= level - 1e-9)
    lowest = min(total for total, mass in most_below.items() if -mass >= level - 1e-9)
    found = value_at_risk([Samples(*law) for law in laws], level, tolerance=1e-8)
    assert holds(found.highest, highest, width=1e-6) and holds(found.lowest, lowest, width=1e-6)


@given(small_laws, levels)
def test_discrete_shortfalls_equal_the_full_programme(laws, level):
    stop_losses = least_means(laws, lambda sums, total: np.maximum(sums - total, 0))
    lowest = min(total + stop_loss / (1 - level) for total, stop_loss in stop_losses.items())
    found = expected_shortfall([Samples(*law) for law in laws], level, tolerance=1e-8)
    assert holds(found.lowest, lowest, 1e-9, 1e-6)


def test_a_level_on_a_step_takes_the_value_below_it():
    sample = np.arange(1.0, 101)
    for level, quantile in (0.99, 99), (0.07, 7), (0.29, 29), (0.991, 100):
        one = value_at_risk([sample], level)
        assert one.lowest.lower == one.highest.upper == one.comonotone == quantile
    # Twenty defaults at once can have a probability of 0.05, but no more.
    defaults = value_at_risk([stats.bernoulli(0.02)] * 50, 0.95).highest
    assert defaults.lower == defaults.upper == 19


def test_a_default_beside_continuous_losses():
    laws = [stats.bernoulli(0.02), stats.expon(scale=0.1), stats.uniform(0, 0.3)]
    # The default fills 0.02 of the tail, and the other two must fill the rest.
    assert holds(value_at_risk(laws, 0.95).highest, 0.3 - 0.1 * math.log(0.03), width=1e-4)


def test_the_programme_closes_what_the_convolution_bound_leaves_open(monkeypatch):
    laws = [[0, math.sqrt(2)], [0, math.sqrt(3)], [0, math.sqrt(5)]]
    # The largest loss comes alone half of the time, and the other two together otherwise.
    assert holds(value_at_risk(laws, 0.01).highest, math.sqrt(5), width=1e-4)
    monkeypatch.setattr(LeastSumSearch, "programme_rounds", lambda self: ())
    with pytest.warns(mcot.ConvergenceWarning, match="not sharp"):
        wide = value_at_risk(laws, 0.01).highest
    assert wide.status == "stalled" and wide.lower <= math.sqrt(5) < 0.99 * wide.upper


def test_samples_with_too_many_atoms_for_the_programme():
    samples = np.random.default_rng(0).lognormal(size=(5, 1000))
    found = value_at_risk(list(samples), 0.99)
    # One loss is at its own quantile, and the others at their least.
    least = (np.sort(samples)[:, 989] - samples.min(1)).max() + samples.min(1).sum()
    assert found.converged and found.lowest.lower >= least - 1e-9


def test_a_gap_in_the_support_is_respected():
    law = stats.rv_histogram(([9, 0, 1], [0, 1, 10, 11]), density=False)
    # A third of the tail is below the gap. Its top meets 10.5, and its bottom 11.
    assert holds(value_at_risk([law] * 2, 0.85).highest, 11.5, 1e-9)


def test_a_level_on_a_gap_takes_the_value_below_it():
    found = value_at_risk([stats.rv_histogram(([9, 0, 1], [0, 1, 10, 11]), density=False)], 0.9)
    assert holds(found.lowest, 1, 1e-8) and holds(found.highest, 1, 1e-8)
    assert found.comonotone == pytest.approx(1)


@pytest.mark.parametrize("seconds", [0, None])
@pytest.mark.filterwarnings("ignore::torch_mcot.ConvergenceWarning")
def test_equal_gaps_in_a_histogram_do_not_hide_each_other(seconds):
    law = stats.rv_histogram((np.arange(2047) % 2 == 0, np.arange(2048.0)), density=False)
    # The default fills 0.0312 of the tail, so the histogram counts far from the level itself.
    default = Samples([0, 500], [0.9688, 0.0312])
    found = value_at_risk([law, default], 0.9, time_limit=seconds).highest
    assert found.lower <= law.ppf(0.9312) <= found.upper


@pytest.mark.parametrize("others", [[], [stats.uniform()]])
def test_a_default_on_the_level_counts_beside_an_unbounded_loss(others):
    # The default has just 0.01. The far tail of the normal loss adds to that, at any height.
    found = value_at_risk([Samples([0, 100], [0.99, 0.01]), stats.norm(), *others], 0.99)
    rest = value_at_risk([stats.norm(), *others], 0.99)
    assert holds(found.highest, 100 + rest.highest.lower, 1e-6, 1e-4)
    assert found.comonotone == pytest.approx(rest.comonotone)


@pytest.mark.filterwarnings("ignore::torch_mcot.ConvergenceWarning")
def test_a_default_on_the_level_is_capped_by_a_bounded_loss():
    found = value_at_risk([Samples([0, 100], [0.99, 0.01]), stats.beta(1, 8)], 0.99).highest
    assert 0.9 < found.lower <= 1 <= found.upper < 1 + 1e-6


@pytest.mark.parametrize("excess", [1e-12, 5e-10, 1e-8])
def test_both_ends_fall_on_one_side_of_a_step(excess):
    found = value_at_risk([stats.bernoulli(0.05 + excess)], 0.95)
    assert found.lowest.upper == found.highest.lower == found.comonotone == (excess > 5e-11)


def test_a_level_in_single_precision_means_its_decimal():
    assert value_at_risk([np.arange(1.0, 101)], np.float32(0.99)).comonotone == 99


def test_an_end_far_below_the_spread_is_narrowed_relative_to_itself():
    law = stats.t(4)
    # Wang's formula: the largest mean between the levels c and 0.99 - 7 c, in closed form.
    shares = np.geomspace(1e-9, 0.1, 2000)
    ends = law.ppf([shares, 0.99 - 7 * shares])
    integrals = -(4 + ends**2) / 3 * law.pdf(ends)
    truth = 8 * ((integrals[1] - integrals[0]) / (0.99 - 8 * shares)).max()
    lowest = value_at_risk([law] * 8, 0.99).lowest
    assert holds(lowest, truth, 1e-8) and lowest.upper - lowest.lower < 1e-3 * abs(truth)


@pytest.mark.parametrize("widest", [3, 5])
def test_one_loss_that_outweighs_the_others_at_a_far_level(widest):
    found = expected_shortfall([stats.norm(0, each) for each in (1, widest, 2)], 0.9999).lowest
    assert holds(found, (widest - 3) * stats.norm.pdf(stats.norm.isf(1e-4)) / 1e-4)
    scenarios = found.draw(4000)
    assert np.allclose(scenarios.std(0), [1, widest, 2], rtol=0.05)
    assert float(scenarios.sum(1).std()) == pytest.approx(widest - 3, abs=0.1)
