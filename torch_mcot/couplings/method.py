"""The order in which a coupling's stages run.

The problem is a linear programme with a row for each of the n points of all M clouds, and a column
for each tuple of M points. Its dual variables are the rows' potentials. Every stage offers plans
and lower bounds to one `Incumbent`, which keeps the best of each, so the work may stop anywhere.

1. Problems with a direct solution get it: sorting on the line, or one two-marginal transport on
   each edge if the cost is a sum over the edges of a forest.
2. A start comes from gluing the slots on one by one, and from sweeps, which solve for one slot at a
   time with the others held.
3. Sinkhorn's iteration on a pool of tuples brings the potentials near their optimum.
4. Column generation solves the programme. It alone can prove a plan optimal in general.
5. If the programme is too large or was cut short, more sweeps improve the plan, and a search of all
   tuples under Sinkhorn's potentials bounds its gap.

Without a time limit, each stage is held to an estimate of its work from `running.work`. With one,
those limits are lifted, and a stage may instead use a share of the time that is left.
"""

import math

import numpy as np

from torch_mcot.couplings.incumbent import Incumbent
from torch_mcot.couplings.pricing.evaluator import Evaluator
from torch_mcot.couplings.pricing.pairs import PairTerms
from torch_mcot.couplings.pricing.structure import tabulated
from torch_mcot.couplings.stages import extremes, orders, starts, trees
from torch_mcot.couplings.stages.column_search import ColumnSearch
from torch_mcot.couplings.stages.generation import generate
from torch_mcot.couplings.stages.sinkhorn import PoolSinkhorn
from torch_mcot.running import budget, work
from torch_mcot.running.log import logger

_FEW_ROWS = 150  # Up to here, column generation is quickest with no start and no Sinkhorn.
_MANY_ROWS = 6000  # From here on it would take many minutes, and runs only under a time limit.
_MANY_POINTS = 6000  # In each of two clouds. Gluing would split these at random, and do poorly.
_MANY_SLOTS = 30  # With more, a pool holds too few of the good tuples to repay Sinkhorn's work.
_MOST_POOL_ENTRIES = 2**25  # Rows times slots. A pool holds ten times that: gigabytes, and seconds.
# Earlier potentials replace a new start if they let Sinkhorn's iteration begin at a temperature
# below this share of the cost's spread. From a hotter one, cooling takes longer than a start.
_STILL_WARM = 0.1
# How far column generation lets a potential move at first, in Sinkhorn's last temperatures. A small
# box saves pivots if it holds the optimum. A small problem skips the cooling, and so is still hot.
_RADIUS_WHEN_HOT, _RADIUS_WHEN_COOLED = 3.0, 20.0


def improve(
    incumbent: Incumbent,
    evaluate: Evaluator,
    terms: PairTerms | None,
    random: np.random.Generator,
    earlier_potentials: np.ndarray | None = None,
) -> str:
    """Run the stages on `incumbent`.

    Args:
        evaluate: Calls the user's cost.
        terms: That cost as a sum over pairs of slots, if it is one.
        earlier_potentials: Those `(n,)` of a checkpoint, or of the last call of a loss.

    Returns:
        The status. "converged" means that the plan is proved good enough, or that no search finds a
        cheaper tuple. Otherwise it is "work limit", or "stalled" if rounding prevents progress.

    Raises:
        BudgetSpent: The time is up, a signal has come, or a callback has asked to stop.
    """
    clouds = incumbent.clouds
    incumbent.report("start")
    if sum(size > 1 for size in clouds.sizes) < 2:  # There is only one plan.
        incumbent.offer_bound(orders.staircase(incumbent.pricer, clouds.rows), 0.0, is_bound=True)
        return "converged"

    best_orders = clouds.rows
    if terms is None and incumbent.pricer.may_be_flat:
        best_orders = extremes.offer_monotone_plans(incumbent, evaluate, random)
    if clouds.num_rows * clouds.num_slots > _MOST_POOL_ENTRIES:
        return _by_sweeps_alone(incumbent, terms, random)
    is_sorted = clouds.dim == 1 and _is_sorting_optimal(incumbent, best_orders, random)
    if not incumbent.is_done and terms is not None and trees.is_tractable(terms):
        _solve_forest(incumbent, terms, random)
    # A sum over pairs may yet be proved optimal from its tables.
    if incumbent.is_done or (is_sorted and terms is None):
        return "converged"

    incumbent.use(tabulated(incumbent.pricer, terms))
    sinkhorn = _start(ColumnSearch(incumbent, random), earlier_potentials)
    if clouds.num_rows <= _FEW_ROWS:
        status = _generate_columns(sinkhorn, _RADIUS_WHEN_HOT)
    elif clouds.num_rows < _MANY_ROWS:
        status = _solve_medium(sinkhorn)
    else:
        status = _solve_large(sinkhorn)
    return "converged" if incumbent.is_done else status


def _has_time_limit() -> bool:
    return budget.current().has_time_limit


def _unless_timed(limit: float) -> float:
    """A `limit` on the work of a stage, which a time limit lifts."""
    return math.inf if _has_time_limit() else limit


def _may_not_finish(nanoseconds: float) -> bool:
    """Whether a step of this much work, which has no plan until it ends, risks being cut short."""
    half_of_the_rest = budget.current().seconds_left() / 2 * work.SECOND
    return nanoseconds > min(half_of_the_rest, work.COLUMN_GENERATION)


def _is_sorting_optimal(
    incumbent: Incumbent, slot_orders: list[np.ndarray], random: np.random.Generator
) -> bool:
    """Whether no search improves on pairing off the clouds of a line in the given orders.

    That plan is optimal for many costs, and its potentials are known without solving anything.
    """
    potentials = orders.staircase(incumbent.pricer, slot_orders)
    tuples, resolution = incumbent.plan.tuples, incumbent.resolution(potentials)
    search = ColumnSearch(incumbent, random)
    # A quick local search spares most other costs the search of all tuples.
    found = search.from_afar(tuples, potentials)
    if incumbent.pricer.reduced(found, potentials).min() < -resolution:
        return False
    search.prove(potentials)
    if not incumbent.is_bound:
        search.price(tuples, incumbent.pricer.reduced(tuples, potentials), potentials, -resolution)
    return incumbent.is_done or incumbent.gap <= resolution


def _solve_forest(incumbent: Incumbent, terms: PairTerms, random: np.random.Generator) -> None:
    """Solve each edge exactly, after finding a plan that would do if that were cut short."""
    nanoseconds = trees.forest_work(terms)
    if _may_not_finish(nanoseconds):
        starts.sweep_in_growing_blocks(incumbent, work.SINKHORN, random)
    elif nanoseconds > work.SWEEPS / 10:
        incumbent.offer(orders.by_halves(incumbent.clouds))
    trees.solve_forest(terms, incumbent)


def _by_sweeps_alone(
    incumbent: Incumbent, terms: PairTerms | None, random: np.random.Generator
) -> str:
    """For a problem whose programme does not fit in memory. Only a forest then gets a bound."""
    logger.info("A pool of tuples would not fit in memory, so column generation is left out.")
    if terms is not None and trees.is_tractable(terms):
        _solve_forest(incumbent, terms, random)
    else:
        starts.sweep_in_growing_blocks(incumbent, _unless_timed(work.SINKHORN), random)
        starts.sweep(incumbent.plan, incumbent, _unless_timed(work.SWEEPS), random)
    return "converged" if incumbent.is_done else "work limit"


def _start(search: ColumnSearch, earlier_potentials: np.ndarray | None) -> PoolSinkhorn:
    """Find a good plan, and set up Sinkhorn's iteration at the best guess at the potentials."""
    incumbent, random = search.incumbent, search.random
    clouds = incumbent.clouds
    if earlier_potentials is not None:
        sinkhorn = PoolSinkhorn(search, [earlier_potentials])
        if sinkhorn.temperature < _STILL_WARM * incumbent.pricer.spread:
            logger.info("The earlier plan and potentials are close enough to go on from.")
            return sinkhorn
    guesses = [np.zeros(clouds.num_rows)]
    if clouds.num_rows > _FEW_ROWS:
        guesses += _glue_and_sweep(incumbent, random)
    guesses.append(starts.first_potentials(incumbent, random))
    return PoolSinkhorn(search, guesses)


def _glue_and_sweep(incumbent: Incumbent, random: np.random.Generator) -> list[np.ndarray]:
    """Improve the plan. Returns the sweeps' potentials in a list, which is empty if none ended."""
    clouds = incumbent.clouds
    one_sweep = starts.sweep_work(len(incumbent.plan.masses), incumbent)
    is_huge = sorted(clouds.sizes)[-2] > _MANY_POINTS
    # Gluing shrinks its blocks when time is short, down to about a quarter of a sweep's work.
    can_glue_in_time = incumbent.pricer.can_glue and not _may_not_finish(one_sweep / 4)
    if is_huge or (_may_not_finish(one_sweep) and not can_glue_in_time):
        starts.sweep_in_growing_blocks(incumbent, work.SINKHORN, random)
    if one_sweep < _unless_timed(work.COLUMN_GENERATION):
        with budget.current().share(0.7):
            if not is_huge:
                incumbent.offer(starts.glue(incumbent, clouds.masses, random))
            # Where column generation follows, it gains more from the time than further sweeps.
            allowance = work.SWEEPS if clouds.num_rows >= _MANY_ROWS else work.SWEEPS / 10
            return [starts.sweep(incumbent.plan, incumbent, allowance, random)]
    return []


def _solve_medium(sinkhorn: PoolSinkhorn) -> str:
    """Stages 3 and 4, and stage 5 if those do not end in their share."""
    _cool(sinkhorn)
    status = "work limit"
    # Column generation that is cut short may have no feasible plan, so it leaves time for stage 5.
    with budget.current().share(0.8):
        status = _generate_columns(sinkhorn, _RADIUS_WHEN_COOLED)
    if status == "converged":
        return status
    _improve_without_programme(sinkhorn, may_round=True)
    return _spend_the_rest(sinkhorn) if status == "work limit" else status


def _solve_large(sinkhorn: PoolSinkhorn) -> str:
    """Stages 3 and 5, and only then stage 4, if there is a time limit."""
    if _has_time_limit() or sinkhorn.incumbent.clouds.num_slots < _MANY_SLOTS:
        _cool(sinkhorn)
    _improve_without_programme(sinkhorn, may_round=_has_time_limit())
    return _spend_the_rest(sinkhorn)


def _cool(sinkhorn: PoolSinkhorn) -> None:
    """Stage 3, in at most half of the time that is left."""
    with budget.current().share(0.5):
        sinkhorn.run(_unless_timed(work.SINKHORN))


def _generate_columns(sinkhorn: PoolSinkhorn, radius: float) -> str:
    """Stage 4, from Sinkhorn's pool and potentials. Returns the status."""
    return generate(
        sinkhorn.search,
        sinkhorn.pool.tuples,
        sinkhorn.potentials,
        radius * sinkhorn.temperature,
        _unless_timed(work.COLUMN_GENERATION),
    )


def _spend_the_rest(sinkhorn: PoolSinkhorn) -> str:
    """Give column generation what is left of a time limit, if there is one. Returns the status."""
    if _has_time_limit() and not sinkhorn.incumbent.is_done:
        return _generate_columns(sinkhorn, _RADIUS_WHEN_COOLED)
    return "work limit"


def _improve_without_programme(sinkhorn: PoolSinkhorn, may_round: bool) -> None:
    """Stage 5. If it `may_round`, Sinkhorn's nearly feasible plan is repaired and swept too."""
    incumbent, random = sinkhorn.incumbent, sinkhorn.search.random
    with budget.current().share(0.2):
        sinkhorn.search.prove(sinkhorn.potentials)
    if not incumbent.is_done:
        starts.split_tuples(incumbent, work.SWEEPS * (10 if _has_time_limit() else 2), random)
    if may_round and sinkhorn.is_nearly_feasible and not incumbent.is_done:
        plan = starts.rounded(sinkhorn.pool, incumbent, random)
        incumbent.offer(plan)
        if starts.sweep_work(len(plan.masses), incumbent) < work.SWEEPS:
            starts.sweep(plan, incumbent, work.SWEEPS, random)
