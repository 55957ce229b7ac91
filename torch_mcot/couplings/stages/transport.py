"""Transport between two marginals, by POT's network simplex."""

import functools
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

import numpy as np

from torch_mcot.couplings.plans import SLIVER
from torch_mcot.couplings.watch import Stopped, Watch

_MOST_PASSES = 12
_PIVOT = 3e-9  # About the seconds of a pivot, over the square root of the table's size.
_OPTIMAL = 1
_LONG = 2**22  # Entries, from which a solve takes seconds.
_NOISE = 2e-14


class Flow(NamedTuple):
    """`masses` from the lines `sources` to the columns `targets`, and feasible potentials."""

    sources: np.ndarray
    targets: np.ndarray
    masses: np.ndarray
    of_lines: np.ndarray
    of_columns: np.ndarray


def transport(supply: np.ndarray, demand: np.ndarray, table: np.ndarray, watch: Watch) -> Flow:
    """The cheapest flow for the finite costs `table (S, P)`, which is overwritten.

    The simplex resolves costs only relative to the largest. So it is given reduced costs, cut off
    at a ceiling, which rises if the flow reaches it and falls if the flow is not proved optimal.
    """
    of_lines, of_columns = np.zeros(len(supply)), np.zeros(len(demand))

    def make_feasible() -> None:
        for potentials, axis in (of_lines, 1), (of_columns, 0):
            least = table.min(axis, keepdims=True)
            np.subtract(table, least, out=table)
            potentials += least.ravel()

    make_feasible()
    # The simplex looks for pivots in blocks of arcs, and needs far more if a block's are alike.
    lines, columns = map(np.random.default_rng(0).permutation, table.shape)
    sample = table.ravel()[:: 1 + table.size // 1009]
    ceiling = 100 * np.median(sample[sample > 0]) if sample.any() else np.inf
    for _ in range(_MOST_PASSES):
        top = min(table.max(), ceiling) or 1.0
        scaled = table[lines].take(columns, 1)
        np.minimum(scaled, top, out=scaled)
        scaled /= top
        flow = _simplex(supply[lines], demand[columns], scaled, watch)
        arcs = lines[flow.sources], columns[flow.targets]
        shifts = top * flow.of_lines[lines.argsort()], top * flow.of_columns[columns.argsort()]
        dearest, paid = table[arcs].max(), table[arcs] + of_lines[arcs[0]] + of_columns[arcs[1]]
        table -= shifts[0][:, None]
        table -= shifts[1]
        of_lines += shifts[0]
        of_columns += shifts[1]
        make_feasible()
        rounding = 1e-15 * (supply @ abs(of_lines) + demand @ abs(of_columns))
        if dearest > top:
            ceiling = min(4 * dearest, 1e4 * top)
        elif flow.masses @ table[arcs] > 1e-11 * flow.masses @ abs(paid) + rounding:
            ceiling = 1e3 * table[arcs].max()
        else:
            break
    return Flow(*arcs, flow.masses, of_lines, of_columns)


def _aside(solve: Callable[[], Any], watch: Watch) -> Any:
    """`solve()` on another thread, which is left to end by itself if the watch stops."""
    outcome: Future[Any] = Future()

    def run() -> None:
        try:
            outcome.set_result(solve())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not wait([outcome], 0.1).done:
        watch.check()
    return outcome.result()


def _simplex(supply: np.ndarray, demand: np.ndarray, table: np.ndarray, watch: Watch) -> Flow:
    import ot  # It takes a second, and loads every array library that it finds.

    watch.check()
    # The simplex cannot be interrupted, so the time that is left becomes a number of pivots.
    pivots = int(min(watch.seconds_left() / (_PIVOT * table.size**0.5), 2**62)) + 1000
    total = supply.sum()
    with warnings.catch_warnings(action="ignore"):
        solve = functools.partial(
            ot.emd, supply / total, demand / demand.sum(), table, pivots, log=True
        )
        plan, log = solve() if table.size < _LONG else _aside(solve, watch)
    if log["result_code"] != _OPTIMAL:
        if pivots < 2**62:
            raise Stopped
        raise RuntimeError(f"POT's network simplex failed: {log['warning']}")
    sources, targets = np.nonzero(plan > SLIVER)
    flows = total * plan[sources, targets]
    # Rounding would otherwise grow from one transport to the next, and split ever more tuples.
    is_real = flows > np.minimum(_NOISE, 1e-3 * np.minimum(supply[sources], demand[targets]))
    sources, targets, flows = sources[is_real], targets[is_real], flows[is_real]
    flows = supply[sources] * (flows / np.bincount(sources, flows)[sources])
    return Flow(sources, targets, flows, log["u"], log["v"])
