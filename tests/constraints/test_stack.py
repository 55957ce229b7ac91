import pytest
import torch
from common import preset_problem, randn

import torch_mcot as mcot
from torch_mcot.constraints.block import Block
from torch_mcot.constraints.layout import Layout
from torch_mcot.constraints.mass import TotalMass
from torch_mcot.constraints.moments import MomentBlock
from torch_mcot.constraints.plans import PlanConstraint
from torch_mcot.constraints.stack import Stack
from torch_mcot.constraints.weights import weight_function
from torch_mcot.manifold.arrow import Arrow, as_dense


def assert_products(constraint, residual, size):
    point, other, root, vector = randn(4, size)
    here, there = (torch.autograd.functional.jacobian(residual, each) for each in (point, other))
    bordered, multipliers = torch.cat([here, vector[None]]), randn(len(here))
    close = torch.testing.assert_close
    close(constraint.residual(point), residual(point))
    close(constraint.pull(point, multipliers), multipliers @ here)
    close(as_dense(constraint.gram(point, root**2, other)), here * root**2 @ there.T)
    close(
        as_dense(constraint.bordered_gram(point, root**2, vector)), bordered * root**2 @ bordered.T
    )


@pytest.mark.parametrize("weights", ["fixed", "squared", "exponential", torch.cosh])
@pytest.mark.parametrize("theta", [None, lambda x: x.pow(6).sum(1)])
def test_products_match_a_dense_jacobian(weights, theta):
    problem = preset_problem("two-gaussians-3d", 3, 4, confinement=mcot.Confinement(theta))
    function = weight_function(weights)
    constraint = problem.constraint(11, function)
    bound = constraint.stack.blocks["confinement"]

    def residual(point):
        x = point[:99].view(11, 3, 3)
        w = function(point[99:]) / 11 if function else point.new_full((11,), 1 / 11)
        rows = [(w @ problem.basis(x).mean(1) - problem.target) / problem.norms]
        rows += [w.sum()[None] - 1] if function else []
        spread = bound.basis(x.view(-1, 3)).view(11, 3).mean(1)
        return torch.cat([*rows, (w @ spread)[None] / bound.target - 1])

    assert_products(constraint, residual, 110 if function else 99)


class Mixing(Block):
    def evaluate(self, positions):
        return torch.stack([positions.sum((1, 2)).sin(), positions.prod(1).sum(1)], dim=1)


def slot_blocks():
    """Moments of slot 0 and of slots 1 and 2, rows across them, and a slot 3 without moments."""
    law, two = mcot.marginals.Gaussian([0, 0]), randn(2).abs()
    bases = mcot.bases.TotalDegree(law, 2), mcot.bases.TotalDegree(law, 3)
    return [
        Mixing("across", two, two + 1, slots=slice(2, 4), is_inequality=True),
        MomentBlock(bases[0], randn(5), randn(5).abs(), "first", slots=slice(0, 1)),
        TotalMass(),
        MomentBlock(bases[1], randn(9), randn(9).abs(), "pair", slots=slice(1, 3)),
        Mixing("all", two, two),
    ]


@pytest.mark.parametrize("chunk", [200, 2**20])
def test_blocks_on_separate_and_shared_slots(chunk, monkeypatch):
    monkeypatch.setattr("torch_mcot._support.dispatch.CHUNK", chunk)
    blocks = slot_blocks()
    constraint = PlanConstraint(Stack(blocks, 4), Layout((7, 4, 2), weight_function("squared")))

    def residual(point):
        x, w = point[:56].view(7, 4, 2), point[56:] ** 2 / 7
        ordered = [*blocks[1:], blocks[0]]
        return torch.cat([(w @ b.evaluate(x[:, b.slots]) - b.target) / b.scale for b in ordered])

    assert constraint.num_inequalities == 2
    assert_products(constraint, residual, 63)


def test_moments_of_separate_slots_never_form_their_jacobians(monkeypatch):
    monkeypatch.delattr(MomentBlock, "jacobian")
    monkeypatch.delattr(Block, "jacobian")
    constraint = PlanConstraint(Stack(slot_blocks()[1:4:2], 4), Layout((7, 4, 2)))
    gram = constraint.gram(randn(56), None)
    assert not gram[:5, 5:].any() and (gram.diagonal() > 0).all()


def test_multipliers_go_by_name():
    stack, values = Stack(slot_blocks(), 4), randn(19)
    named = stack.by_block(values)
    torch.testing.assert_close(named["across"], values[-2:] / stack.blocks["across"].scale)
    torch.testing.assert_close(stack.multipliers(named), values)
    with pytest.raises(ValueError, match="named 'mass'"):
        Stack([TotalMass(), TotalMass()], 4)


@pytest.mark.parametrize("weights", ["fixed", "squared"])
@pytest.mark.parametrize("on_arrays", [False, True])
@pytest.mark.parametrize(("size", "last", "count"), [(3, 2, 7), (3, 3, 7), (20, 2, 7), (20, 3, 90)])
def test_the_rows_of_a_general_problem(weights, on_arrays, size, last, count, monkeypatch):
    monkeypatch.setattr("torch_mcot.constraints.products._FEWEST_SPARSE", 50)
    laws = [mcot.marginals.Gaussian([0, 1], torch.eye(2) * (1 + slot)) for slot in range(size)]
    bases = [mcot.bases.TotalDegree(law, last if law is laws[-1] else 2) for law in laws]
    mixing = Mixing("", torch.ones(2), torch.ones(2)).evaluate
    more = [mcot.constraints.Expectation(mixing, at_most=[1, 2], at_least=[-1, 2])]
    more += [mcot.constraints.Martingale(2)] * (size == 3)
    problem = mcot.GeneralProblem(laws, bases, mcot.costs.Barycenter(), more)
    constraint, length = problem.constraint(count, weight_function(weights)), count * size * 2
    constraint.on_arrays = on_arrays

    def residual(point):
        x = point[:length].view(count, size, 2)
        w = point[length:] ** 2 / count if len(point) > length else constraint.layout.weights(point)
        blocks = constraint.stack.blocks.values()
        return torch.cat([(w @ b.evaluate(x[:, b.slots]) - b.target) / b.scale for b in blocks])

    total = length + count * (weights != "fixed")
    assert_products(constraint, residual, total)
    is_sparse = size == 20 and (weights == "fixed" or count == 7)
    assert isinstance(constraint.gram(randn(total), None), Arrow) == is_sparse
