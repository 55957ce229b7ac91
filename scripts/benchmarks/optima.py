"""Solve every case with a known or best known cost, with defaults and several seeds."""

import argparse

from measuring import preset_problem

import torch_mcot as mcot

_ONE_DIMENSION = {
    "uniform-1d": (13.36620, 13.42870, 13.44999),
    "cosine-1d": (13.12645, 13.16941, 13.19387),
    "ripple-1d": (12.93829, 13.09203, 13.13766),
}
_CLUSTERS = {2: 0.28859183, 4: 2.12057061, 10: 18.88063399, 12: 28.37257837, 100: 2499.83}

# The preset, M, the degree (None for mean and covariance), K, and the cost to meet: the optimum,
# or the lowest that any solver, release or seed has reached.
CASES = [
    *(
        (name, 5, degree, 400, cost)
        for name, costs in _ONE_DIMENSION.items()
        for degree, cost in zip((10, 20, 40), costs, strict=True)
    ),
    *(("gaussian-3d", size, None, 40, cost) for size, cost in _CLUSTERS.items()),
    ("gaussian-3d", 10, 6, 1000, 19.23833),
    ("gaussian-3d", 10, 9, 10_000, 19.52771),
    ("gaussian-3d", 10, 11, 1000, 19.56055),
    ("two-gaussians-3d", 10, 6, 1000, 12.92627),
    ("two-gaussians-3d", 10, 9, 1000, 13.01132),
    ("gaussian-3d", 100, 9, 200, 2563.939),
    ("chain-3d", 100, 9, 200, 888.6852),
    ("ball-3d", 100, 9, 200, 5593.69),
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
        excess = f"{max(costs) / min(known, *costs) - 1:.4%}"
        print(
            f"| `{name}` | {size} | {problem.num_constraints} | {count} | {known} | "
            f"{min(costs):.7g} | {max(costs):.7g} | {excess} | "
            f"{sum(r.converged for r in results)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
