import pytest
import torch
from common import randn
from hypothesis import given
from hypothesis import strategies as st

import torch_mcot as mcot
from torch_mcot.manifold.constraint import FunctionConstraint
from torch_mcot.manifold.linear import MultiplierSystem
from torch_mcot.manifold.projection import Directions, project


@given(seed=st.integers(0, 1000), count=st.integers(1, 5), repeated=st.booleans())
def test_inequalities_are_complementary(seed, count, repeated):
    size = 3 + count
    root, residual = randn(size, 12, seed=seed), randn(size, seed=seed + 1)
    multipliers, within = -randn(size).abs(), 1e-11
    if repeated and count > 1:  # Two bounds on one function.
        root[-1], within = root[-2], 1e-5
    change = MultiplierSystem(root @ root.T, count).solve(residual, multipliers)
    left, last = residual + root @ root.T @ change, (multipliers + change)[3:]
    assert left[:3].abs().max() < 1e-11
    assert left[3:].max() < within and last.max() <= 0
    assert (left[3:] * last).abs().max() < 10 * within


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_projection_lands_where_the_line_meets_the_circle_in_any_units(scale):
    origin = torch.tensor([1.0, 0.0]).double()
    circle = FunctionConstraint(lambda x: scale * (x @ x - 1), [origin])
    landed = project(torch.tensor([1.0, 0.6], dtype=torch.float64), Directions(circle, origin))
    assert landed.point.tolist() == pytest.approx([0.8, 0.6], abs=1e-14)
    with pytest.raises(mcot.ProjectionError, match="residual") as failure:
        project(torch.tensor([1.0, 2.0]).double(), Directions(circle, origin))
    assert failure.value.residual >= 2.99 * scale
