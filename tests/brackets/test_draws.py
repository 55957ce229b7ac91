"""Fair draws, and what the tails add to their mean."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torch_mcot as mcot
from torch_mcot._support.streams import generator_for
from torch_mcot.brackets.upper import draws, tails
from torch_mcot.marginals.inputs import as_law


@given(seed=st.integers(0, 10**6), half=st.integers(1, 50))
def test_the_line_has_one_draw_in_each_slice_at_mirrored_levels(seed, half):
    masses = draws.tail_masses(2 * half, generator_for(seed))
    levels = stats.gamma(2).cdf(draws.mirrored_quantiles(as_law(stats.gamma(2)), masses)[:, 0])
    assert (levels * 2 * half).astype(int).tolist() == list(range(2 * half))
    assert levels + levels[::-1] == pytest.approx(1, abs=1e-9)


def test_stratified_draws_are_unbiased_and_less_noisy_than_independent_ones():
    law = mcot.marginals.GaussianMixture([[0, 0], [5, 0]], weights=[9, 1])
    samples = torch.stack([draws.stratified(law, 50, generator_for(n)) for n in range(400)])
    assert stats.kstest(samples[..., 1].flatten(), stats.norm().cdf).pvalue > 0.01
    means = samples[..., 0].mean(1)
    assert abs(means.mean() - 0.5) < 4 * means.std() / 20
    assert means.std() < 0.5 * math.sqrt(3.25 / 50)


def comonotone(law, count, seed):
    points = draws.mirrored_quantiles(law, draws.tail_masses(count, generator_for(seed)))
    return torch.stack([points, points], dim=1)


@given(seed=st.integers(0, 10**6))
def test_a_payoff_that_no_draw_reaches_is_counted_from_above(seed):
    law = as_law(stats.expon())
    positions = comonotone(law, 20, seed)

    def payoff(x):
        return (x.sum((1, 2)) - 24).relu()

    correction = tails.outer_slices_correction(payoff, positions, [law] * 2, is_pooled=False)
    assert 1 <= (payoff(positions).mean() + correction) / (2 * math.exp(-12)) < 1.15


@pytest.mark.parametrize(("shape", "mean"), [(1.1, 10.0), (2.0, 1.0), (1.0, math.inf)])
def test_a_long_tail_is_followed_to_its_end(shape, mean):
    law = as_law(stats.lomax(shape))
    positions = comonotone(law, 4000, 0)

    def first(x):
        return x[:, 0, 0]

    correction = tails.outer_slices_correction(first, positions, [law] * 2, is_pooled=False)
    assert 0.99 * mean <= float(first(positions).mean()) + correction <= 1.05 * mean
