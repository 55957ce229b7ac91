"""The lower bound on the line, against optima that are known in closed form or by enumeration."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import torch_mcot as mcot
from torch_mcot.brackets.line.ladder import LineLadder
from torch_mcot.costs.custom import as_cost
from torch_mcot.marginals import Gaussian, Samples, UniformBox
from torch_mcot.marginals.distributions.multivariate import mixture
from torch_mcot.marginals.inputs import as_law
from torch_mcot.running import budget

UNIT = UniformBox(0, 1)
NORMAL = Gaussian(0.0, 1.0)


def total(x):
    return x.sum((1, 2))


def product(x):
    return x.prod(1)[:, 0]


def ladder_for(laws, cost, is_pooled=False):
    return LineLadder(list(map(as_law, laws)), as_cost(cost), is_pooled=is_pooled, seed=0)


def climb(ladder, least, error, most_rungs=6):
    """The first bound within `error` of `least`. No rung may exceed `least`."""
    for _ in range(most_rungs):
        bound = ladder.refine(error, None)
        assert bound.value <= least
        if bound.value >= least - error:
            return bound
    pytest.fail(f"The bound stopped at {bound.value}, short of {least}.")


def apart(x):
    """The square distance of two points, which must be at least 1/2."""
    distances = (x[:, 0, 0] - x[:, 1, 0]).abs()
    return torch.where(distances >= 0.5, distances**2, math.inf)


# Laws, a cost, whether they are pooled, the optimum, and the relative error to reach.
CASES = {
    "kink": (
        [stats.expon()] * 3,
        lambda x: -(total(x) - 5).relu(),
        True,
        -3 / math.e ** (5 / 3),
        1e-3,
    ),
    "jump": ([NORMAL] * 2, lambda x: -(total(x) > 2).double(), False, -2 * stats.norm.sf(1), 1e-2),
    "long tails": ([stats.t(3)] * 2, product, False, -3, 5e-3),
    "atoms beside a density": (
        [stats.bernoulli(0.3), NORMAL],
        product,
        False,
        -stats.norm.pdf(stats.norm.ppf(0.3)),
        1e-3,
    ),
    "no quantiles": (
        [mixture([Samples([0.0]), as_law(stats.expon())], np.array([0.6, 0.4]))] * 3,
        lambda x: -(total(x) - 3).relu(),
        True,
        -1.2 / math.e,
        2e-3,
    ),
    "one atom": ([Samples([0.0]), UNIT], lambda x: total(x) ** 2, False, 1 / 3, 1e-3),
    "forbidden pairs": ([UNIT] * 2, apart, True, 0.25, 1e-2),
    "a long tail of atoms": (
        [stats.zipf(4), Samples([-1.0])],
        product,
        False,
        -stats.zipf(4).mean(),
        1e-2,
    ),
    "numpy": (
        [UNIT] * 2,
        lambda x: torch.from_numpy(-np.ptp(x.numpy(), axis=(1, 2))),
        True,
        -0.5,
        1e-3,
    ),
    "pole at an edge": ([UNIT] * 2, lambda x: -(total(x.log()) ** 2), True, -8, 2e-2),
}


@pytest.mark.parametrize("name", CASES)
def test_bounds_rise_to_the_optimum_and_never_pass_it(name):
    laws, cost, is_pooled, least, error = CASES[name]
    assert not climb(ladder_for(laws, cost, is_pooled), least, error * abs(least)).is_proved


def test_repulsion_meets_the_exact_cost():
    law, cost = mcot.marginals.preset("cosine-1d"), mcot.costs.Coulomb(0.1)
    least = mcot.exact.cost(law, 3, cost)
    climb(ladder_for([law] * 3, cost, is_pooled=True), least, 1e-3 * least)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 7), min_size=2, max_size=3), st.integers(0, 1000))
def test_small_discrete_laws_get_a_proved_and_sharp_bound(sizes, seed):
    rng = np.random.default_rng(seed)
    laws = [Samples(np.arange(float(size)), 0.01 + rng.random(size)) for size in sizes]
    table = torch.from_numpy(rng.normal(size=sizes))
    tuples = np.array(list(itertools.product(*map(range, sizes))))
    rows = np.concatenate([tuples[:, m] == np.arange(n)[:, None] for m, n in enumerate(sizes)])
    masses = torch.cat([law.weights for law in laws])
    least = optimize.linprog(table.numpy().ravel(), A_eq=rows, b_eq=masses.numpy()).fun
    ladder = ladder_for(laws, lambda x: table[x[..., 0].long().unbind(1)])
    assert climb(ladder, least + 1e-12, 1e-5).is_proved


def test_the_ladder_ends_once_every_atom_has_its_own_function():
    ladder = ladder_for([Samples([0.0, 1.0, 3.0])] * 2, product)
    assert 0 < ladder.next_work() < math.inf
    for _ in range(3):
        ladder.refine(1e-3, None)
    assert ladder.next_work() == math.inf


@pytest.mark.parametrize(
    ("law", "cost"),
    [
        (stats.t(2), product),
        (UNIT, lambda x: -1 / x.diff(dim=1).abs().flatten()),
        (UNIT, lambda x: total(x) + math.inf),
    ],
    ids=["tails", "pole", "all forbidden"],
)
def test_minus_infinity_where_nothing_can_be_said(law, cost):
    ladder = ladder_for([law] * 2, cost)
    bound = ladder.refine(1e-3, None)
    assert bound.value == -math.inf and not bound.is_proved
    assert ladder.next_work() == math.inf


def test_a_rare_corner_is_found():
    ladder = ladder_for([NORMAL] * 4, lambda x: -1e6 * (x > 5).all(1)[:, 0].double(), True)
    assert ladder.refine(1e-3, None).value <= -1e6 * stats.norm.sf(5)


def test_hints_show_a_dip_that_no_search_would_find():
    def cost(x):
        return -((x[:, 0, 0] ** 2 - x[:, 1, 0]).abs() < 1e-12).double()

    levels = torch.linspace(0.001, 0.999, 500, dtype=torch.float64)
    hints = torch.stack([levels, levels**2], dim=1)[..., None]
    assert ladder_for([UNIT, stats.beta(0.5, 1)], cost).refine(1e-2, hints).value <= -1


@pytest.fixture(scope="module")
def climbed():
    """A ladder for unlike laws, the second with a gap in its support, and its first bound."""
    gapped = mixture([as_law(stats.beta(2, 2)), as_law(stats.beta(2, 2, loc=3))], np.ones(2))
    arguments = [stats.lognorm(0.5), gapped], lambda x: x.diff(dim=1).abs().flatten()
    ladder = ladder_for(*arguments)
    return arguments, ladder, ladder.refine(1e-3, None)


def test_the_means_are_those_of_the_potentials(climbed):
    bound = climbed[2]
    parts = [stats.lognorm(0.5)], [stats.beta(2, 2), stats.beta(2, 2, loc=3)]
    points = np.linspace(0, 40, 400_001)
    for laws, knots, values, mean in zip(
        parts, bound.knots, bound.values, bound.means, strict=True
    ):
        assert (knots.diff() > 0).all() and values[0] == values[1] and values[-1] == values[-2]
        density = np.mean([law.pdf(points) for law in laws], axis=0)
        integral = np.trapezoid(density * np.interp(points, knots, values), points)
        assert float(mean) == pytest.approx(integral, abs=1e-6)


def test_the_plan_about_follows_the_laws(climbed):
    bound = climbed[2]
    assert bound.weights.min() > 0 and float(bound.weights.sum()) == pytest.approx(1)
    means = bound.weights @ bound.positions[..., 0]
    assert means.tolist() == pytest.approx([math.exp(0.125), 2], rel=0.02)


def test_a_stopped_and_restored_ladder_goes_on_as_an_unbroken_one(climbed, monkeypatch):
    arguments, unbroken, _ = climbed
    restored = ladder_for(*arguments)
    restored.load_state(unbroken.state())
    looks = itertools.count()
    with monkeypatch.context() as patch, pytest.raises(budget.BudgetSpent):
        patch.setattr(budget.Budget, "seconds_left", lambda _: float(next(looks) < 100))
        restored.refine(1e-3, None)
    assert restored.next_work() == unbroken.next_work()
    assert restored.refine(1e-3, None).value == unbroken.refine(1e-3, None).value
