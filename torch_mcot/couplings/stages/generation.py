"""Column generation: solve the programme, price, and add the tuples that would lower its cost.

It is stabilised by the box-step method. Each potential is held within a radius of a centre, and a
row whose potential reaches the edge trades mass, so that the plan is not feasible. The box then
moves there and widens.
"""

import numpy as np

from torch_mcot.couplings.plans import distinct
from torch_mcot.couplings.stages.column_search import ColumnSearch
from torch_mcot.couplings.stages.master import RestrictedMaster
from torch_mcot.couplings.stages.starts import repaired

_FIRST_COLUMNS = 4  # For each row. More would slow the first solve, and fewer add rounds.
_MOST_COLUMNS = 12  # For each row. Beyond them, the dearest half is dropped.
NO_TRADE = 1e-11  # A mass within HiGHS's tolerance.
UNPROVED = 1e4  # In resolutions, the estimated gap that will do where there can be no proof.
MOST_IDLE = 4  # Rounds in which a gap stays and no column enters. Each resolves costs more finely.


def generate(
    search: ColumnSearch, pool: np.ndarray, potentials: np.ndarray, radius: float, allowance: float
) -> str:
    """Go on from the tuples `pool` and from `potentials`, which are about `radius` from optimal.

    Returns:
        "converged" if no cheaper tuple is found, "work limit" after about `allowance` nanoseconds,
        and "stalled" if rounding keeps the programme from its optimum.
    """
    incumbent = search.incumbent
    pricer = incumbent.pricer
    clouds = incumbent.clouds
    master = RestrictedMaster(clouds, allowance)
    values = pricer.values(pool)
    first = (values - potentials[pool].sum(1)).argsort()[: _FIRST_COLUMNS * clouds.num_rows]
    master.add(pool[first], values[first])
    center = potentials
    radii = np.full(clouds.num_rows, radius)
    unit = radius
    num_idle = 0
    while not incumbent.is_done:
        incumbent.report("columns")
        solution = master.solve(potentials, center - radii, center + radii, unit)
        if solution is None or num_idle > MOST_IDLE:
            return "work limit" if master.allowance <= 0 else "stalled"
        plan, potentials, trades = solution
        is_feasible = trades.max() <= NO_TRADE
        if is_feasible:
            incumbent.offer(repaired(plan, incumbent))

        reduced = master.reduced(potentials)
        resolution = incumbent.resolution(potentials)
        threshold = -UNPROVED * resolution if is_feasible else np.inf
        found, costs = search.price(master.tuples, reduced, potentials, threshold)
        least = float(min(costs.min(), reduced.min()))
        # The programme's optimum may be above the incumbent, which is then no sign of the end.
        gap = max(incumbent.value - clouds.masses @ potentials, 0) - least
        if is_feasible and gap <= resolution * (1 if search.can_prove else UNPROVED):
            if not incumbent.is_certified:  # An earlier, looser bound says less than this estimate.
                incumbent.is_bound = False
                incumbent.offer_potentials(potentials, least, is_proved=False)
            break

        margin = min(radius, -least) / 10  # Tuples that nearly pay now save later rounds.
        found = distinct(found[costs < margin], pool[values - potentials[pool].sum(1) < margin])
        found = found[master.is_new(found)]
        if len(reduced) > _MOST_COLUMNS * clouds.num_rows:
            master.drop(reduced > max(np.median(reduced), 1e-6 * unit))
        master.add(found, pricer.values(found))
        num_idle = num_idle + 1 if is_feasible and not len(found) else 0
        if is_feasible:
            unit = min(radius, max(-least, 1e4 * resolution))
        else:
            radii *= np.where(trades > NO_TRADE, 4, 1.3 if len(found) else 4)
            center = potentials
            radius = float(np.median(radii))
            unit = max(radius, 1e-4 * radii.max())
        master.allowance -= search.round_work
    return "converged"
