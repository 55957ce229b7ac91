"""The paper's largest case, growth with K, and a thousand marginals."""

import functools
import warnings

import numpy as np
import torch
from measuring import (
    PLAIN_FORMS,
    apart,
    describe_machine,
    peak_gigabytes,
    plain_gradient,
    preset_problem,
    seconds,
)

import torch_mcot as mcot


def warm_up() -> None:
    mcot.solve(preset_problem("gaussian-3d", 3, 2), 20)


def converge(name: str, num_marginals: int, count: int) -> float:
    """Solve with defaults at N = 52, and return the seconds."""
    warm_up()
    result = mcot.solve(preset_problem(name, num_marginals, 9), count)
    print(
        f"{name}, M = {num_marginals}, K = {count}: {result.status}, cost {result.cost:.2f}, "
        f"residual {result.residual:.0e}, {result.seconds:.1f} s, peak {peak_gigabytes():.2f} GB, "
        f"{len(result.positions[:, 0].unique(dim=0))} distinct particles"
    )
    return result.seconds


def plain_evaluations(ours: float) -> None:
    """Express `ours` in plain evaluations of the largest case's cost and gradient."""
    x = torch.randn(10_000, 100, 3, dtype=torch.float64)
    for label, chunks in ("unchunked", [10_000]), ("in the best chunks", [20, 60, 250]):
        runs = [
            functools.partial(plain_gradient, f, x, 1e-3, c) for f in PLAIN_FORMS for c in chunks
        ]
        taken = min(map(seconds, runs))
        print(
            f"  the fastest autograd form {label} takes {taken:.2f} s: {ours / taken:.1f} of those"
        )


def per_step(method: str, count: int) -> None:
    """Steps on all `count` particles, from a given start so that none are taken on fewer."""
    warm_up()
    problem, before = preset_problem("gaussian-3d", 10, 6), peak_gigabytes()
    start = mcot.Start(positions=problem.marginal.sample_configurations(count, 10))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mcot.ConvergenceWarning)
        result = mcot.solve(problem, count, method=method, start=start, steps=30)
    step, memory = np.median(np.diff(result.history["seconds"])), peak_gigabytes() - before
    print(
        f"{method}, K = {count:>7,}: {1e3 * step:6.1f} ms a step, {memory:.2f} GB; "
        f"for each particle {1e6 * step / count:.2f} us and {1e6 * memory / count:.1f} kB"
    )


def main() -> None:
    describe_machine()
    apart(plain_evaluations, apart(converge, "ball-3d", 100, 10_000))
    for method in "auto", "langevin":
        for count in 10_000, 30_000, 100_000:
            apart(per_step, method, count)
    apart(converge, "ball-3d", 1000, 100)


if __name__ == "__main__":
    main()
