"""Time the default solver beside its peers, from one start to one feasible cost.

The problem is `gaussian-3d` with M = 10 and N = 27. IPOPT and Cooper need the `peers` extra.
"""

import argparse
import functools
import math
import statistics
import time
import warnings

import peers
from measuring import describe_machine, preset_problem
from torch import Tensor

import torch_mcot as mcot

_ADAM = [{"lr": lr, "penalty": penalty} for lr in (0.4, 0.2, 0.8) for penalty in (10, 3, 30)]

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


def ours(
    problem: mcot.Problem, count: int, target: float, start: Tensor | None, seed: int
) -> float:
    """Seconds from the call of `solve`, with its defaults, until it wins the race of the peers."""
    races = functools.cache(lambda size: peers.Race(problem, size, target, math.inf))
    taken, since = 0.0, time.perf_counter()

    class Judge(mcot.callbacks.Callback):
        def on_step(self, report: mcot.callbacks.Report) -> bool:
            nonlocal taken, since
            taken += time.perf_counter() - since
            self.won = races(len(report.positions)).is_on_target(report.positions)
            since = time.perf_counter()
            return self.won

    judge = Judge()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mcot.ConvergenceWarning)
        mcot.solve(problem, count, start=mcot.Start(positions=start), seed=seed, callbacks=[judge])
    return taken if judge.won else math.inf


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
    race_to = functools.partial(ours, problem, count, options.target)
    print(f"First call, with loading or compiling the kernels: {race_to(None, 0):.2f} s")
    starts = [
        mcot.ParticlePlan(problem, count, seed=s).positions.detach() for s in range(options.seeds)
    ]
    common, own = (
        statistics.median(min(race_to(start, s) for _ in range(5)) for s, start in enumerate(given))
        for given in (starts, [None] * len(starts))
    )
    print(f"Default solver: {common:.3f} s from the common start, {own:.3f} s from its own")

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
        print(
            f"{name} {settings}: {taken:.2f} s, {taken / common:.1f} and {taken / own:.1f} times",
            flush=True,
        )


if __name__ == "__main__":
    main()
