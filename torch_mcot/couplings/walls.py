"""Costs that are infinite on some tuples, or so large there that they drown the rest.

Such tuples count at a finite penalty. The penalised cost is nowhere above the true one, so its
lower bounds hold, and a plan that is optimal for it and pays no penalty is optimal.
"""

import math

import numpy as np

from torch_mcot._support.errors import InfeasibleError
from torch_mcot.couplings import method
from torch_mcot.couplings.options import Options
from torch_mcot.couplings.plans import Plan
from torch_mcot.couplings.pricing.base import Evaluator
from torch_mcot.couplings.pricing.structure import structure, tabulated
from torch_mcot.couplings.record import Record
from torch_mcot.couplings.stages import orders
from torch_mcot.couplings.warm import WarmStart
from torch_mcot.couplings.watch import Stopped, Watch

_FIRST_PENALTY = 1e2  # In typical costs.
_RISE, _MOST_RISES = 1e3, 2
_COARSE = 1e-8  # Of the plan's costs. A resolution above this was set by tuples that it avoids.


def within_walls(
    evaluate: Evaluator, options: Options, watch: Watch, warm: WarmStart | None
) -> tuple[Record, str, float]:
    """The record, the status and the true cost.

    Raises:
        InfeasibleError: The highest penalty for an infinite cost is still paid.
    """
    clouds, true = evaluate.clouds, Evaluator(evaluate.clouds, evaluate.device)
    probes = abs(true(options.cost, clouds.draw(256, np.random.default_rng(0))))
    probes = probes[(probes > 0) & (probes < math.inf)]
    evaluate.penalty = _FIRST_PENALTY * (np.quantile(probes, 0.9) if len(probes) else 1.0)
    plan, rises = orders.in_order(clouds, clouds.masses), 0
    while True:
        record, status = _solve(evaluate, plan, options, watch, warm)
        plan = record.plan
        values = true(options.cost, plan.tuples)
        cost, largest = float(plan.masses @ values), float(abs(values).max())
        is_paid = cost == math.inf or (evaluate.caps and cost - record.cost > 1e-10 * largest)
        if status == "converged" and is_paid and (rises < _MOST_RISES or cost < math.inf):
            evaluate.penalty, rises = _RISE * evaluate.penalty, rises + 1
        elif status == "converged" and is_paid:
            raise _forbidden(record, values)
        elif (
            not evaluate.caps
            and watch.pulse()
            and _is_drowned(record, status, largest, evaluate.highest)
        ):
            evaluate.penalty, evaluate.caps = _FIRST_PENALTY * largest, True
        else:
            return record, status, cost


def _is_drowned(record: Record, status: str, largest: float, highest: float) -> bool:
    """Whether costs up to `highest` have blurred a plan whose own are at most `largest`."""
    is_coarse = record.resolution(record.potentials) > _COARSE * largest
    return 0 < 1e6 * largest < highest and (is_coarse or status == "stalled")


def _solve(
    evaluate: Evaluator, plan: Plan, options: Options, watch: Watch, warm: WarmStart | None
) -> tuple[Record, str]:
    pricer, terms = structure(options.cost, evaluate)
    record = Record(pricer, plan, options.tolerance, watch)
    record.offer(orders.staggered(evaluate.clouds))
    random = np.random.default_rng(options.seed)
    try:
        if method.at_once(record, terms, random):
            return record, "converged"
        record = Record(tabulated(pricer, terms, watch), record.plan, options.tolerance, watch)
        return record, method.by_columns(record, random, warm)
    except Stopped:
        return record, "converged" if record.is_done else "time limit"


def _forbidden(record: Record, values: np.ndarray) -> InfeasibleError:
    mass = float(record.plan.masses[values == math.inf].sum())
    points = record.clouds.points[record.plan.tuples[values.argmax()]].tolist()
    return InfeasibleError(
        f"{'Every plan has' if record.is_certified else 'Every plan that was found has'} an "
        f"infinite cost: a mass of {mass:.3g} stays on tuples such as {points}. If the cost is "
        "singular where points coincide, give it an eps; if it overflows, rescale the points.",
        mass,
    )
