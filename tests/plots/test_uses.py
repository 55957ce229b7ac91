import importlib
import io
import re
import sys

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_mcot as mcot
from torch_mcot import plots
from torch_mcot.cli import main

imread = pytest.importorskip("matplotlib.image").imread


def problem(dim):
    marginal = mcot.marginals.Gaussian([0] * dim)
    return mcot.Problem(marginal, 3, mcot.bases.MeanCovariance(marginal), mcot.costs.Coulomb(0.1))


def pixels(figure, **options):
    stream = io.BytesIO()
    figure.savefig(stream, format="png", **options)
    stream.seek(0)
    return imread(stream)


def test_matplotlib_is_needed_only_to_draw(monkeypatch):
    monkeypatch.setattr(mcot, "plots", plots)
    for name in list(sys.modules):
        if name.startswith("matplotlib"):
            monkeypatch.setitem(sys.modules, name, None)
        elif name.startswith("torch_mcot.plots"):
            monkeypatch.delitem(sys.modules, name)
    fresh = importlib.import_module("torch_mcot.plots")
    with pytest.raises(ImportError, match=re.escape('pip install ".[plots]"')):
        fresh.coupling([[[0.0], [1.0]]])


def test_pyplot_does_not_manage_the_figures():
    assert plots.coupling([[[0.0], [1.0]]]).canvas.manager is None


@pytest.mark.parametrize(("dim", "kind"), [(1, "coupling"), (2, "history")])
def test_the_command_line_draws_a_stored_result_as_python_draws_the_fresh_one(dim, kind, tmp_path):
    result = mcot.solve(problem(dim), 20)
    source, out = tmp_path / "plan.npz", tmp_path / "plan.png"
    result.save(source)
    assert main(["plot", str(source), "--out", str(out), "--kind", kind]) == 0
    np.testing.assert_array_equal(imread(out), pixels(getattr(plots, kind)(result), dpi=150))


def test_tensorboard_gets_the_picture_of_the_plan(tmp_path):
    callback = mcot.callbacks.TensorBoard(tmp_path, figure=plots.coupling)
    with pytest.warns(mcot.ConvergenceWarning):
        result = mcot.solve(problem(1), 20, method="langevin", steps=1, callbacks=[callback])
    logged = EventAccumulator(str(tmp_path)).Reload().Images("plan")[-1].encoded_image_string
    expected = pixels(plots.coupling(result.positions, result.weights))
    np.testing.assert_array_equal(imread(io.BytesIO(logged)), expected[..., :3])
