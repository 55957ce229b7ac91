"""Solves with traced functions."""

import pytest
import torch
from common import preset_problem, solve_briefly

import torch_mcot as mcot

PROBLEM = preset_problem("two-gaussians-3d", 4, 2)


class Pair:
    def __init__(self):
        self.eps, self.calls = 1e-3, 0

    def __call__(self, x, y):
        self.calls += 1
        return 1 / (self.eps + (x - y).norm(dim=-1))


@pytest.mark.parametrize("weights", ["fixed", "squared"])
def test_users_functions_are_hardly_called_and_give_the_built_in_answer(weights):
    pair, calls = Pair(), []
    basis = mcot.bases.Custom(lambda x: calls.append(1) or PROBLEM.basis(x), 3)
    problem = mcot.Problem(PROBLEM.marginal, 4, basis, mcot.costs.CustomPair(pair))
    calls.clear()
    result = mcot.solve(problem, 60, weights=weights, tolerance=1e-7)
    assert result.cost == pytest.approx(mcot.solve(PROBLEM, 60, weights=weights).cost, rel=1e-5)
    assert max(pair.calls, len(calls)) < 30 < result.steps


@pytest.mark.parametrize("method", ["auto", "langevin"])
def test_a_callback_that_changes_the_cost_is_obeyed(method):
    pair = Pair()

    class Soften(mcot.callbacks.Callback):
        def on_step(self, report):
            pair.eps = 1.0

    law = mcot.marginals.Gaussian(0.0)
    problem = mcot.Problem(law, 2, mcot.bases.MeanCovariance(law), mcot.costs.CustomPair(pair))
    result = solve_briefly(problem, 8, method=method, callbacks=[Soften()])
    torch.testing.assert_close(result.cost, 1 / 3, rtol=1e-5, atol=0)
