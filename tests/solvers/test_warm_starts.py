import pytest
from common import preset_problem, randn

import torch_mcot as mcot
from torch_mcot.solvers.settings import Settings
from torch_mcot.solvers.warm_starts import WarmStartedSolver

PROBLEM = preset_problem("cosine-1d", 3, 6)


@pytest.mark.parametrize("weights", ["fixed", "squared"])
@pytest.mark.parametrize(("drift", "searched"), [(0.002, False), (0.05, True)])
def test_a_new_target_starts_warm_and_searches_once_it_has_drifted(weights, drift, searched):
    solver = WarmStartedSolver(Settings.of(weights=weights))
    cold = solver.with_new_target(PROBLEM, 60)
    moved = PROBLEM.with_target(PROBLEM.target + drift * randn(6))
    warm = solver.with_new_target(moved, 60)
    assert (cold.settings["start"], warm.settings["start"]) == ("gauss-newton", "given")
    assert solver.warm.searched.equal(moved.target) == searched
    assert warm.cost == pytest.approx(mcot.solve(moved, 60, weights=weights).cost, rel=2e-4)


def test_a_warm_start_that_fails_gives_way_to_a_cold_one():
    solver = WarmStartedSolver(Settings.of())
    first = solver.with_new_target(PROBLEM, 60)
    solver.warm.positions.zero_()  # No small move parts points that coincide.
    again = solver.with_new_target(PROBLEM, 60)
    assert again.settings["start"] == "gauss-newton" and again.cost == first.cost
