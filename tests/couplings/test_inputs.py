"""Scales, infinite costs, overrides, devices and bad input."""

import numpy as np
import pytest
import torch
from common import randn
from elsewhere import DEVICE, elsewhere

import torch_mcot as mcot
from torch_mcot.costs import Barycenter, Coulomb, Graph
from torch_mcot.couplings.pricing import structure
from torch_mcot.marginals import Samples

CLOUDS = [randn(7 + slot, 2, seed=slot) for slot in range(3)]
CYCLE = [(0, 1), (1, 2), (2, 0)]


def variance(x):
    return x.var(1, correction=0).sum(1)


@pytest.mark.parametrize("cost", [Barycenter(), Graph(CYCLE), Graph(CYCLE[:2]), variance])
@pytest.mark.parametrize(("scale", "shift"), [(1e-60, 0), (1e60, 0), (1, 1e6)])
def test_coordinates_may_have_any_scale(cost, scale, shift, full_programme):
    coupling = mcot.couple([scale * each + shift for each in CLOUDS], cost)
    assert coupling.certified
    assert coupling.cost / scale**2 == pytest.approx(full_programme(CLOUDS, cost), rel=1e-8)


def test_large_terms_that_no_plan_can_change_hide_nothing(full_programme):
    optimum = full_programme(CLOUDS, variance)
    apart = [each + 1e4 * slot for slot, each in enumerate(CLOUDS)]
    for clouds, cost in (apart, Barycenter()), (CLOUDS, lambda x: variance(x) + 1e7 * x[:, 0, 0]):
        coupling = mcot.couple(clouds, cost)
        chosen = torch.stack([CLOUDS[m][coupling.indices[:, m]] for m in range(3)], 1)
        assert coupling.certified and coupling.weights @ variance(chosen) == pytest.approx(optimum)


@pytest.mark.parametrize("cost", [Barycenter(), Graph(CYCLE[:2]), variance])
def test_far_clusters_are_each_solved_to_their_own_scale(cost, full_programme):
    coupling = mcot.couple([torch.cat([each, each + 1e5]) for each in CLOUDS], cost)
    assert coupling.certified
    assert coupling.cost == pytest.approx(full_programme(CLOUDS, cost), rel=1e-8)


@pytest.mark.parametrize("size", [2, 3])
def test_far_clusters_in_many_dimensions_keep_their_digits(size, full_programme):
    clouds = [randn(4 + slot, 40, seed=slot) for slot in range(size)]
    coupling = mcot.couple([torch.cat([each, each + 1e6]) for each in clouds], Barycenter())
    assert coupling.certified
    assert coupling.cost == pytest.approx(full_programme(clouds, variance), rel=1e-8)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("wall", [np.inf, 1e30])
def test_forbidden_tuples_are_avoided(size, wall, full_programme, check):
    def walled(wall):
        return lambda x: variance(x).masked_fill((x[:, 0] - x[:, 1]).norm(dim=1) < 0.9, wall)

    coupling = mcot.couple(CLOUDS[:size], walled(wall))
    assert coupling.cost == pytest.approx(full_programme(CLOUDS[:size], walled(np.inf)), abs=1e-8)
    check(coupling, CLOUDS[:size], walled(np.inf))


@pytest.mark.parametrize("cost", [Coulomb(), lambda x: Coulomb()(x)])
def test_charges_on_one_cloud_never_coincide(cost, check):
    line = (torch.arange(12.0).double() + 0.5) / 12
    coupling = mcot.couple([line] * 4, cost)
    assert coupling.cost == pytest.approx(3 * 4 + 2 * 2 + 4 / 3)  # They stand a quarter apart.
    check(coupling, [line] * 4, cost)
    with pytest.raises(mcot.InfeasibleError, match=r"a mass of 1 stays on .* give it an eps"):
        mcot.couple([line[:3]] * 4, cost)


def test_a_finite_cost_above_the_first_penalty_is_preferred_to_infinity():
    table = torch.ones(20, 20).double()
    table[0], table[0, 3] = torch.inf, 1e6
    coupling = mcot.couple([np.arange(20)] * 2, lambda x: table[tuple(x[..., 0].long().T)])
    assert coupling.certified and coupling.cost == pytest.approx((19 + 1e6) / 20)


def test_weights_of_very_different_sizes_hold(check):
    laws = [Samples(each, 0.03 ** torch.arange(len(each)).double()) for each in CLOUDS]
    check(mcot.couple(laws, Barycenter()), laws, Barycenter())


def test_identical_clouds_cost_nothing(check):
    clouds = [CLOUDS[0].roll(slot, 0) for slot in range(4)]
    for cost in Barycenter(), variance, lambda x: x.new_zeros(len(x)):
        coupling = mcot.couple(clouds, cost)
        assert coupling.cost == pytest.approx(0, abs=1e-15)
        check(coupling, clouds, cost)


@pytest.mark.parametrize(
    ("kind", "arguments"), [(Barycenter, ()), (Graph, (CYCLE,)), (Coulomb, ())]
)
def test_an_override_or_a_hook_is_obeyed(kind, arguments, full_programme):
    class Negated(kind):
        def evaluate(self, positions):
            return -super().evaluate(positions)

    hooked = kind(*arguments)
    hooked.register_forward_hook(lambda module, inputs, output: -output)
    for cost in Negated(*arguments), hooked:
        assert mcot.couple(CLOUDS, cost).cost == pytest.approx(full_programme(CLOUDS, cost))


def test_pair_costs_whose_tables_do_not_fit_are_chunked(monkeypatch, check):
    monkeypatch.setattr(structure, "_MOST_ENTRIES", 0)
    cost = Graph([*CYCLE, (1, 1)], lambda x, y: (x * y.square()).sum(-1))
    check(mcot.couple(CLOUDS, cost), CLOUDS, cost)


def test_any_array_will_do_and_global_state_is_left_alone():
    stack, state = randn(3, 5, 2).bfloat16(), torch.get_rng_state()
    expected = mcot.couple(list(stack.double()), Barycenter())
    for given in stack, stack.float().numpy(), stack.tolist(), iter(stack):
        assert torch.equal(mcot.couple(given, Barycenter()).indices, expected.indices)
    assert torch.equal(state, torch.get_rng_state())


def test_the_cost_is_called_where_the_clouds_are():
    expected = mcot.couple(CLOUDS, variance).cost
    with elsewhere():
        factor = torch.ones(2, dtype=torch.float64).to(DEVICE)
        coupling = mcot.couple([each.to(DEVICE) for each in CLOUDS], lambda x: variance(x * factor))
        assert coupling.positions.device == DEVICE and coupling.cost == pytest.approx(expected)


@pytest.mark.parametrize(
    ("clouds", "cost", "options", "message"),
    [
        ([], variance, {}, "marginals is empty"),
        (CLOUDS[0], variance, {}, "one array of shape"),
        (Samples(CLOUDS[0]), variance, {}, "a list with a cloud for each slot"),
        ([CLOUDS[0], randn(4, 3)], variance, {}, "Slot 1 is 3D but slot 0 is 2D"),
        ([CLOUDS[0], np.zeros((0, 2))], variance, {}, "Slot 1: points must have shape"),
        ([CLOUDS[0], [[0, np.nan]]], variance, {}, "Slot 1: points holds NaN"),
        ([CLOUDS[0], mcot.marginals.Gaussian([0, 0])], variance, {}, "Slot 1 is a Gaussian"),
        ([1e160 * each for each in CLOUDS], Barycenter(), {}, "Rescale them"),
        ([1e-200 * each for each in CLOUDS], Barycenter(), {}, "Rescale them"),
        (CLOUDS, "barycenter", {}, "cost must be a function or a Cost"),
        (CLOUDS, Barycenter, {}, r"such as Barycenter\(\)"),
        (CLOUDS, Barycenter([1, 2]), {}, "2 weights, but there are 3 slots"),
        (CLOUDS, Graph([(0, 3)]), {}, "names slot 3"),
        (CLOUDS, lambda x: x.sum(1), {}, "must return shape"),
        (CLOUDS, lambda x: x.sum((1, 2)).log(), {}, "The cost is nan at the points"),
        (CLOUDS, lambda x: -1 / (0 * variance(x)), {}, "The cost is -inf"),
        (CLOUDS, variance, {"time_limit": -1}, "time_limit must be finite and not negative"),
        (CLOUDS, variance, {"tolerance": "tight"}, "tolerance must be a number"),
    ],
)
def test_bad_input_is_named(clouds, cost, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mcot.couple(clouds, cost, **options)
