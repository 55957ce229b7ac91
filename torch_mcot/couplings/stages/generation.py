"""Column generation: solve the programme, price, and add the tuples that would lower its cost."""

import numpy as np

from torch_mcot.couplings.plans import distinct
from torch_mcot.couplings.stages.explorer import Explorer
from torch_mcot.couplings.stages.programme import Programme
from torch_mcot.couplings.stages.starts import rounded

_MOST_COLUMNS = 12  # For each row. Beyond them, the dearest half is dropped.
_NO_TRADE = 1e-11
_UNPROVED = 1e4  # In resolutions, the estimated gap that will do where there can be no proof.
_MOST_IDLE = 4
_PIVOT = 100  # About the nanoseconds of a pivot, over the rows and the square root of the slots.


def generate(
    explorer: Explorer, pool: np.ndarray, potentials: np.ndarray, radius: float, allowance: float
) -> str:
    """Go on from the tuples `pool` and from `potentials`, which are about `radius` from optimal.

    Returns:
        "converged" if no cheaper tuple is found, "work limit" after about `allowance` nanoseconds,
        and "stalled" if rounding keeps the programme from its optimum.
    """
    record, pricer, clouds = explorer.record, explorer.record.pricer, explorer.record.clouds
    programme, values, count = Programme(clouds, record.watch), pricer.values(pool), clouds.num_rows
    first = (values - potentials[pool].sum(1)).argsort()[: 4 * count]
    programme.add(pool[first], values[first])
    center, radii, unit, idle = potentials, np.full(count, radius), radius, 0
    while not record.is_done:
        record.tell(f"{len(programme.tuples):,} columns")
        solution = programme.solve(potentials, center - radii, center + radii, unit)
        if solution is None or idle > _MOST_IDLE:
            return "stalled"
        plan, potentials, trades = solution
        is_feasible = trades.max() <= _NO_TRADE
        if is_feasible:
            record.offer(rounded(plan, record))
        reduced, resolution = programme.reduced(potentials), record.resolution(potentials)
        threshold = -_UNPROVED * resolution if is_feasible else np.inf
        found, costs = explorer.cheaper(programme.tuples, reduced, potentials, threshold)
        least = min(costs.min(), reduced.min())
        goal = resolution * (1 if explorer.can_prove else _UNPROVED)
        # The programme's optimum may be above the record, which is then no sign of having ended.
        if is_feasible and max(record.value - clouds.masses @ potentials, 0) - least <= goal:
            if not record.is_certified:  # An earlier, looser bound says less than this estimate.
                record.is_bound = False
                record.judge(potentials, float(least), is_bound=False)
            break
        # Tuples that nearly pay now save later rounds.
        margin = min(radius, -least) / 10
        found = distinct(found[costs < margin], pool[values - potentials[pool].sum(1) < margin])
        found = found[programme.is_new(found)]
        if len(reduced) > _MOST_COLUMNS * count:
            programme.drop(reduced > max(np.median(reduced), 1e-6 * unit))
        programme.add(found, pricer.values(found))
        idle = idle + 1 if is_feasible and not len(found) else 0
        if is_feasible:
            unit = min(radius, max(-least, 1e4 * resolution))
        else:
            radii *= np.where(trades > _NO_TRADE, 4, 1.3 if len(found) else 4)
            center, radius = potentials, float(np.median(radii))
            unit = max(radius, 1e-4 * radii.max())
        allowance -= explorer.round_work
        if _PIVOT * programme.pivots * count * clouds.num_slots**0.5 > allowance:
            return "work limit"
    return "converged"
