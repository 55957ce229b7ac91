"""The stages of a coupling, in their order."""

import math

import numpy as np

from torch_mcot.couplings.pricing.pairs import Terms
from torch_mcot.couplings.record import Record
from torch_mcot.couplings.stages import orders, starts, trees
from torch_mcot.couplings.stages.explorer import Explorer
from torch_mcot.couplings.stages.generation import generate
from torch_mcot.couplings.stages.smoothing import Smoothing
from torch_mcot.couplings.warm import WarmStart

_FEW_ROWS = 150  # Up to here the programme alone is the quickest way.
_MANY_ROWS = 6000  # From here on it would take many minutes.
_MANY_POINTS = 6000  # In one cloud. Gluing would split it into many blocks, at random.
_MANY_SLOTS = 30  # With more, a pool holds too few of the good tuples to guide the potentials.
_STILL_WARM = 0.1  # Of the cost's spread: the highest temperature of a useful warm start.
# In about nanoseconds.
_SWEEPS, _SMOOTHING, _PROGRAMME = 6e9, 1.5e10, 6e10


def _is_pressed(record: Record, work: float) -> bool:
    """Whether a step of `work` nanoseconds, which shows nothing until it ends, may not end."""
    return work > min(0.5e9 * record.watch.seconds_left(), _PROGRAMME)


def at_once(record: Record, terms: Terms | None, random: np.random.Generator) -> bool:
    """Whether the problem is one whose solution is known outright, and is now solved."""
    clouds = record.clouds
    is_trivial = sum(size > 1 for size in clouds.sizes) < 2
    if is_trivial:
        record.judge(orders.staircase(record), 0.0, is_bound=True)
    elif clouds.dim == 1:
        potentials = orders.staircase(record)
        explorer = Explorer(record, random)
        found = explorer.afar(record.plan.tuples, potentials)
        if record.pricer.reduced(found, potentials).min() >= -record.resolution(potentials):
            explorer.prove(potentials)
    if not record.is_done and terms is not None and trees.is_tractable(terms):
        if _is_pressed(record, trees.work(terms)):
            starts.in_small_steps(record, _SMOOTHING, random)
        elif trees.work(terms) > _SWEEPS / 10:
            record.offer(orders.by_halves(record))  # What an interruption would leave.
        trees.solve_forest(terms, record)
    return is_trivial or record.is_done


def _begin(explorer: Explorer, warm: WarmStart | None) -> Smoothing:
    """Find a good plan and first potentials, unless `warm` has them."""
    record, clouds, random = explorer.record, explorer.record.clouds, explorer.random
    if warm is not None and warm.fits(clouds):
        plan, potentials = warm.by_rows(clouds)
        record.offer(plan)
        smoothing = Smoothing(explorer, [potentials])
        if smoothing.temperature < _STILL_WARM * record.pricer.spread:
            return smoothing
    guesses = [np.zeros(clouds.num_rows)]
    if clouds.num_rows > _FEW_ROWS:
        work = starts.sweep_work(len(record.plan.masses), record)
        is_huge = sorted(clouds.sizes)[-2] > _MANY_POINTS
        may_glue = record.pricer.can_glue and not _is_pressed(record, work / 4)
        if is_huge or (_is_pressed(record, work) and not may_glue):
            starts.in_small_steps(record, _SMOOTHING, random)
        with record.watch.share(0.7):
            if work < _PROGRAMME or record.watch.is_patient:
                if not is_huge:
                    record.offer(starts.glue(record, clouds.masses, random))
                allowance = _SWEEPS if clouds.num_rows >= _MANY_ROWS else _SWEEPS / 10
                guesses.append(starts.sweep(record.plan, record, allowance, random))
    return Smoothing(explorer, [*guesses, starts.first_potentials(record, random)])


def _improve(smoothing: Smoothing, may_round: bool) -> None:
    """What can be done for the plan and its bound without the programme."""
    record, random = smoothing.record, smoothing.explorer.random
    with record.watch.share(0.2):
        smoothing.explorer.prove(smoothing.potentials)
    if not record.is_done:
        starts.refine(record, _SWEEPS * (10 if record.watch.is_patient else 2), random)
    if may_round and smoothing.is_nearly_feasible and not record.is_done:
        plan = starts.rounded(smoothing.plan, record, random)
        record.offer(plan)
        if starts.sweep_work(len(plan.masses), record) < _SWEEPS:
            starts.sweep(plan, record, _SWEEPS, random)


def by_columns(record: Record, random: np.random.Generator, warm: WarmStart | None) -> str:
    """Improve `record` as far as the limits allow. Returns the status."""
    clouds, watch, explorer = record.clouds, record.watch, Explorer(record, random)
    smoothing, status = _begin(explorer, warm), "work limit"

    def by_programme(temperatures: float) -> str:
        radius, allowance = temperatures * smoothing.temperature, _PROGRAMME
        pool = smoothing.plan.tuples, smoothing.potentials
        return generate(explorer, *pool, radius, math.inf if watch.is_patient else allowance)

    if clouds.num_rows <= _FEW_ROWS:
        return by_programme(3.0)
    is_large = clouds.num_rows >= _MANY_ROWS
    if watch.is_patient or not is_large or clouds.num_slots < _MANY_SLOTS:
        with watch.share(0.5):
            smoothing.run(math.inf if watch.is_patient else _SMOOTHING)
    if not is_large:
        # A programme that is cut short has no feasible plan to show, so it leaves some time.
        # Its work cannot be foreseen: in many dimensions, the factors of its basis fill in.
        with watch.share(0.8, unasked=_PROGRAMME / 1e9):
            status = by_programme(20)
    if status != "converged":
        _improve(smoothing, may_round=watch.is_patient or not is_large)
    if watch.is_patient and status == "work limit" and not record.is_done:
        status = by_programme(20)
    return "converged" if record.is_done else status
