"""Keeping the masses of rare rows exact, where their cost is large enough to matter.

The stages hold each mass to about 1e-13, absolutely. A row with a mass of 1e-14 may so be lost, and
with it a cost of 1e14 that adds 1 to the mean.
"""

import numpy as np

from torch_mcot.couplings.plans import SparsePlan, best_through
from torch_mcot.couplings.pricing.base import Pricer

_NEGLIGIBLE = 1e-11  # Relative to a row's mass, and to the plan's cost; well below a certificate's.
_MOST_HOSTS = 8  # Tuples that may take in a missing mass. More would seldom be cheaper.


def with_rare_rows(
    plan: SparsePlan, values: np.ndarray, pricer: Pricer
) -> tuple[SparsePlan, np.ndarray]:
    """`plan` and its tuples' costs `values`, with the errors of its marginals mended that matter.

    Tuples through an overfull row shrink. A missing mass joins the rows of a heavy tuple, whose
    own masses do not notice it.
    """
    clouds = pricer.clouds
    if not clouds.has_rare_rows:
        return plan, values
    marginals = plan.marginals(clouds.num_rows)
    errors = abs(marginals - clouds.masses)
    rows = np.flatnonzero(errors > _NEGLIGIBLE * clouds.masses)
    if not len(rows):
        return plan, values

    heaviest = plan.masses.argsort()[-_MOST_HOSTS:]
    hosts = plan.tuples[heaviest[plan.masses[heaviest] > 1e-3 * plan.masses.max()]]
    joined = np.repeat(hosts[None], len(rows), 0)
    joined[np.arange(len(rows)), :, clouds.slots[rows]] = rows[:, None]
    costs = pricer.values(joined.reshape(-1, clouds.num_slots)).reshape(len(rows), -1)
    joined, costs = joined[np.arange(len(rows)), costs.argmin(1)], costs.min(1)
    dearest = values[best_through(plan.tuples, -abs(values), clouds.num_rows)[rows]]
    scales = np.maximum(abs(costs), abs(dearest) * (marginals[rows] > 0))
    matters = errors[rows] * scales > _NEGLIGIBLE * (plan.masses @ abs(values))
    rows, joined, costs = rows[matters], joined[matters], costs[matters]

    factors = np.ones(clouds.num_rows)
    factors[rows] = clouds.masses[rows] / np.maximum(marginals[rows], clouds.masses[rows])
    shrunk = SparsePlan(plan.tuples, plan.masses * factors[plan.tuples].min(1))
    missing = (clouds.masses - shrunk.marginals(clouds.num_rows))[rows]
    is_short = missing > _NEGLIGIBLE * clouds.masses[rows]
    tuples = np.concatenate([plan.tuples, joined[is_short]])
    return SparsePlan(tuples, np.r_[shrunk.masses, missing[is_short]]), np.r_[
        values, costs[is_short]
    ]
