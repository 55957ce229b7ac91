"""Time the default solver beside its peers, from one start to one feasible cost.

The problem is `gaussian-3d` with M = 10 and N = 27. IPOPT and Cooper need the `peers` extra.
"""

import argparse
import functools
import math
import statistics
import time
import warnings
from collections.abc import Callable

import peers
from measuring import describe_machine, preset_problem, seconds
from torch import Tensor

import torch_mcot as mcot

_ADAM = [{"lr": lr, "penalty": penalty} for lr in (0.8, 0.4, 1.6) for penalty in (10, 3, 1, 30)]

PEERS = {
    "the paper's algorithm, plain PyTorch": (
        peers.langevin,
        [{"lr": lr, "plain": True} for lr in (1e-4, 10.0)],
    ),
    "the paper's algorithm, our kernels": (
        peers.langevin,
        [{"lr": lr, "plain": False} for lr in (1e-4, 10.0)],
    ),
    "SciPy trust-constr": (peers.trust_constr, [{"sparse": False}, {"sparse": True}]),
    "Cooper, plain PyTorch": (peers.cooper, [each | {"plain": True} for each in _ADAM]),
    "Cooper, our kernels": (peers.cooper, [each | {"plain": False} for each in _ADAM]),
    "IPOPT": (peers.ipopt, [{"hessian": "limited-memory"}, {"hessian": "exact"}]),
}


class Until(mcot.callbacks.Callback):
    """Stops a solve at the first report that passes `test`, and notes its step and time."""

    def __init__(self, test: Callable[[mcot.callbacks.Report], bool]) -> None:
        self.test, self.step, self.time = test, -1, math.inf

    def on_step(self, report: mcot.callbacks.Report) -> bool:
        if self.test(report):
            self.step, self.time = report.step, time.perf_counter()
        return self.step >= 0


def ours(
    problem: mcot.Problem, count: int, target: float, start: Tensor | None, seed: int
) -> Callable[[], float]:
    """A function that times `solve`, with its defaults, from its call until it is on target.

    The peers' judge finds that step once. A solve is repeatable, so timed runs need no judge.
    """

    def run(until: Until) -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mcot.ConvergenceWarning)
            began = time.perf_counter()
            given = mcot.Start(positions=start)
            mcot.solve(problem, count, start=given, seed=seed, callbacks=[until])
        return until.time - began

    races = functools.cache(lambda size: peers.Race(problem, size, target, math.inf))
    judge = Until(lambda report: races(len(report.positions)).is_on_target(report.positions))
    run(judge)
    return lambda: run(Until(lambda report: report.step == judge.step))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=1000)
    parser.add_argument("--target", type=float, default=19.245)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=30, help="seconds for each run of a peer")
    parser.add_argument("--only", default="", help="run the peers whose name contains this")
    options = parser.parse_args()
    describe_machine()
    problem, count = preset_problem("gaussian-3d", 10, 6), options.particles
    first_call = seconds(lambda: mcot.solve(preset_problem("gaussian-3d", 2, 2), 20))
    print(f"A first tiny solve, with loading or compiling the kernels: {first_call:.2f} s")
    starts = [
        mcot.ParticlePlan(problem, count, seed=s).positions.detach() for s in range(options.seeds)
    ]
    timers = [
        [ours(problem, count, options.target, start, s) for s, start in enumerate(given)]
        for given in (starts, [None] * len(starts))
    ]

    for name, (peer, choices) in PEERS.items():
        if options.only not in name:
            continue

        def run(start: Tensor, settings: dict, limit: float, peer=peer) -> tuple[float, float]:
            race = peers.Race(problem, count, options.target, limit)
            peer(problem, start, race, **settings)
            return race.seconds if race.best <= options.target else float("inf"), race.best

        trials, limit = [], options.limit
        for settings in choices:
            trials.append((*run(starts[0], settings, limit), settings))
            limit = min(limit, trials[-1][0])
        first, lowest, settings = min(trials, key=lambda trial: trial[:2])
        if first == float("inf"):
            print(
                f"{name}: not on target within {options.limit:g} s; best feasible cost {lowest:.4f}"
            )
            continue
        taken = statistics.median(
            [first, *(run(s, settings, options.limit)[0] for s in starts[1:])]
        )
        common, own = (statistics.median(timer() for timer in 5 * each) for each in timers)
        print(
            f"{name} {settings}: {taken:.2f} s; {taken / common:.1f} times our {common:.3f} s, "
            f"and {taken / own:.1f} times the {own:.3f} s from our own start",
            flush=True,
        )


if __name__ == "__main__":
    main()
