"""However a user changes a built-in cost or basis, the solver sees the change."""

import pytest
import torch
from common import randn
from torch.nn.utils import parametrize

import torch_mcot as mcot
from torch_mcot.bases import Legendre, stored
from torch_mcot.bases.base import Side
from torch_mcot.costs import Coulomb


class Twice:
    def forward(self, x):
        return 2 * super().forward(x)


def by_subclass(kind, name):
    def doubled(self, x):
        return 2 * getattr(kind, name)(self, x)

    return type("Doubled", (kind,), {name: doubled})


def by_assignment(module):
    forward = module.forward
    module.forward = lambda x: 2 * forward(x)
    return module


def by_hook(module):
    module.register_forward_hook(lambda module, inputs, output: 2 * output)
    return module


def doubles(kind, argument, *names):
    found = {name: by_subclass(kind, name)(argument) for name in ("forward", "__call__", *names)}
    return found | {
        "mixin": type("Mixed", (Twice, kind), {})(argument),
        "assignment": by_assignment(kind(argument)),
        "hook": by_hook(kind(argument)),
    }


COSTS, BASES = doubles(Coulomb, 0.1, "evaluate", "_profile"), doubles(Legendre, 3)
LINE = mcot.marginals.preset("uniform-1d")


@pytest.mark.parametrize("cost", COSTS.values(), ids=COSTS)
def test_a_doubled_cost_doubles_the_optimum(cost):
    # Two charges with a variance of 1/3 sit at +-sqrt(1/3).
    problem = mcot.Problem(LINE, 2, Legendre(2), cost)
    right = 2 / (0.1 + 2 / 3**0.5)
    result = mcot.solve(problem, 6, search_rounds=0)
    assert result.cost == pytest.approx(right, rel=1e-6)
    assert cost(result.positions).mean() == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize("basis", BASES.values(), ids=BASES)
def test_a_doubled_basis_doubles_every_operation(basis):
    x, weights, coefficients = randn(9, 1), randn(9), randn(3)
    side = Side(x, torch.ones_like(x), x.new_zeros(0, 1, 9))

    def everything(functions):
        return [
            functions.values(x),
            functions.moments(x, weights),
            *functions.potential(x, coefficients),
            functions.jacobian(x, x),
            functions.hessians(x, coefficients),
            functions.gram(side, side).diagonal().sqrt(),
            functions.statistics(LINE)[1],
        ]

    torch.testing.assert_close(everything(basis), [2 * each for each in everything(Legendre(3))])
    assert not stored.to_arrays(basis)


def test_a_parametrised_eps_receives_its_gradient():
    cost = Coulomb(torch.nn.Parameter(torch.zeros((), dtype=torch.float64)))
    parametrize.register_parametrization(cost, "eps", torch.nn.Sigmoid())
    cost(torch.tensor([[0.0], [1.5]], dtype=torch.float64)).backward()
    assert cost.parametrizations.eps.original.grad == pytest.approx(-0.25 / 2**2)
