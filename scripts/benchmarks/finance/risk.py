"""`finance.value_at_risk` against the `rearrangement-algorithm` package, on sums of Pareto losses.

One call of ours brackets both ends: the highest within 1e-4, and the lowest within 1e-3. The peer
gets one call for each end, with the fewest slices for a range ten times as wide, and stops its
sweeps as early as that range allows. The search for these settings is not timed.

    python scripts/benchmarks/finance/risk.py [--sizes 8 56 648] [--patience 60]
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from rearrangement_algorithm import bounds_VaR
from scipy import stats

import torch_mcot as mcot

LEVEL = 0.99
PEER_WIDTHS = {"upper": 1e-3, "lower": 1e-2}


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the least processor time of the calls that fit in a second."""
    times: list[float] = []
    while sum(times) < 1:
        began = time.process_time()
        result = function()
        times.append(time.process_time() - began)
    return result, min(times)


def pareto_quantile(levels: np.ndarray) -> np.ndarray:
    """That of `scipy.stats.lomax(2)`, without the cost of SciPy's checks."""
    with np.errstate(divide="ignore"):
        return np.power(1 - np.asarray(levels), -0.5) - 1


def peer_range(size: int, end: str, slices: int, stop: float) -> tuple[float, float]:
    """The peer's two estimates of one end."""
    low, high = bounds_VaR(LEVEL, [pareto_quantile] * size, slices, abstol=stop, method=end)
    return low[0], high[0]


def time_peer(size: int, end: str, truth: float, patience: float) -> str:
    """Add slices until the peer's range and the truth are within its width, or it is too slow."""
    wanted = PEER_WIDTHS[end]
    slices = 256
    while True:
        tries = []
        for stop in np.inf, wanted * truth / 10:  # The first ends after one sweep.
            (low, high), seconds = timed(partial(peer_range, size, end, slices, stop))
            width = np.ptp([low, high, truth]) / truth
            tries.append(f"{slices} slices, [{low:.7g}, {high:.7g}], {width:.1e}, {seconds:.3g} s")
            if width <= wanted:
                return tries[-1]
            if abs(high - low) > 2 * wanted * truth:
                break
        growth = np.clip(abs(high - low) / (wanted * truth), 1.1, 4)
        if seconds * growth > patience:
            return f"not reached; {tries[-1]}"
        slices = int(slices * growth)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[8, 56, 648])
    parser.add_argument("--patience", type=float, default=60, help="seconds for a call of the peer")
    arguments = parser.parse_args()
    for size in arguments.sizes:
        laws = [stats.lomax(2)] * size
        for measure in mcot.finance.expected_shortfall, mcot.finance.value_at_risk:
            found, seconds = timed(partial(measure, laws, LEVEL, progress=False))
            print(f"M = {size}, {found.measure}: {seconds:.3g} s")
            for name, end in ("lowest", found.lowest), ("highest", found.highest):
                print(
                    f"  {name} [{end.lower:.8g}, {end.upper:.8g}], {end.upper / end.lower - 1:.1e}"
                )
        for name, truth in ("lower", found.lowest.lower), ("upper", found.highest.upper):
            print(f"  peer, {name}: {time_peer(size, name, truth, arguments.patience)}", flush=True)


if __name__ == "__main__":
    main()
