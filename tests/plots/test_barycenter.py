import io

import numpy as np
import pytest
from common import randn

import torch_mcot as mcot
from torch_mcot import plots

pytest.importorskip("matplotlib")


def test_dots_are_the_clouds_and_the_weighted_means_with_areas_that_follow_the_masses():
    cloud = randn(6, 3)
    laws = [mcot.marginals.Samples(x, np.arange(1, 7)) for x in (cloud, cloud + 4)]
    cost, order = mcot.costs.Barycenter([3, 1]), cloud[:, 2].argsort()
    figure = plots.barycenter(mcot.couple(laws, cost), cost, axes=(2, 0), labels=["$^", "_b"])
    for dots, shift in zip(figure.axes[0].collections, (0, 4, 1), strict=True):
        np.testing.assert_allclose(dots.get_offsets(), cloud[order][:, [2, 0]] + shift)
        np.testing.assert_allclose(dots.get_sizes() / dots.get_sizes().min(), order + 1)
    assert [text.get_text() for text in figure.legends[0].texts] == ["$^", "_b", "barycenter"]
    figure.savefig(io.BytesIO(), format="png")


def test_the_line_shows_distribution_functions():
    figure = plots.barycenter([[[0.0], [2.0]], [[0.0], [6.0]]])
    first, _, middle = (line.get_xydata().tolist() for line in figure.axes[0].lines)
    assert first == [[0, 0], [0, 1]] and middle == [[1, 0], [1, 0.5], [3, 1]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": (0, 2)}, "from 0 to 1"),
        ({"shares": [1]}, "1 weights"),
        ({"labels": "a"}, "labels"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        plots.barycenter(randn(4, 3, 2), **options)


@pytest.mark.parametrize("kind", ["coupling", "result", "particles"])
def test_a_plan_keeps_the_weights_of_its_barycenter(kind, tmp_path):
    clouds, cost = [[-1.0, 1.0], [6.0, 10.0]], mcot.costs.Barycenter([3, 1])
    problem = mcot.GeneralProblem(clouds, mcot.bases.MeanCovariance, cost)
    if kind == "particles":
        plan = mcot.ParticlePlan(problem, 8)
    else:
        found = mcot.couple(clouds, cost) if kind == "coupling" else mcot.solve(problem, 8)
        found.save(tmp_path / "plan.npz")
        plan = type(found).load(tmp_path / "plan.npz")
    for weights, mean in (None, 2), ([1, 1], 4):
        middle = mcot.measures.barycenter(plan, weights)
        assert middle.mean_and_std()[0].item() == pytest.approx(mean)
    places, masses = plots.barycenter(plan).axes[0].lines[-1].get_data()
    assert places[1:] @ (masses[1:] - masses[:-1]) == pytest.approx(2)
