"""Barycenters of five large clouds in the plane by `couple`: alone, or beside another checkout.

    python scripts/benchmarks/brackets/large_clouds.py
    git worktree add ../earlier COMMIT
    python scripts/benchmarks/brackets/large_clouds.py ../earlier

Each call runs in a fresh process. Memory is the peak over what that held before the call.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import psutil

HERE = Path(__file__).resolve()
sys.path.append(str(HERE.parents[1]))

from measuring import describe_machine, peak_gigabytes  # noqa: E402

import torch_mcot as mcot  # noqa: E402

NUM_CLOUDS = 5


def gaussians(count: int) -> list[np.ndarray]:
    """Draws from Gaussians with random means and covariances."""
    random = np.random.default_rng(0)
    maps = np.eye(2) + 0.4 * random.normal(size=(NUM_CLOUDS, 2, 2))
    means = random.normal(size=(NUM_CLOUDS, 2))
    return [random.normal(size=(count, 2)) @ a + b for a, b in zip(maps, means, strict=True)]


def shapes(count: int) -> list[np.ndarray]:
    """Blurred draws from a ring, two moons, a cross, a spiral and a square, about the origin."""
    random = np.random.default_rng(0)
    along = random.random(count)
    side = random.choice([-1, 1], count)
    curves = [
        np.exp(2j * np.pi * along),
        side * (np.exp(1j * np.pi * along) - 0.5 - 0.25j),
        (2 * along - 1) * (1 + 1j * side),
        along * np.exp(4j * np.pi * along),
        (2 * along - 1) + 1j * random.uniform(-1, 1, count),
    ]
    blurs = 0.05 * random.normal(size=(NUM_CLOUDS, count, 2))
    return [
        random.permutation(np.column_stack([curve.real, curve.imag]) + blur)
        for curve, blur in zip(curves, blurs, strict=True)
    ]


def bent_moons(count: int) -> list[np.ndarray]:
    """Images of two moons under gradients of convex functions, whose mean is the identity.

    So the best plan joins the images of each point, which are in the same row.
    """
    moons = shapes(count)[1]
    angles = 2 * np.pi * np.arange(NUM_CLOUDS) / NUM_CLOUDS
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    waves = np.array([0.35 * np.sin(2 * moons @ each)[:, None] * each for each in directions])
    return list(moons + waves - waves.mean(0))


CLOUDS = {"gaussians": gaussians, "shapes": shapes, "bent moons": bent_moons}


def serve(name: str, count: int, options: dict) -> None:
    """Print the cost, the gap, the seconds and the gigabytes of one call."""
    warnings.simplefilter("ignore", mcot.ConvergenceWarning)
    cost = mcot.costs.Barycenter()
    mcot.couple(shapes(8), cost, progress=False)  # A first call has more to import.
    random = np.random.default_rng(1)
    clouds = [random.permutation(each) for each in CLOUDS[name](count)]
    before = psutil.Process().memory_info().rss / 1e9
    began = time.perf_counter()
    found = mcot.couple(clouds, cost, progress=False, **options)
    seconds = time.perf_counter() - began
    print(json.dumps([found.cost, found.gap, seconds, peak_gigabytes() - before]))


def measure(folder: Path, name: str, count: int, **options: float) -> list[float]:
    """What `serve` prints, with the package of `folder`."""
    command = [sys.executable, HERE, "--serve", json.dumps([name, count, options])]
    environment = os.environ | {"PYTHONPATH": str(folder.resolve())}
    return json.loads(subprocess.check_output(command, env=environment, cwd=HERE.parent))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, nargs="?")
    parser.add_argument("--points", type=int, default=100_000, help="in each cloud")
    parser.add_argument(
        "--seconds", type=float, default=20, help="the time limit, where one is set"
    )
    parser.add_argument("--serve", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        return serve(*arguments.serve)
    describe_machine()
    this = HERE.parents[3]
    count = arguments.points

    measure(this, "shapes", 1300, time_limit=5)  # Compiles the kernels.
    runs = [measure(this, "gaussians", size, tolerance=1e-3) for size in (count, 10 * count)]
    for size, (cost, gap, seconds, memory) in zip((count, 10 * count), runs, strict=True):
        print(f"gaussians of {size:,}: within {gap / cost:.3%} in {seconds:.1f} s, {memory:.2f} GB")
    _, _, slower, larger = np.divide(runs[1], runs[0])
    print(f"Ten times the points take {slower:.1f} times the time and {larger:.1f} the memory")

    optimum = np.var(bent_moons(count), axis=0).sum(1).mean()
    for name in CLOUDS:
        cost, gap, _, _ = measure(this, name, count, time_limit=arguments.seconds)
        reference, kind = (optimum, "optimum") if name == "bent moons" else (cost - gap, "bound")
        line = f"{name} after {arguments.seconds:g} s: {cost:.6f}, {cost / reference - 1:.3%} above"
        line += f" the {kind}"
        if arguments.other:
            other = measure(arguments.other, name, count, time_limit=arguments.seconds)[0]
            line += f"; the other checkout {other:.6f}, {other / reference - 1:.1%} above"
        print(line, flush=True)


if __name__ == "__main__":
    main()
