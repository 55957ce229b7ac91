"""Keeping the masses of rare rows exact, where their cost is large enough to matter.

The stages hold each mass to about 1e-13, absolutely. A row with a mass of 1e-14 may so be lost, and
with it a cost of 1e14 that adds 1 to the mean.
"""

import numpy as np

from torch_mcot.couplings.plans import SparsePlan
from torch_mcot.couplings.pricing.evaluator import Evaluator

_UNNOTICED = 1e-10  # Of a row's mass, and of the plan's cost: a tenth of a certificate's precision.
# In turn, the least share of a missing mass that a partner must have room for. The first passes so
# join rare rows to each other, and the last leaves nothing.
_PASSES = (1e-3, 1e-3, 1.0)


def with_rare_rows(plan: SparsePlan, magnitude: float, evaluate: Evaluator) -> SparsePlan:
    """`plan`, with those errors of its marginals mended that matter beside a cost of `magnitude`.

    Tuples through an overfull row shrink. A missing mass joins the cheapest rows that have room for
    it, being short themselves or so heavy that they do not notice. If it finds only infinite costs,
    it stays missing. A plan that needs nothing is returned as it is.
    """
    clouds = evaluate.clouds
    marginals = plan.marginals(clouds.num_rows)
    is_overfull = marginals > (1 + 10 * _UNNOTICED) * clouds.masses
    if is_overfull.any():
        factors = np.where(is_overfull, clouds.masses / marginals.clip(min=1e-300), 1.0)
        plan = SparsePlan(plan.tuples, plan.masses * factors[plan.tuples].min(1))
    missing = (clouds.masses - plan.marginals(clouds.num_rows)).clip(min=0)
    rows = np.flatnonzero(missing > _UNNOTICED * clouds.masses)
    if not len(rows):
        return plan

    # A row shows what its mass is worth beside far rows that are short too, or the heaviest.
    heaviest = np.array([own[clouds.masses[own].argmax()] for own in clouds.rows])
    farthest, slots = heaviest.copy(), clouds.slots[rows]
    by_distance = abs(clouds.points[rows] - clouds.points[heaviest[slots]]).sum(1).argsort()
    farthest[slots[by_distance]] = rows[by_distance]
    stakes = _stakes_in_plan(plan, rows, missing, evaluate)
    for partners in farthest, heaviest:
        trials = np.tile(partners, (len(rows), 1))
        trials[np.arange(len(rows)), slots] = rows
        stakes = np.maximum(stakes, missing[rows] * abs(evaluate.true_costs(trials)))
    tuples, masses = [plan.tuples], [plan.masses]
    for index in np.flatnonzero(stakes > _UNNOTICED * magnitude):
        row, found = rows[index], trials[index]
        for share in _PASSES:
            if missing[row] <= _UNNOTICED * clouds.masses[row]:
                break
            room = missing + _UNNOTICED * clouds.masses
            room[heaviest] = np.inf
            room[row] = missing[row]
            found, cost = _cheapest(
                found, clouds.slots[row], room >= share * missing[row], evaluate
            )
            if cost == np.inf:
                break
            tuples.append(found[None])
            masses.append(room[found].min(keepdims=True))
            missing[found] = (missing[found] - masses[-1]).clip(min=0)
    if len(tuples) == 1:
        return plan
    return SparsePlan(np.concatenate(tuples), np.concatenate(masses)).merged()


def _stakes_in_plan(
    plan: SparsePlan, rows: np.ndarray, missing: np.ndarray, evaluate: Evaluator
) -> np.ndarray:
    """What each of `rows` would add to the cost, if its missing mass joined its dearest tuple."""
    tuples = plan.tuples[np.isin(plan.tuples, rows).any(1)]
    dearest = np.zeros(len(missing))
    np.maximum.at(dearest, tuples, abs(evaluate.true_costs(tuples))[:, None])
    return missing[rows] * dearest[rows]


def _cheapest(
    start: np.ndarray, held: int, is_allowed: np.ndarray, evaluate: Evaluator
) -> tuple[np.ndarray, float]:
    """A tuple and its cost: `start` with each slot but `held` moved to its best allowed row."""
    best, cost = start, np.inf
    for slot, own in enumerate(evaluate.clouds.rows):
        rows = best[[slot]] if slot == held else own[is_allowed[own]]
        trials = np.tile(best, (len(rows), 1))
        trials[:, slot] = rows
        costs = evaluate.true_costs(trials)
        best, cost = trials[costs.argmin()], float(costs.min())
    return best, cost
