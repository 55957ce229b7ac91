"""Time the main job's variants and the start-up: alone, or beside another checkout.

    python scripts/benchmarks/against.py
    git worktree add ../earlier COMMIT
    python scripts/benchmarks/against.py ../earlier

Each checkout runs in a process of its own, and the two take turns.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).resolve()
MAIN_JOB = "gaussian-3d", 10, 6, 1000
VARIANTS = ("default", "tolerance 1e-8", "Custom basis", "CustomPair cost", "Langevin")


def serve() -> None:
    """Answer each line of JSON, a case, a variant and a seed, with the seconds and the cost."""
    import warnings

    from measuring import preset_problem

    import torch_mcot as mcot

    for line in sys.stdin:
        (name, size, degree, count), variant, seed = json.loads(line)
        problem, options = preset_problem(name, size, degree), {}
        basis, cost = problem.basis, problem.cost
        if variant == "Custom basis":
            basis = mcot.bases.Custom(lambda x, inner=basis: inner(x), basis.dim)
        elif variant == "CustomPair cost":
            cost = mcot.costs.CustomPair(lambda x, y: 1 / (1e-3 + (x - y).norm(dim=-1)))
        elif variant == "tolerance 1e-8":
            options = {"tolerance": 1e-8}
        elif variant == "Langevin":
            options = {"method": "langevin", "steps": 300}
        problem = mcot.Problem(problem.marginal, size, basis, cost)
        with warnings.catch_warnings(action="ignore" if variant == "Langevin" else "error"):
            began = time.perf_counter()
            result = mcot.solve(problem, count, seed=seed, **options)
        print(json.dumps([time.perf_counter() - began, result.cost]), flush=True)


class Checkout:
    """Runs Python with the package of `folder`."""

    def __init__(self, folder: Path) -> None:
        self._environment = os.environ | {"PYTHONPATH": str(folder.resolve())}
        self._server = self._start(str(HERE), "--serve")

    def _start(self, *arguments: str, **variables: str) -> subprocess.Popen:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        environment = self._environment | variables
        return subprocess.Popen(
            [sys.executable, *arguments], env=environment, cwd=HERE.parent, **pipes
        )

    def solve(self, case: tuple, variant: str, seed: int) -> tuple[float, float]:
        print(json.dumps([case, variant, seed]), file=self._server.stdin, flush=True)
        return json.loads(self._server.stdout.readline())

    def seconds(self, *arguments: str, **variables: str) -> float:
        began = time.perf_counter()
        self._start(*arguments, **variables).communicate()
        return time.perf_counter() - began

    def compilation(self) -> float:
        """How much longer the main job takes the first time than the second."""
        job = "-m", "torch_mcot", "solve", "gaussian-3d"
        with tempfile.TemporaryDirectory() as cache:
            first, second = (self.seconds(*job, NUMBA_CACHE_DIR=cache) for _ in range(2))
        return first - second


def compare(pair: list[Checkout], case: tuple, variant: str, seeds: int) -> float:
    """Print a row, and return how many times faster this checkout is."""
    runs = [[each.solve(case, variant, seed) for each in pair] for seed in range(seeds)]
    seconds, costs = ([statistics.mean(r[i][j] for r in runs) for i in (0, 1)] for j in (0, 1))
    print(
        f"| {case} | {variant} | {seconds[0]:.2f} | {seconds[1]:.2f} | "
        f"{seconds[0] / seconds[1]:.1f} | {costs[1] / costs[0] - 1:+.0e} |",
        flush=True,
    )
    return seconds[0] / seconds[1]


def alone(checkout: Checkout, seeds: int) -> None:
    """Print each variant's time over that of the default, and the times of starting up."""
    runs = [[checkout.solve(MAIN_JOB, each, seed)[0] for each in VARIANTS] for seed in range(seeds)]
    means = list(map(statistics.mean, zip(*runs, strict=True)))
    print("| Variant | Seconds | Over the default |")
    for variant, seconds in zip(VARIANTS, means, strict=True):
        print(f"| {variant} | {seconds:.2f} | {seconds / means[0]:.1f} |")
    time_help(checkout)
    print(f"Compilation takes {checkout.compilation():.1f} s")


def time_help(checkout: Checkout) -> None:
    commands = ("-c", "import torch"), ("-m", "torch_mcot", "--help")
    torch, ours = (min(checkout.seconds(*each) for _ in range(5)) for each in commands)
    print(f"--help takes {ours:.3f} s, {ours / torch:.3f} of the time of importing torch")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, nargs="?")
    parser.add_argument("--seeds", type=int, default=3)
    parts = ["variants", "cases", "start-up"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    pair = [Checkout(folder) for folder in (options.other, HERE.parents[2]) if folder]
    for each in pair:  # Compile, or load, every kernel.
        for variant in VARIANTS:
            for name in "gaussian-3d", "uniform-1d":
                each.solve((name, 3, 2, 20), variant, 0)
    if options.other is None:
        return alone(pair[0], options.seeds)
    print("| Case | Variant | Other, s | This, s | Times faster | Change of cost |")
    if "variants" in options.only:
        for variant in VARIANTS:
            compare(pair, MAIN_JOB, variant, options.seeds)
    if "cases" in options.only:
        from optima import CASES

        ratios = [compare(pair, case[:4], "default", options.seeds) for case in CASES]
        print(f"Geometric mean over the cases: {statistics.geometric_mean(ratios):.2f}")
    if "start-up" in options.only:
        time_help(pair[1])
        rounds = [[each.compilation() for each in pair] for _ in range(3)]
        other, this = map(statistics.median, zip(*rounds, strict=True))
        print(f"Compilation takes {this:.1f} s, {this / other:.2f} of the other's {other:.1f} s")


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
