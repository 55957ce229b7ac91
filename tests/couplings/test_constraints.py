"""Couplings with constraints, and maxima, against the whole programme and known answers."""

import numpy as np
import pytest
import torch
from constrained import (
    check_against_the_whole_programme,
    check_plan,
    in_convex_order,
    optimum,
    random_problem,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_mcot as mcot
from torch_mcot.constraints import Expectation, Martingale
from torch_mcot.costs import Barycenter, Coulomb, Graph
from torch_mcot.couplings.conditions import chains, generation, lagrangian
from torch_mcot.couplings.conditions.envelopes import envelopes
from torch_mcot.marginals import Gaussian, Samples
from torch_mcot.running import work

RANDOM = np.random.default_rng(0)
LOSSES = [Samples(RANDOM.exponential(size=8)) for _ in range(3)]
DATES = in_convex_order(RANDOM, [4, 6, 9], 1)
ASSETS = in_convex_order(RANDOM, [3, 6, 9], 2)


def payout(x):
    return (x.sum((1, 2)) - 4).relu()


def squared_sum(x):
    return x.sum((1, 2)) ** 2


def asian(x):
    return x.mean(1).amax(1).relu()


def product(x):
    return x[:, 0, 0] * x[:, 1, 0]


CAP = optimum(LOSSES, squared_sum, []) + 1


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_random_problems_equal_the_whole_programme(seed):
    check_against_the_whole_programme(*random_problem(seed))


@pytest.mark.parametrize("maximize", [False, True])
def test_a_multiplier_is_the_slope_of_the_optimum(maximize):
    def solved(cap):
        constraints = Expectation(squared_sum, equals=cap), Expectation(product, at_most=1e30)
        return mcot.couple(LOSSES, payout, constraints=constraints, maximize=maximize)

    here, there = solved(CAP + 1), solved(CAP + 1 + 1e-5)
    slope, slack = here.constraint_multipliers
    assert slope.item() == pytest.approx((there.cost - here.cost) / 1e-5, rel=1e-4) != 0
    assert slack.tolist() == [0]


@pytest.mark.parametrize(("shift", "factor"), [(0, 1e-6), (0, 1e7), (1e4, 1)])
def test_units_and_offsets_do_not_matter(shift, factor):
    laws = [Samples(shift + factor * law.points, law.weights) for law in DATES]
    target = optimum(DATES, product, [Martingale(memory=1)])
    spread = Expectation(lambda x: (x[:, 2, 0] - x[:, 0, 0]).abs(), at_most=10 * factor)
    same = Expectation(lambda x: product(x - shift), equals=factor**2 * target)
    found = mcot.couple(laws, lambda x: asian(x - shift), constraints=[Martingale(), spread, same])
    assert found.certified
    assert found.cost / factor == pytest.approx(optimum(DATES, asian, [Martingale()]), abs=1e-8)


@pytest.mark.parametrize("memory", [None, 1, 2])
def test_a_chain_is_proved_step_by_step_for_more_tuples_than_could_be_tried(memory):
    laws = in_convex_order(np.random.default_rng(1), range(10, 17), 1)
    edges = [(slot, slot + 1) for slot in range(6)]
    cost = Graph(edges, lambda x, y: (x - y).abs().sum(-1))
    constraints = [Martingale(memory=memory)]
    coupling = mcot.couple(laws, cost, constraints=constraints, maximize=True)
    one = Graph([(0, 1)], cost.function)
    steps = [optimum(laws[a : b + 1], one, constraints, maximize=True) for a, b in edges]
    assert coupling.certified and coupling.cost == pytest.approx(sum(steps), abs=1e-8)
    check_plan(coupling, laws, cost, constraints)


def test_a_martingale_on_the_line_is_feasible_before_any_programme_is_solved(monkeypatch):
    monkeypatch.setattr(work, "COLUMN_GENERATION", 0)
    laws = in_convex_order(np.random.default_rng(2), [40, 70, 300], 1)
    with pytest.warns(mcot.ConvergenceWarning, match="work limit.*a feasible plan"):
        coupling = mcot.couple(laws, asian, constraints=Martingale())
    check_plan(coupling, laws, asian, [Martingale()])


def test_a_martingale_with_too_many_paths_is_refused(monkeypatch):
    monkeypatch.setattr(chains, "_MOST_ENTRIES", 30)
    with pytest.raises(ValueError, match=r"too many to hold. Use Martingale\(memory=1\)"):
        mcot.couple(DATES, asian, constraints=Martingale())


def test_the_longest_memory_decides_and_a_degree_does_not():
    constraints = [Martingale(memory=1), Martingale(0), Martingale(memory=1)]
    coupling = check_against_the_whole_programme(ASSETS, asian, constraints)
    assert [bool(each.any()) for each in coupling.constraint_multipliers] == [False, True, False]


def test_repeated_and_weightless_points_and_a_known_first_date():
    laws = [
        Samples([1.0, 1.0]),
        Samples([0.0, 2, 2, 7, 0], [1, 1, 2, 0, 2]),
        Samples([-1.0, 1, 3, 1, -1, 3]),
    ]
    check_against_the_whole_programme(laws, asian, [Martingale()], maximize=True)


def test_one_slot_has_nothing_to_choose():
    law = Samples([1.0, 2.0])
    constraints = [Martingale(), Expectation(squared_sum, equals=2.5)]
    assert check_against_the_whole_programme([law], squared_sum, constraints).cost == 2.5


@pytest.mark.parametrize("constraints", [[Martingale()], [Martingale(memory=1)]])
def test_pricing_without_tables_proves_the_same(constraints, monkeypatch):
    monkeypatch.setattr(lagrangian, "_MOST_ENTRIES", 0)
    check_against_the_whole_programme(ASSETS, asian, constraints)


def test_dropping_columns_and_the_rows_of_their_pasts_keeps_the_optimum(monkeypatch):
    monkeypatch.setattr(generation, "_MOST_COLUMNS", 1)
    laws = in_convex_order(np.random.default_rng(4), [5, 7, 9, 11], 1)
    for memory in None, 2:
        check_against_the_whole_programme(laws, asian, [Martingale(memory=memory)])


def test_a_local_search_claims_no_proof(monkeypatch):
    monkeypatch.setattr(work, "QUICK_PROOF", 1)
    monkeypatch.setattr(work, "LAST_PROOF", 1)
    constraints = [Expectation(squared_sum, at_most=CAP)]
    coupling = mcot.couple(LOSSES, payout, constraints=constraints, maximize=True)
    assert coupling.converged and not coupling.gap_is_bound and not coupling.certified
    assert coupling.cost == pytest.approx(optimum(LOSSES, payout, constraints, True), abs=1e-6)
    with pytest.raises(mcot.InfeasibleError, match="though one may exist"):
        mcot.couple(LOSSES, payout, constraints=Expectation(squared_sum, at_most=0))

    monkeypatch.setattr(work, "LOCAL_SEARCH", 1e7)
    monkeypatch.setattr(work, "COLUMN_GENERATION", 4e7)
    with pytest.warns(mcot.ConvergenceWarning, match="work limit"):
        coupling = mcot.couple(DATES, asian, constraints=Martingale())
    check_plan(coupling, DATES, asian, [Martingale()])
    assert not coupling.gap_is_bound and coupling.cost < coupling.history["cost"][-4]


def test_a_slack_bound_keeps_the_proof_that_structure_gives():
    clouds = list(RANDOM.normal(size=(14, 6, 2)))
    free = mcot.couple(clouds, Barycenter())
    bound = mcot.couple(clouds, Barycenter(), constraints=Expectation(product, at_most=50))
    assert bound.certified and bound.cost == pytest.approx(free.cost, abs=1e-10)


@pytest.mark.parametrize("wall", [np.inf, -np.inf])
@pytest.mark.parametrize("constraints", [[], [Expectation(squared_sum, at_most=CAP + 2)]])
def test_a_maximum_avoids_infinite_costs_of_either_sign(wall, constraints):
    def cost(x):
        return payout(x).masked_fill((x[:, 0, 0] - x[:, 1, 0]).abs() < 0.3, wall)

    assert check_against_the_whole_programme(LOSSES, cost, constraints, maximize=True)


def test_huge_costs_do_not_blur_the_rest():
    def cost(x, wall=1e13):
        return payout(x).masked_fill((x[:, 0, 0] - x[:, 1, 0]).abs() < 0.3, wall)

    constraints = [Expectation(squared_sum, equals=CAP + 2)]
    expected = optimum(LOSSES, lambda x: cost(x, np.inf), constraints)
    coupling = mcot.couple(LOSSES, cost, constraints=constraints)
    assert coupling.certified and coupling.cost == pytest.approx(expected, abs=1e-8)


def test_a_maximum_of_pairs_is_proved_by_tables(monkeypatch):
    monkeypatch.setattr(work, "user_cost", lambda *sizes: work.SECOND)  # No search by calls.
    for cost in Barycenter([1, 2, 3]), Coulomb(0.1):
        coupling = check_against_the_whole_programme(ASSETS, cost, [], maximize=True)
        assert (coupling.shares is not None) == isinstance(cost, Barycenter)


def test_a_contradiction_names_only_the_constraints_that_take_part():
    innocent = Expectation(payout, at_least=0)
    with pytest.raises(mcot.InfeasibleError) as error:
        cap = Expectation(squared_sum, at_most=1, name="cap")
        mcot.couple(LOSSES, payout, constraints=[innocent, cap])
    assert "No plan with these marginals meets constraints[1] (cap)." in str(error.value)
    assert f"at most 1, and the nearest plan found has {CAP - 1:.8g}" in str(error.value)

    pair = [Expectation(squared_sum, at_most=CAP), Expectation(squared_sum, at_least=CAP + 0.1)]
    with pytest.raises(mcot.InfeasibleError, match=r"s\[0\] \S* together with constraints\[2\]"):
        mcot.couple(LOSSES, payout, constraints=[pair[0], innocent, pair[1]])
    with pytest.raises(mcot.InfeasibleError, match=r"\(Martingale\) together with constraints\[1"):
        fixed = optimum(DATES, product, [Martingale()])
        mcot.couple(DATES, asian, constraints=[Martingale(), Expectation(product, fixed - 1e-3)])
    with pytest.raises(mcot.InfeasibleError, match="marginals avoids the tuples of infinite cost"):
        mcot.couple(LOSSES, lambda x: 1 / (x[:, 0, 0] < 1), constraints=innocent)


@pytest.mark.parametrize(
    ("last", "cause"),
    [
        ([-3.0, 4.0], "their means differ"),
        ([-0.5, 0.5], "the variance falls"),
        ([-3.0, 3] + [0] * 8, "the mean of max"),
        ([-1.9999, 0, 0, 1.9999], "they are not in convex order"),
    ],
)
def test_clouds_out_of_convex_order_are_named_and_can_be_mended(last, cause):
    clouds = [[0.0], [-1.0, 1.0], last]
    message = rf"\(Martingale\) cannot hold.* slot 1 to slot 2, since {cause}.*in_convex_order"
    with pytest.raises(mcot.InfeasibleError, match=message):
        mcot.couple(clouds, asian, constraints=Martingale())
    mended = mcot.measures.in_convex_order(clouds)
    assert check_against_the_whole_programme(mended, asian, [Martingale()])


def test_mending_moves_raw_samples_little_and_ordered_clouds_not_at_all():
    for before, after in zip(ASSETS, mcot.measures.in_convex_order(ASSETS), strict=True):
        torch.testing.assert_close(after.points, before.points, rtol=0, atol=1e-9)
        torch.testing.assert_close(after.weights, before.weights)
    raw = RANDOM.normal(size=(2, 25, 2)) * np.array([1, 1.4])[:, None, None]
    mended = mcot.measures.in_convex_order(raw)
    assert abs(mended[0].points.numpy() - raw[0]).mean() < 0.1
    assert mcot.couple(mended, asian, constraints=Martingale()).certified


def test_the_only_plan_counts_once_its_target_is_rounded():
    mean = Expectation(squared_sum, equals=2.5 + 1e-8)
    coupling = mcot.couple([[1.0, 2.0]], squared_sum, constraints=mean)
    assert coupling.certified and coupling.cost == 2.5


@pytest.mark.parametrize("miss", [3e-11, 5e-10])
def test_a_miss_near_the_tolerance_does_not_upset_the_programme(miss):
    comonotone = optimum(LOSSES, squared_sum, [], maximize=True)
    edge = Expectation(squared_sum, at_least=comonotone * (1 + miss))
    assert mcot.couple(LOSSES, payout, constraints=edge).certified
    points = np.arange(5.0)
    clouds = [points, points + miss, np.r_[points - 0.4, points + 0.4]]
    assert mcot.couple(clouds, asian, constraints=Martingale()).certified
    assert mcot.couple(clouds[:2], asian, constraints=Martingale()).certified


def test_the_rounding_of_float32_is_no_contradiction():
    first = 100 + 7.3 * torch.arange(6.0)
    clouds = [first, torch.cat([first - 0.31, first + 0.31])]
    clouds.append(torch.cat([clouds[1] - 0.07, clouds[1] + 0.07]))
    mean = Expectation(lambda x: x[:, 1, 0], equals=first.mean())
    coupling = mcot.couple(
        clouds, lambda x: x.diff(dim=1).abs().sum((1, 2)), constraints=[Martingale(), mean]
    )
    assert coupling.certified and coupling.cost == pytest.approx(0.38, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"constraints": [product]}, TypeError, r"constraints\[0\] must be"),
        ({"maximize": "yes"}, TypeError, "maximize must be True or False"),
        ({"constraints": Expectation(lambda x: x.sum(), 1)}, ValueError, "must return shape"),
        ({"constraints": Expectation(lambda x: x[:, 5], 1)}, ValueError, "fails on config"),
        ({"constraints": Expectation(product, [1, 2])}, ValueError, "its target has 2"),
        ({"constraints": Expectation(lambda x: product(x) / 0, 1)}, ValueError, "NaN or infinite"),
        ({"constraints": Expectation(product, None, 0, at_least=1)}, mcot.InfeasibleError, "least"),
    ],
)
def test_bad_input_is_named(options, kind, message):
    with pytest.raises(kind, match=message):
        mcot.couple(LOSSES, payout, **options)


def test_envelopes_touch_from_below():
    points, values = RANDOM.normal(size=(30, 2)).round(1), RANDOM.normal(size=(50, 30))
    places = np.r_[RANDOM.dirichlet(np.ones(30), 40) @ points, points[:10]]
    found = envelopes(values, points, places, steepest=1e4, slack=0.0)
    planes = found.heights[:, None] + ((points - places[:, None]) * found.slopes[:, None]).sum(2)
    assert (planes <= values + 1e-9).all() and found.weights.min() > -1e-12
    bases = found.bases.clip(max=29)
    np.testing.assert_allclose((found.weights[..., None] * points[bases]).sum(1), places, atol=1e-9)
    touched = (found.weights * np.take_along_axis(values, bases, 1)).sum(1)
    np.testing.assert_allclose(touched, found.heights, atol=1e-9)


def test_a_general_problem_chooses_a_degree():
    laws = [Gaussian(0.0, 1.0), Gaussian(0.0, 4.0)]
    problem = mcot.GeneralProblem(laws, mcot.bases.MeanCovariance(1), Graph([(0, 1)]), Martingale())
    assert problem.constraint_functions(torch.zeros(1, 2, 1).double())[0].shape == (1, 9)
