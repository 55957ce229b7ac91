"""The true costs of the paper's 3D problems, each timed beside a solve of its relaxation."""

import argparse
import functools
import statistics
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from measuring import apart, describe_machine, peak_gigabytes, preset_problem, seconds

import torch_mcot as mcot

# For each M: the presets, the tolerance, and the solve that sets the unit of time. That is the
# main job, and the largest solve of scale.py.
SIZES = {
    10: (("gaussian-3d", "two-gaussians-3d"), 1e-3, ("gaussian-3d", 6, 1000, 5)),
    100: (
        ("chain-3d", "ball-3d", "gaussian-3d", "two-gaussians-3d"),
        3e-3,
        ("ball-3d", 9, 10_000, 1),
    ),
}


def solve_seconds(size: int, name: str, degree: int, count: int, num_seeds: int) -> float:
    """The mean time of a default solve, once the kernels are loaded."""
    mcot.solve(preset_problem(name, 3, degree), 200)
    problem = preset_problem(name, size, degree)
    solves = (functools.partial(mcot.solve, problem, count, seed=n) for n in range(num_seeds))
    return statistics.mean(map(seconds, solves))


def measure(name: str, size: int, tolerance: float, unit: float) -> None:
    """Print a row for the bracket of a preset, once the kernels are loaded."""
    law, cost = mcot.marginals.preset(name), mcot.costs.Coulomb(1e-3)
    mcot.bracket([law] * 3, cost, tolerance=0.05, progress=False)
    found = mcot.bracket([law] * size, cost, tolerance=tolerance, progress=False)
    print(
        f"| `{name}` | {size} | {found.lower:.6g} | {found.upper:.6g} "
        f"| {found.width / found.lower:.3%} | {found.num_functions} | {len(found.weights):,} "
        f"| {found.seconds:.0f} | {found.seconds / unit:.1f} | {peak_gigabytes():.2f} GB |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-M", type=int, choices=SIZES, help="by default both")
    chosen = parser.parse_args().M
    describe_machine()
    print("| Law | M | Lower | Upper | Width | N | Draws | Seconds | Solves | Peak memory |")
    for size in [chosen] if chosen else SIZES:
        names, tolerance, solve = SIZES[size]
        unit = apart(solve_seconds, size, *solve)
        print(f"The solve at M = {size} takes {unit:.2f} s.", flush=True)
        for name in names:
            apart(measure, name, size, tolerance, unit)


if __name__ == "__main__":
    main()
