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
