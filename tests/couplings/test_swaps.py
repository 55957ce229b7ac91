"""Annealed swaps reach known optima, keep every point, and stop when they are told to."""

import math

import numpy as np
import pytest
import torch
from common import randn
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from torch_mcot._support.dispatch import plain_pytorch
from torch_mcot.costs import Barycenter, Coulomb, Custom, CustomPair, Graph, Logarithmic, Riesz
from torch_mcot.costs.negation import negated
from torch_mcot.couplings.swaps import neighbours
from torch_mcot.couplings.swaps.arrange import arrange, arrangement_work
from torch_mcot.running import budget


def quantiles(count):
    return (torch.arange(count).double() + 0.5) / count


def shuffled(values, seed=0):
    return values[torch.randperm(len(values), generator=torch.Generator().manual_seed(seed))]


def in_each_slot(values, num_slots):
    """One replicate in which every slot has the `values` of a line, in an order of its own."""
    return torch.stack([shuffled(values, slot) for slot in range(num_slots)], 1)[None, ..., None]


def contents(points, is_pooled):
    """The sorted points of each replicate, or of each of its slots."""
    pools = points.flatten(1, 2) if is_pooled else points.transpose(1, 2).flatten(0, 1)
    return [sorted(pool.tolist()) for pool in pools]


@pytest.mark.parametrize(
    "cost",
    [
        Coulomb(),
        Coulomb(0.1),
        Riesz(2.0, 0.1),
        Logarithmic(),
        CustomPair(lambda x, y: (-(x - y).abs().sum(-1)).exp()),
        CustomPair(lambda x, y: (x - y).abs().sum(-1).neg().exp().detach()),  # It has no trace.
    ],
)
def test_repelling_points_on_a_line_end_one_mth_of_the_mass_apart(cost):
    values = quantiles(9 * 101) ** 2
    best = cost(values.view(9, -1).T[..., None]).mean()
    found = arrange(shuffled(values).view(1, -1, 9, 1), cost, is_pooled=True, seed=0, effort=0.5)
    assert cost(found).mean().item() == pytest.approx(best.item(), rel=1e-3)


@pytest.mark.parametrize("dim", [2, 5])
@pytest.mark.parametrize(
    "cost",
    [
        Barycenter([1, 3]),
        negated(Barycenter()),
        Graph([(1, 0), (1, 1)], weights=[-2.0, 1.0]),
        Custom(lambda x: x.diff(dim=1).abs().sum((1, 2))),
    ],
)
def test_two_slots_come_near_the_best_assignment(cost, dim):
    points = randn(1, 101, 2, dim)
    table = cost(torch.stack(torch.broadcast_tensors(points[0, :, :1], points[:, :, 1]), 2))
    best = table[linear_sum_assignment(table)].mean()
    found = cost(arrange(points, cost, is_pooled=False, seed=0, effort=3)).mean()
    assert -1e-12 <= found - best < 0.02 * (table.mean() - best)


def test_two_moons_are_not_matched_across_their_gap():
    """Monotone maps whose mean is the identity give the best plan. Swaps alone end 3% above it."""
    arc = torch.polar(torch.ones(3000).double(), torch.pi * quantiles(3000)) - 0.5 - 0.25j
    moons = torch.view_as_real(torch.cat([arc, -arc])) + 0.05 * randn(6000, 2)
    directions = torch.view_as_real(torch.polar(torch.ones(5), 0.4 * torch.pi * torch.arange(5)))
    waves = 0.35 * (2 * moons @ directions.T.double()).sin()[..., None] * directions
    best = moons[:, None] + waves - waves.mean(1, keepdim=True)
    points = torch.stack([shuffled(best[:, slot], slot) for slot in range(5)], 1)[None]
    found = arrange(points, Barycenter(), is_pooled=False, seed=0, effort=4)
    assert Barycenter()(found).mean() < 1.015 * Barycenter()(best).mean()


def test_the_euler_flow_has_breniers_action():
    def action(x):
        return x.diff(dim=1).square().sum((1, 2)) + (x[:, -1, 0] - 1 + x[:, 0, 0]) ** 2

    found = arrange(in_each_slot(quantiles(256), 4), Custom(action), is_pooled=False, seed=0)
    assert action(found[0]).mean() == pytest.approx(4 * math.sin(math.pi / 8) ** 2 / 3, rel=1e-3)


def test_a_payoff_that_is_mostly_flat_is_highest_when_all_move_together():
    losses = -torch.log1p(-quantiles(300))
    payoff = Custom(lambda x: (x.sum((1, 2)) - 5).relu())
    found = arrange(in_each_slot(losses, 3), negated(payoff), is_pooled=False, seed=0)
    assert payoff(found).mean() == pytest.approx((3 * losses - 5).relu().mean().item(), rel=2e-3)


def test_infinite_costs_are_left_behind():
    def cost(x):
        lag = x.diff(dim=1).abs().flatten()
        return (-lag).masked_fill(lag > 0.2, math.inf)

    found = arrange(in_each_slot(quantiles(200), 2), Custom(cost), is_pooled=False, seed=0)
    assert cost(found[0]).mean() < -0.15


def test_a_cost_sees_only_real_points_and_none_twice():
    points = torch.arange(300.0).double().view(1, 100, 3, 1)

    def cost(x):
        assert (x == x.round()).all() and x.sort(1).values.diff(dim=1).all()
        return x.var(1)[:, 0]

    arrange(points, Custom(cost), is_pooled=True, seed=0, effort=0.1)


def test_a_cost_of_nan_is_named():
    with pytest.raises(ValueError, match="The cost is nan at the points"):
        arrange(randn(1, 9, 2, 1), Custom(lambda x: x.sum((1, 2)).sqrt()), is_pooled=True, seed=0)


@settings(max_examples=25)
@given(
    shape=st.tuples(
        st.integers(1, 3), st.integers(1, 210), st.integers(1, 4), st.sampled_from([1, 2, 10])
    ),
    is_pooled=st.booleans(),
    is_warm=st.booleans(),
    has_copies=st.booleans(),
    cost=st.sampled_from([Coulomb(), Barycenter(), Custom(lambda x: x.prod(1).sum(1).sign())]),
)
def test_no_point_is_lost_and_no_replicate_gets_worse(shape, is_pooled, is_warm, has_copies, cost):
    points = randn(*shape).round() if has_copies else randn(*shape)
    found = arrange(points, cost, is_pooled=is_pooled, seed=0, effort=0.05, is_warm=is_warm)
    assert contents(found, is_pooled) == contents(points, is_pooled)
    assert (cost(found).mean(1) <= cost(points).mean(1) + 1e-12).all()


@pytest.mark.parametrize("cost", [Coulomb(0.1), Custom(lambda x: x.prod(1).sum(1))])
def test_a_replicate_depends_on_neither_the_others_nor_the_threads(cost, two_threads):
    points = randn(3, 120, 3, 2)
    together = arrange(points, cost, is_pooled=True, seed=1, effort=0.1)
    assert together[2:].equal(arrange(points[2:], cost, is_pooled=True, seed=1, effort=0.1))


def test_a_warm_start_keeps_the_large_scales_with_little_effort():
    line = quantiles(4000)
    blurred = (line + 0.0005 * randn(4000)).argsort()
    points = torch.stack([line, line[blurred]], 1)[None, ..., None]
    found = arrange(points, Barycenter(), is_pooled=False, seed=0, effort=0.3, is_warm=True)
    assert Barycenter()(found).mean() < 0.05 * Barycenter()(points).mean()


def test_without_kernels_the_result_is_as_good():
    points = randn(1, 100, 3, 2)
    compiled = arrange(points, Coulomb(), is_pooled=True, seed=0)
    with plain_pytorch():
        plain = arrange(points, Coulomb(), is_pooled=True, seed=0)
    assert Coulomb()(plain).mean() == pytest.approx(Coulomb()(compiled).mean().item(), rel=3e-3)


@pytest.mark.parametrize("num_calls", [0, 150])
def test_a_spent_budget_returns_the_best_so_far(num_calls):
    points = randn(1, 800, 3, 2)
    limits = budget.Budget()
    limits.is_stopped = not num_calls
    calls = []

    def cost(x):
        calls.append(len(x))
        limits.is_stopped |= len(calls) >= num_calls
        return torch.from_numpy(x.detach().numpy().var(1).sum(1))  # NumPy cannot be traced.

    with limits.in_force():
        found = arrange(points, Custom(cost), is_pooled=False, seed=0, effort=0.1)
    assert len(calls) <= num_calls + 2 and contents(found, False) == contents(points, False)
    assert Barycenter()(found).mean() <= Barycenter()(points).mean() / (3 if num_calls else 1)


def test_the_work_grows_linearly():
    small, large = (arrangement_work(count, 10, 3, Coulomb()) for count in (10**4, 10**5))
    assert 10 <= large / small < 13


def test_copies_of_a_point_are_not_its_partners():
    points = np.repeat(randn(20, 2).numpy(), 50, axis=0)
    near = neighbours.partners(points, np.random.default_rng(0))[:, :12]
    assert (points[near] != points[:, None]).any(2).all()
