"""The scripts about the layers, at small sizes."""

import runpy
from pathlib import Path

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

ROOT = Path(__file__).parents[2]


def script(name):
    return runpy.run_path(str(ROOT / "scripts" / "examples" / name))


def test_the_generator_learns_with_exact_moments(tmp_path):
    sizes = {"steps": 30, "batch-size": 64, "degree": 3, "width": 16, "lr": 0.03}
    flags = [f"--{name}={value}" for name, value in sizes.items()]
    with torch.random.fork_rng():
        script("train_generator.py")["main"]([*flags, f"--logdir={tmp_path}"])

    def curve(method, tag):
        events = EventAccumulator(str(tmp_path / method)).Reload().Scalars(tag)
        return torch.tensor([event.value for event in events])

    assert curve("projection", "moment_error").max() < 1e-5
    assert curve("penalty", "moment_error").min() > 1e-2
    distances = curve("penalty", "sliced_wasserstein")
    assert len(distances) == len(curve("projection", "sliced_wasserstein")) == 30
    assert distances[-5:].mean() < distances[0] / 2


def test_unrolled_newton_steps_reach_the_same_values_and_gradients(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts" / "benchmarks")
    benchmark = script("../benchmarks/projection.py")
    layer = benchmark["MomentProjection"](benchmark["BASIS"], benchmark["MARGINAL"])
    x, peer = benchmark["cloud"](10_000), benchmark["Unrolled"](layer.target, 7, curved=True)
    found, expected = (benchmark["both_passes"](each, x) for each in (layer, peer))
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-9)
