"""Time the default solver beside its peers, from one start to one feasible cost.

The problem is `gaussian-3d` with M = 10 and N = 27. IPOPT and Cooper need the `peers` extra.
"""

import argparse
import functools
import statistics
import warnings

import peers
from measuring import describe_machine, preset_problem, seconds
from torch import Tensor

import torch_mcot as mcot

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
    "Cooper": (
        peers.cooper,
        [{"lr": lr, "penalty": c} for lr, c in ((0.1, 3.0), (0.1, 10.0), (0.03, 3.0), (0.2, 3.0))],
    ),
    "IPOPT": (peers.ipopt, [{"hessian": "limited-memory"}, {"hessian": "exact"}]),
}


def ours(
    problem: mcot.Problem, count: int, target: float, start: Tensor | None, seed: int
) -> float:
    """Seconds for the whole call of `solve`, stopped at the first feasible cost on target."""
    results = []
    options = {"start": mcot.Start(positions=start), "seed": seed, "search_rounds": 0}
    stop = mcot.callbacks.EarlyStopping(None, target=target)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mcot.ConvergenceWarning)
        taken = seconds(
            lambda: results.append(mcot.solve(problem, count, callbacks=[stop], **options))
        )
    return taken if results[0].cost <= target and results[0].residual <= 1e-10 else float("inf")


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
    for label, given in ("its own start", [None] * len(starts)), ("the common start", starts):
        times = [min(race_to(start, s) for _ in range(5)) for s, start in enumerate(given)]
        default = statistics.median(times)
        print(f"Default solver from {label}: {default:.3f} s")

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
        print(f"{name} {settings}: {taken:.2f} s, {taken / default:.1f} times as long", flush=True)


if __name__ == "__main__":
    main()
