import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import preset_problem, randn

import torch_mcot as mcot
from torch_mcot.constraints.moments import MomentConstraint
from torch_mcot.constraints.weights import weight_function
from torch_mcot.manifold.constraint import FunctionConstraint
from torch_mcot.manifold.linear import MultiplierSystem
from torch_mcot.manifold.projection import Directions, project


@pytest.mark.parametrize("weights", ["fixed", "squared", "exponential", torch.cosh])
@pytest.mark.parametrize("theta", [None, lambda x: x.pow(6).sum(1)])
def test_products_match_a_dense_jacobian(weights, theta):
    problem = preset_problem("two-gaussians-3d", 3, 4, confinement=mcot.Confinement(theta))
    function = weight_function(weights)
    conditions = problem.conditions(True)
    constraint = MomentConstraint(conditions, 11, 3, function)

    def residual(point):
        x = point[:99].view(11, 3, 3)
        w = function(point[99:]) / 11 if function else point.new_full((11,), 1 / 11)
        rows = [(w @ problem.basis(x).mean(1) - problem.target) / problem.norms]
        rows += [w.sum()[None] - 1] if function else []
        spread = conditions.bound.theta(x.view(-1, 3)).view(11, 3).mean(1)
        return torch.cat([*rows, (w @ spread)[None] / conditions.bound.limit - 1])

    point, other, root, vector = randn(4, 110 if function else 99)
    here, there = (torch.autograd.functional.jacobian(residual, each) for each in (point, other))
    bordered, multipliers = torch.cat([here, vector[None]]), randn(len(here))
    close = torch.testing.assert_close
    close(constraint.residual(point), residual(point))
    close(constraint.pull(point, multipliers), multipliers @ here)
    close(constraint.gram(point, root**2, other), here * root**2 @ there.T)
    close(constraint.bordered_gram(point, root**2, vector), bordered * root**2 @ bordered.T)


@given(seed=st.integers(0, 1000))
def test_the_inequality_is_complementary(seed):
    root, residual, multipliers = randn(4, 6, seed=seed), randn(4, seed=seed + 1), -randn(4).abs()
    change = MultiplierSystem(root @ root.T, has_inequality=True).solve(residual, multipliers)
    left, last = residual + root @ root.T @ change, multipliers[-1] + change[-1]
    assert left[:-1].abs().max() < 1e-11
    assert left[-1] < 1e-11 and last <= 0 and abs(left[-1] * last) < 1e-10


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_projection_lands_where_the_line_meets_the_circle_in_any_units(scale):
    origin = torch.tensor([1.0, 0.0]).double()
    circle = FunctionConstraint(lambda x: scale * (x @ x - 1), [origin])
    landed = project(torch.tensor([1.0, 0.6], dtype=torch.float64), Directions(circle, origin))
    assert landed.point.tolist() == pytest.approx([0.8, 0.6], abs=1e-14)
    with pytest.raises(mcot.ProjectionError, match="residual") as failure:
        project(torch.tensor([1.0, 2.0]).double(), Directions(circle, origin))
    assert failure.value.residual >= 2.99 * scale
