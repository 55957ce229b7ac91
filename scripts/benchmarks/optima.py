"""Solve every case with a known or best known cost, with defaults and several seeds."""

import argparse

from measuring import preset_problem

import torch_mcot as mcot

_ONE_DIMENSION = {
    "uniform-1d": (13.3662, 13.4287, 13.4500),
    "cosine-1d": (13.1291, 13.1694, 13.1939),
    "ripple-1d": (12.9383, 13.1236, 13.1402),
}
_CLUSTERS = {2: 0.28859183, 4: 2.12057061, 10: 18.88063399, 12: 28.37257837, 100: 2499.83}

# The preset, M, the degree (None for mean and covariance), K, and the cost to meet: the optimum,
# or the lowest known from other solvers.
CASES = [
    *(
        (name, 5, degree, 400, cost)
        for name, costs in _ONE_DIMENSION.items()
        for degree, cost in zip((10, 20, 40), costs, strict=True)
    ),
    *(("gaussian-3d", size, None, 40, cost) for size, cost in _CLUSTERS.items()),
    ("gaussian-3d", 10, 6, 1000, 19.2403),
    ("gaussian-3d", 10, 9, 10_000, 19.5290),
    ("gaussian-3d", 10, 11, 1000, None),
    ("two-gaussians-3d", 10, 6, 1000, 12.9285),
    ("two-gaussians-3d", 10, 9, 1000, 13.0150),
    ("gaussian-3d", 100, 9, 200, 2566.11),
    ("chain-3d", 100, 9, 200, 888.86),
    ("ball-3d", 100, 9, 200, 5593.79),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--weights", default="fixed")
    options = parser.parse_args()
    print("| Law | M | N | K | To meet | Lowest | Highest | Highest is above by | Converged |")
    print("|---" * 9 + "|")
    for name, size, degree, count, known in CASES:
        problem = preset_problem(name, size, degree)
        results = [
            mcot.solve(problem, count, seed=seed, weights=options.weights)
            for seed in range(options.seeds)
        ]
        costs = [result.cost for result in results]
        if problem.marginal.dim == 1:
            assert max(costs) < mcot.exact.cost(problem.marginal, size, problem.cost)
        excess = f"{max(costs) / known - 1:+.4%}" if known else ""
        print(
            f"| `{name}` | {size} | {problem.num_constraints} | {count} | {known or ''} | "
            f"{min(costs):.7g} | {max(costs):.7g} | {excess} | "
            f"{sum(r.converged for r in results)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
