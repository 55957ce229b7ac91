import math

import pytest
import torch

import torch_mcot as mcot


@pytest.mark.parametrize(
    ("name", "expected"),
    [("uniform-1d", 13.46003017), ("cosine-1d", 13.20765573), ("ripple-1d", 13.14862824)],
)
def test_costs_of_the_presets(name, expected):
    cost = mcot.exact.cost(mcot.marginals.preset(name), 5, mcot.costs.Coulomb(0.1))
    assert cost == pytest.approx(expected, abs=1e-8)


def test_the_uniform_law_is_a_sliding_lattice():
    law = mcot.marginals.UniformBox(0, 4)
    assert mcot.exact.configurations(law, 4, [0.25]).flatten().tolist() == [0.25, 1.25, 2.25, 3.25]
    assert mcot.exact.cost(law, 4, mcot.costs.Logarithmic()) == pytest.approx(-math.log(12))


def test_samples_are_summed_exactly():
    law = mcot.marginals.Samples([0, 1, 3, 7])
    assert mcot.exact.cost(law, 2, mcot.costs.Coulomb()) == pytest.approx((1 / 3 + 1 / 6) / 2)


def test_only_one_dimension_is_known():
    with pytest.raises(ValueError, match="1D only"):
        mcot.exact.cost(mcot.marginals.Gaussian(torch.zeros(2)), 2, mcot.costs.Coulomb())


def of_distance(function):
    return mcot.costs.CustomPair(lambda x, y: function((x - y).norm(dim=-1)))


def by_hand(x):
    """The Coulomb cost of exactly three points."""
    return sum(1 / (x[:, i, 0] - x[:, j, 0]).abs() for i, j in [(0, 1), (0, 2), (1, 2)])


@pytest.mark.parametrize(
    ("cost", "expected"),
    [
        (of_distance(lambda r: (-r).exp()), 2 / math.e + math.e**-2),
        (of_distance(lambda r: -r), -4),
        (of_distance(lambda r: (1.5 - r).relu()), 1),
        (of_distance(lambda r: torch.where(r < 0.1, math.inf, 1 / r)), 2.5),
        (lambda x: mcot.costs.Coulomb()(x) / x.shape[1] + 7, 2.5 / 3 + 7),
        (by_hand, 2.5),
    ],
)
def test_any_convex_falling_cost_is_taken(cost, expected):
    assert mcot.exact.cost(mcot.marginals.UniformBox(5, 8), 3, cost) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (of_distance(lambda r: (1 + r**2).rsqrt()), "not convex"),
        (of_distance(lambda r: (1e-4 + r**2).rsqrt()), "not convex"),
        (of_distance(lambda r: -(r**2)), "not convex"),
        (of_distance(lambda r: (r - 2) ** 2), "not falling"),
        (mcot.costs.Barycenter(), "not falling"),
        (lambda x: mcot.costs.Coulomb()(x) + x.square().sum((1, 2)), "not a sum over pairs"),
        (lambda x: mcot.costs.Coulomb()(x).sqrt(), "not a sum over pairs"),
        (lambda x: -x.diff(dim=1).abs().sum((1, 2)), "not a sum over pairs"),
    ],
)
def test_a_cost_for_which_the_cyclic_plan_may_lose_is_refused(cost, message):
    with pytest.raises(ValueError, match=message):
        mcot.exact.cost(mcot.marginals.UniformBox(5, 8), 3, cost)


@pytest.mark.parametrize("function", [lambda r: -r.log(), lambda r: (1 - r).relu()])
def test_a_cost_of_zero_is_integrated(function):
    cost = mcot.costs.CustomPair(lambda x, y: function((x - y).abs().sum(-1)))
    assert mcot.exact.cost(mcot.marginals.UniformBox(0, 2), 2, cost) == pytest.approx(0, abs=1e-14)
