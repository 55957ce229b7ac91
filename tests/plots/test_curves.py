from dataclasses import replace

import numpy as np
import pytest

import torch_mcot as mcot
from torch_mcot import plots

pytest.importorskip("matplotlib")


@pytest.fixture(scope="module")
def study():
    marginal = mcot.marginals.preset("uniform-1d")
    return mcot.convergence_study(marginal, 3, mcot.costs.Coulomb(0.1), [2, 4, 6], 30)


def curves(axes):
    return {line.get_label(): line.get_xydata().tolist() for line in axes.lines}


@pytest.mark.filterwarnings("error")
def test_history_marks_the_feasible_iterates(study):
    history = {
        "step": np.array([1, 2, 3]),
        "cost": np.array([5.0, 1.0, 2.5]),
        "residual": np.array([1e-14, 0.1, 0.0]),
        "feasible": np.array([True, False, True]),
    }
    figure = plots.history(replace(study.results[0], history=history, cost=2.5))
    costs, residuals = map(curves, figure.axes)
    assert costs["all iterates"] == [[1, 5], [2, 1], [3, 2.5]]
    assert costs["feasible"] == [[1, 5], [3, 2.5]]
    assert {y for _, y in costs["result: 2.5"]} == {2.5}
    assert residuals["all iterates"][:2] == [[1, 1e-14], [2, 0.1]]
    assert 0 < figure.axes[1].get_ylim()[0] < residuals["feasible"][1][1] < 1e-16


def test_history_of_a_solve_without_steps():
    marginal = mcot.marginals.preset("uniform-1d")
    problem = mcot.Problem(marginal, 2, mcot.bases.Legendre(2), mcot.costs.Coulomb(0.1))
    with pytest.warns(mcot.ConvergenceWarning):
        result = mcot.solve(problem, 10, steps=0)
    figure = plots.history(result)
    figure.draw_without_rendering()
    low, high = figure.axes[0].get_ylim()
    assert low < result.cost < high
    assert [text.get_text() for text in figure.axes[1].texts] == ["no steps were taken"]


def test_convergence_of_a_study(study):
    expected = [[2, study.costs[0]], [4, study.costs[1]], [6, study.costs[2]]]
    assert curves(plots.convergence(study).axes[0]) == {"cost": expected}


def test_convergence_sorts_results_and_shows_gaps_and_failures(study):
    small, middle, large = study.results
    results = [
        replace(large, cost=3.0, gap=100.0),
        replace(small, cost=1.0, gap=0.25),
        replace(middle, cost=2.0, gap=0.0, converged=False),
    ]
    (axes,) = plots.convergence(iter(results)).axes
    assert curves(axes) == {"cost": [[2, 1], [4, 2], [6, 3]], "not converged": [[4, 2]]}
    bars = [segment[:, 1].tolist() for segment in axes.collections[0].get_segments()]
    assert bars == [[0.75, 1], [2, 2], [-97, 3]]
    assert axes.get_ylim()[0] > 0


def test_bad_input(study):
    with pytest.raises(TypeError, match="must be a Result"):
        plots.history(study)
    with pytest.raises(TypeError, match="a Study or several results"):
        plots.convergence(study.results[0])
    with pytest.raises(TypeError, match="Each result"):
        plots.convergence(study.costs)
    with pytest.raises(ValueError, match="no results"):
        plots.convergence([])
