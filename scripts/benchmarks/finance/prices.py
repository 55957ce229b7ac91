"""`finance.price_range` on lognormal prices: its brackets, its time, and its hedges off the grid.

Each hedge is tried on a million paths with jumps. For the Asian call on five dates, HiGHS then gets
the whole linear programme over prices and running sums, on a grid of step 0.02, by each of its
methods. The time to build that programme is not counted.

    python scripts/benchmarks/finance/prices.py [--only asian-5] [--patience 120]
"""

import argparse
import time
from typing import Any

import numpy as np
import torch
from scipy import sparse, stats
from scipy.optimize import linprog

from torch_mcot import finance

VOLATILITY = 0.2
STRIKES = np.linspace(0.6, 1.6, 11)
NUM_PATHS = 1_000_000


def law(years: float) -> Any:
    deviation = VOLATILITY * years**0.5
    return stats.lognorm(deviation, scale=np.exp(-(deviation**2) / 2))


def calls(years: float) -> np.ndarray:
    deviation = VOLATILITY * years**0.5
    score = deviation / 2 - np.log(STRIKES) / deviation
    return stats.norm.cdf(score) - STRIKES * stats.norm.cdf(score - deviation)


def laws(num_dates: int) -> list[Any]:
    return [law(date / num_dates) for date in range(1, num_dates + 1)]


def quotes(num_dates: int) -> list[finance.Quotes]:
    times = np.arange(1, num_dates + 1) / num_dates
    return [finance.Quotes(STRIKES, calls(years), forward=1) for years in times]


PROBLEMS = {
    "straddle": ([law(1), law(1.5)], lambda paths: (paths[:, 1] - paths[:, 0]).abs()),
    "asian-2": (laws(2), finance.Asian(1)),
    "asian-3": (laws(3), finance.Asian(1)),
    "asian-5": (quotes(5), finance.Asian(1)),
    "asian-12": (quotes(12), finance.Asian(1)),
    "lookback-3": (laws(3), finance.Lookback()),
    "barrier-12": (quotes(12), finance.Barrier(1, 1.25)),
}


def jumping_paths(num_dates: int) -> np.ndarray:
    """Steps from tiny to ordinary, and on every third path a jump, to at most 1e5 forwards."""
    random = np.random.default_rng(0)
    shape = NUM_PATHS, num_dates
    sizes = VOLATILITY / num_dates**0.5 * 10 ** random.uniform(-2, 0.3, shape)
    sizes += (random.random(shape) < 0.3 / num_dates) * random.choice([0.3, 1, 3], shape)
    return np.exp((sizes * random.standard_normal(shape)).cumsum(1)).clip(max=1e5)


def whole_programme(num_dates: int, step: float, top: float) -> tuple[np.ndarray, Any, np.ndarray]:
    """The payoffs, matrix and targets for the Asian call, with a variable for each move.

    A node is a date, a price and a sum. Sums beyond the strike are one node, whose further payoff
    is linear, and is paid on the way.
    """
    count = round(top / step) + 1
    cap = round(num_dates / step)
    prices, sums = np.array([round(1 / step)]), np.array([0])
    # Each date has rows for its nodes' masses and drifts, its law, and its calls. Its columns are
    # its moves and its law.
    blocks: list[list[Any]] = [[None] * (2 * num_dates) for _ in range(4 * num_dates)]
    payoffs, targets = [], []
    for date in range(num_dates):
        row, column = 4 * date, 2 * date
        sources, reached = np.divmod(np.arange(len(prices) * count), count)
        totals = sums[sources] + reached
        payoffs += [(totals - cap).clip(0) * step / num_dates, np.zeros(count)]
        blocks[row][column] = by_row(sources, 1.0)
        blocks[row + 1][column] = by_row(sources, step * (reached - prices[sources]))
        blocks[row + 2][column : column + 2] = by_row(reached, 1.0), -sparse.eye_array(count)
        intrinsic = (step * np.arange(count) - STRIKES[:, None]).clip(0)
        blocks[row + 3][column + 1] = sparse.coo_array(intrinsic)
        targets += [np.full(len(prices), float(date == 0)), np.zeros(len(prices) + count)]
        targets.append(calls((date + 1) / num_dates))
        if date < num_dates - 1:
            nodes, places = np.unique(totals.clip(max=cap) * count + reached, return_inverse=True)
            sums, prices = np.divmod(nodes, count)
            blocks[row + 4][column] = by_row(places, -1.0)
    matrix = sparse.block_array(blocks, format="csc")
    return np.concatenate(payoffs), matrix, np.concatenate(targets)


def by_row(rows: np.ndarray, entries: np.ndarray | float) -> sparse.coo_array:
    """The matrix with one entry in each column, in the given `rows`."""
    return sparse.coo_array((entries * np.ones(len(rows)), (rows, np.arange(len(rows)))))


def time_highs(patience: float) -> None:
    payoffs, matrix, targets = whole_programme(5, step=0.02, top=2.4)
    print(f"HiGHS on {matrix.shape[0]:,} rows and {matrix.shape[1]:,} columns, for the lowest end")
    for method in "highs-ipm", "highs-ds":
        began = time.process_time()
        found = linprog(
            payoffs, A_eq=matrix, b_eq=targets, method=method, options={"time_limit": patience}
        )
        outcome = f"{found.fun:.6f}" if found.success else found.message
        print(f"  {method}: {time.process_time() - began:.0f} s, {outcome}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--patience", type=float, default=120, help="seconds for HiGHS; 0 skips it")
    arguments = parser.parse_args()
    finance.price_range(quotes(1), finance.Asian(1.05))  # Loads the kernels.
    print("| Problem | Lowest | Highest | Seconds | Largest shortfall |\n|---|---|---|---|---|")
    for name in arguments.only:
        dates, payoff = PROBLEMS[name]
        began = time.process_time()
        prices = finance.price_range(dates, payoff)
        seconds = time.process_time() - began
        ends = prices.lowest, prices.highest
        paths = torch.from_numpy(jumping_paths(len(dates)))
        below, above = (end.hedge.value(paths) - payoff(paths) for end in ends)
        shortfall = max(float(below.max()), float(-above.min()), 0.0)
        brackets = " | ".join(f"{end.lower:.6f} to {end.upper:.6f}" for end in ends)
        print(f"| {name} | {brackets} | {seconds:.1f} | {shortfall:.0e} |", flush=True)
    if arguments.patience and "asian-5" in arguments.only:
        time_highs(arguments.patience)


if __name__ == "__main__":
    main()
