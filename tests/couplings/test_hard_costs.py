"""Flat payoffs, rare masses and infinite costs: a right answer, or a word that it may not be."""

import math
import warnings

import numpy as np
import ot
import pytest
import torch
from common import randn
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm, poisson

import torch_mcot as mcot
from torch_mcot.costs import Barycenter
from torch_mcot.couplings.stages import transport
from torch_mcot.marginals import Samples
from torch_mcot.running import work

NORMAL = -12 * np.diff(norm.pdf(norm.ppf(np.linspace(0, 1, 13))))  # The means of 12 slices.
PAYOFFS = {
    "stop-loss": lambda loss: (loss - 1.5).relu(),
    "strangle": lambda loss: (loss.abs() - 1.5).relu(),
}


@pytest.fixture
def quick_searches(monkeypatch):
    monkeypatch.setattr(work, "LOCAL_SEARCH", 1e7)


def book(size):
    """The loss of long and short positions, whose sizes add up to 1."""
    sizes = randn(size, seed=size) / randn(size, seed=size).abs().sum()
    return lambda x: x[:, :, 0] @ sizes


@pytest.mark.parametrize("size", [8, 40])
@pytest.mark.parametrize("name", PAYOFFS)
def test_the_worst_case_of_a_long_and_short_book_is_found(name, size, quick_searches):
    """A convex payoff is largest when all signed risks move together."""
    loss, payoff = book(size), PAYOFFS[name]
    found = mcot.couple([NORMAL] * size, lambda x: 3 * x[:, 0, 0] - payoff(loss(x)))
    assert -found.cost == pytest.approx(payoff(torch.tensor(NORMAL)).mean().item(), rel=1e-9)


def test_a_payoff_that_is_undefined_beyond_the_clouds_is_found_among_corners():
    signs = torch.tensor([1.0, -1, -1, 1, -1, 1, 1, -1, 1]).double()
    values = torch.tensor(NORMAL)

    def worst_of(x):
        return -((values[x[..., 0].long()] * signs).amin(1) - 1.5).relu()

    found = mcot.couple([np.arange(12)] * 9, worst_of)
    assert -found.cost == pytest.approx((NORMAL[-1] - 1.5) / 12)


def test_a_flat_payoff_in_the_plane_is_found(quick_searches):
    grid, signs = torch.cartesian_prod(*[torch.tensor([-1.0, 0, 1])] * 2), randn(16, 2).sign()
    found = mcot.couple([grid] * 16, lambda x: -((x * signs).sum((1, 2)) - 30).relu())
    assert found.cost == pytest.approx(-2 / 9)


def test_a_cost_that_was_never_seen_to_vary_is_not_called_converged(quick_searches):
    needle = torch.tensor(NORMAL[np.arange(10) % 7 + 2])
    with pytest.warns(mcot.ConvergenceWarning, match="No search saw the cost"):
        found = mcot.couple([NORMAL] * 10, lambda x: -(x[..., 0] == needle).all(1).double())
    assert not found.converged and found.gap == math.inf


def test_a_flat_cost_needs_no_warning_if_it_is_proved_or_was_seen_to_vary(quick_searches):
    assert mcot.couple([NORMAL] * 3, lambda x: 0 * x.sum((1, 2))).certified
    least = mcot.couple([NORMAL] * 10, lambda x: PAYOFFS["stop-loss"](book(10)(x)))
    assert least.converged and least.cost == 0


@pytest.mark.filterwarnings("ignore::torch_mcot.ConvergenceWarning")
@pytest.mark.parametrize("power", [6, 10, 14, 20])
@pytest.mark.parametrize("size", [2, 3])
def test_rare_masses_with_huge_costs_count_and_no_proof_overlooks_them(power, size):
    rare = 10.0**-power
    law = Samples([0.0, 1, 2, 1 / rare], [0.5, 0.3, 0.2 - rare, rare])
    problems = [
        (lambda x: (x.sum((1, 2)) - 10).relu(), size * (1 - 10 * rare)),
        (lambda x: -(x[:, 0, 0] * x[:, 1, 0]).sqrt(), -1.7 + 2 * rare),
    ]
    for index, (cost, optimum) in enumerate(problems):
        found = mcot.couple([law] * size, cost)
        for slot in range(2):
            assert found.weights[found.rows[:, slot] == 3].sum() == pytest.approx(
                rare, rel=1e-9, abs=0
            )
        assert found.cost >= optimum - 1e-8
        assert not found.gap_is_bound or found.cost - found.gap <= optimum + 1e-8
        if found.converged or index == 0:
            assert found.cost == pytest.approx(optimum, abs=1e-8 if found.certified else 1e-4)


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize("size", [2, 3])
def test_narrow_windows_are_feasible_in_any_unit(unit, size):
    """Hardly any random tuple is finite, and the rows as given are not."""
    times = 3.0 * np.arange(40) + np.random.default_rng(0).uniform(-0.5, 0.5, (size, 40))
    # The second coordinate is scrambled, and comes first, so that sorting does not match them.
    clouds = [
        np.column_stack([randn(40, seed=m), own])[:: -1 if m else 1] for m, own in enumerate(times)
    ]

    def cost(x):
        spread = x[..., 1].var(1)
        return (unit * spread).masked_fill(spread > 0.6, math.inf)

    found = mcot.couple(clouds, cost)
    assert found.certified and found.cost / unit == pytest.approx(times.var(0, ddof=1).mean())


@given(seed=st.integers(0, 1000), tolerance=st.sampled_from([0.0, 2.0]))
def test_infeasible_is_said_exactly_when_it_is_so(seed, tolerance, full_programme):
    random = np.random.default_rng(seed)
    table = torch.tensor(10 ** random.uniform(-4, 4, (4, 4, 4)))
    table[torch.tensor(random.random((4, 4, 4)) < 0.82)] = math.inf

    def cost(x):
        return table[tuple(x[..., 0].long().T)]

    clouds = [np.arange(4)] * 3
    optimum = full_programme(clouds, cost)
    if optimum == math.inf:
        with pytest.raises(mcot.InfeasibleError, match="Every plan has an infinite cost"):
            mcot.couple(clouds, cost, tolerance=tolerance)
    else:
        found = mcot.couple(clouds, cost, tolerance=tolerance)
        assert found.cost - found.gap <= optimum * (1 + 1e-7) and found.cost < math.inf
        assert tolerance or found.cost == pytest.approx(optimum, rel=1e-7)


def test_a_failed_search_for_a_finite_plan_claims_no_contradiction(quick_searches):
    def cost(x):
        is_allowed = ((x - x[:, :1])[..., 0] % 7 == torch.arange(12) ** 2 % 7).all(1)
        return torch.where(is_allowed, 0.0, math.inf)

    with pytest.raises(mcot.InfeasibleError, match="though one may exist"):
        mcot.couple([np.arange(7)] * 12, cost)


@pytest.mark.parametrize("shape", [(2000, 3), (5, 3000), (600, 1)])
@pytest.mark.parametrize("has_ties", [False, True])
def test_lopsided_transports_are_exact_and_never_solved_whole(shape, has_ties, monkeypatch):
    monkeypatch.setattr(transport, "_LONG_SIDE", 50)
    random = np.random.default_rng(0)
    supply, demand = (random.dirichlet(np.full(size, 5.0)) for size in shape)
    table = ot.dist(*(random.normal(size=(size, 2)) for size in shape))
    table = table.round() if has_ties else table
    optimum, emd, sizes = ot.emd2(supply, demand, table), ot.emd, []
    monkeypatch.setattr(ot, "emd", lambda *a, **k: sizes.append(max(a[2].shape)) or emd(*a, **k))
    flow = transport.transport(supply, demand, table.copy())
    assert flow.masses @ table[flow.sources, flow.targets] == pytest.approx(optimum, rel=1e-12)
    assert supply @ flow.of_lines + demand @ flow.of_columns == pytest.approx(optimum, rel=1e-12)
    assert (table - flow.of_lines[:, None] - flow.of_columns).min() > -1e-12
    np.testing.assert_allclose(np.bincount(flow.targets, flow.masses), demand, atol=1e-13)
    assert has_ties or min(shape) == 1 or max(sizes) < max(shape) / 2


@pytest.mark.parametrize("dim", [4, 7, 1500])
def test_any_dimension_is_solved(dim, full_programme):
    clouds = [randn(5, dim, seed=slot) for slot in range(4)]
    found = mcot.couple(clouds, Barycenter())
    optimum = full_programme(clouds, lambda x: x.var(1, correction=0).sum(1))
    assert found.certified and found.cost == pytest.approx(optimum, rel=1e-9)


@pytest.mark.parametrize(
    "side", [lambda x: (x[:, 0, 0] - x[:, 1, 0]).relu(), lambda x: x.var(1)[:, 0]]
)
def test_a_small_term_that_varies_everywhere_hides_no_flat_payoff(side, quick_searches):
    loss, payoff = book(24), PAYOFFS["stop-loss"]
    stop = mcot.callbacks.EarlyStopping(patience=2)
    with warnings.catch_warnings(action="ignore", category=mcot.ConvergenceWarning):
        found = mcot.couple(
            [NORMAL] * 24, lambda x: -payoff(loss(x)) - 1e-5 * side(x), callbacks=[stop]
        )
    assert -found.cost == pytest.approx(payoff(torch.tensor(NORMAL)).mean().item(), abs=1e-4)


@pytest.mark.parametrize(
    "laws", [(poisson(3), poisson(5)), (Samples([0, 1, 2], [0.5, 0.5, 1e-16]),) * 2]
)
def test_far_tails_do_not_make_an_ordered_coupling_infeasible(laws):
    """The second law dominates the first, so the cost is the difference of their means."""
    found = mcot.couple(
        laws, lambda x: x.diff(dim=1)[:, 0, 0].where(x[:, 0, 0] <= x[:, 1, 0], math.inf)
    )
    assert found.converged and found.cost == pytest.approx(2 * (laws[0] is not laws[1]), abs=1e-9)


def test_equal_rare_points_stay_in_the_plan():
    law = Samples([0, 1, 1e16, 1e16, 0], [0.25, 0.5, 1e-16, 3e-16, 0.25])
    found = mcot.couple([law] * 2, lambda x: x.sum((1, 2)))
    assert found.cost == pytest.approx(9) == found.weights @ found.positions.sum((1, 2))
    masses = torch.bincount(found.rows[:, 1], found.weights)
    torch.testing.assert_close(masses, law.weights, rtol=1e-9, atol=0)


@pytest.mark.filterwarnings("ignore::torch_mcot.ConvergenceWarning")
@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), power=st.sampled_from([9, 12, 14, 20]))
def test_rare_far_points_on_the_line_are_never_misjudged(seed, power):
    """The least mean distance is the area between the distribution functions."""
    random = np.random.default_rng(seed)
    points = [np.r_[random.normal(size=4), 10.0**power * random.uniform(1, 3, 2)] for _ in "ab"]
    rare = (10.0**-power * random.uniform(1, 3, 2) for _ in "ab")
    laws = [
        Samples(x, np.r_[random.dirichlet([2] * 4), w]) for x, w in zip(points, rare, strict=True)
    ]
    cuts = np.sort(np.concatenate(points))
    above = [
        (x > cuts[:-1, None]) @ law.weights.numpy() for x, law in zip(points, laws, strict=True)
    ]
    optimum = abs(above[0] - above[1]) @ np.diff(cuts)
    found = mcot.couple(laws, lambda x: x.diff(dim=1).abs()[:, 0, 0])
    assert found.cost >= optimum * (1 - 1e-7)
    assert not found.gap_is_bound or found.cost - found.gap <= optimum * (1 + 1e-7)
    assert not found.converged or found.cost == pytest.approx(optimum, rel=1e-4)
