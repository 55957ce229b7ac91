"""From a task to a judged result."""

import contextlib
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torch_mcot._support.errors import (
    ProjectionError,
    warn_unconverged,
)
from torch_mcot._support.streams import generator_for
from torch_mcot.callbacks import Callback, Monitor
from torch_mcot.constraints.confinement import CONFINEMENT
from torch_mcot.problems.plan import require_fit
from torch_mcot.running.budget import Budget
from torch_mcot.solvers.auto.continuation import SmoothingContinuation
from torch_mcot.solvers.auto.method import Auto
from torch_mcot.solvers.langevin import Langevin
from torch_mcot.solvers.method import Method, Outcome
from torch_mcot.solvers.objective import KKTEstimate
from torch_mcot.solvers.result import Interrupted, Result
from torch_mcot.solvers.search.candidates import search
from torch_mcot.solvers.search.gains import RestorationPrice, estimate_gap
from torch_mcot.solvers.supervision.checkpoint import Checkpoint, Section
from torch_mcot.solvers.supervision.supervisor import Supervisor
from torch_mcot.solvers.task import Geometry, Task

_METHODS: dict[str, type[Method[Any]]] = {"auto": Auto, "langevin": Langevin}
_FEASIBLE = {torch.float64: 1e-10, torch.float32: 1e-4}
_SAME = 1e-8
_ADVICE = {
    "step limit": "Allow more steps.",
    "time limit": "Allow more time.",
    "callback": "A callback asked to stop.",
    "stalled": "Use more particles, a lower degree or a larger tolerance, and check that the cost "
    "is smooth and that the test functions keep the points from escaping. At a kink of the cost no "
    "plan is stationary, though its cost may be close: compare a few seeds.",
}


def run(
    task: Task, callbacks: Iterable[Callback] = (), section: Section | None = None
) -> tuple[Result, Geometry]:
    """The result, converged or not, and the geometry at its plan.

    Raises:
        InfeasibleError: The constraints cannot be met.
        Interrupted: On Ctrl-C or SIGTERM.
    """
    settings, shards = task.settings, task.settings.shards
    kind, callbacks = _METHODS[settings.method], list(callbacks)
    if settings.method == "langevin" and not shards.on_first(
        lambda: all(map(_is_built_in, callbacks))
    ):
        task = replace(task, may_trace=False)  # A callback may anneal what a trace would freeze.
    require_fit(
        task.problem, task.num_particles, settings.adaptive, shards, task.device, kind.copies
    )
    checkpoint = Checkpoint(section, task) if section else None
    monitor = Monitor(callbacks if shards.rank == 0 else (), _described(task), settings.steps)
    budget = Budget(settings.time_limit)
    result = None
    try:
        with (
            torch.no_grad(),
            torch.autocast("cuda" if task.device.type == "cuda" else "cpu", enabled=False),
            np.errstate(all="ignore"),
            budget.in_force(),
            contextlib.ExitStack() as stack,
        ):
            shards.on_first(lambda: stack.enter_context(monitor) and None)
            result, geometry = _solve(task, checkpoint, monitor, budget)
    except ProjectionError as error:  # Every rank fails alike.
        if budget.was_signalled(shards, task.device):
            raise Interrupted(result) from error
        raise
    except Exception as error:
        if budget.signals:
            raise Interrupted(result) from error
        raise
    # Only now, with the usual handlers back in charge, can no further signal be put off.
    if budget.was_signalled(shards, task.device):
        raise Interrupted(result)
    return result, geometry


def _solve(
    task: Task,
    checkpoint: Checkpoint | None,
    monitor: Monitor,
    budget: Budget,
    may_round: bool = True,
) -> tuple[Result, Geometry]:
    is_kinked = task.settings.method == "auto" and may_round and task.kinks
    method = SmoothingContinuation(task) if is_kinked else _METHODS[task.settings.method](task)
    supervisor = Supervisor(task, method, checkpoint)
    outcome = supervisor.run(monitor, budget)
    kkt, bias = outcome.objective.kkt_estimate(outcome.point, outcome.multipliers), 0.0

    def kkt_of(other: Task) -> KKTEstimate:
        weight_function = outcome.objective.layout.weight_function
        objective = other.objective(task.num_particles, weight_function)
        return objective.kkt_estimate(outcome.point, outcome.multipliers)

    plain = replace(task, may_trace=False)
    if outcome.width or task.traced_parts:
        # The verdict is on the user's own functions. They may have changed since they were traced,
        # or be NaN where a simplified trace is not.
        traced, kkt = kkt, kkt_of(replace(plain, width=outcome.width))
        slack = _SAME * (abs(traced.cost) + traced.size)
        if task.may_trace and not (
            abs(kkt.cost - traced.cost) <= slack
            and kkt.infeasibility <= traced.infeasibility + _SAME
        ):
            return _solve(plain, None, monitor, budget, may_round)
    if outcome.width:
        # On a kink only the rounded cost can be stationary, and its multipliers are the right ones.
        sharp = kkt_of(plain)
        if not math.isfinite(sharp.cost):
            return _solve(task, None, monitor, budget, may_round=False)
        bias, kkt = abs(kkt.cost - sharp.cost), replace(kkt, cost=sharp.cost)
    result, geometry = _judge(task, outcome, kkt, supervisor)
    return replace(result, gap=result.gap + bias), geometry


def _is_built_in(callback: Callback) -> bool:
    return type(callback).__module__.startswith("torch_mcot.")


def _described(task: Task) -> dict[str, Any]:
    return task.describe() | {"tolerance": task.settings.tolerance}


def warn_unless_converged(result: Result) -> None:
    """Tell the caller's caller why a solve stopped short, if it did."""
    if not result.converged:
        warn_unconverged(
            f"The solve did not converge ({result.status} after {result.steps} steps): "
            f"stationarity is {result.stationarity:.1e} against a tolerance of "
            f"{result.settings['tolerance']:.1e}, and the residual {result.residual:.1e}. The best "
            "feasible plan is returned. " + _ADVICE[result.status],
            stacklevel=3,
        )


def _judge(
    task: Task, outcome: Outcome, kkt: KKTEstimate, supervisor: Supervisor
) -> tuple[Result, Geometry]:
    """Judge the method's best plan on its own merits, and estimate its gap."""
    problem, settings, objective = task.problem, task.settings, outcome.objective
    plan, gap = objective.layout.gather(outcome.point), math.inf
    if settings.search_rounds != 0:
        generator, precision = generator_for(settings.seed, 0, 0), task.resolution * kkt.size
        found = search(problem, objective, outcome.point, kkt, precision, generator)
        gap = estimate_gap(found, RestorationPrice(objective.constraint, kkt)) if found else gap
    residual = float(objective.constraint.violation(kkt.residual).max())
    residual = max(residual, problem.implied_error(plan))
    ran_its_course = supervisor.stop is None or (
        supervisor.stop == "step limit" and settings.method == "langevin"
    )
    converged = (
        ran_its_course
        and kkt.stationarity <= settings.tolerance
        and residual <= _FEASIBLE[settings.dtype]
        and not objective.has_escaped(plan)
    )
    history, derivatives = supervisor.history, objective.stack.by_block(kkt.multipliers)
    result = Result(
        cost=kkt.cost,
        converged=converged,
        status="converged" if converged else supervisor.stop or "stalled",
        residual=residual,
        stationarity=kkt.stationarity,
        gap=gap,
        confinement_multiplier=float(derivatives.get(CONFINEMENT, 0.0)),
        steps=len(history["step"]),
        seconds=supervisor.seconds,
        positions=problem.with_known_points(plan.positions),
        weights=plan.weights,
        target=problem.target.to(outcome.point, copy=True),
        history=history,
        settings=_described(task),
        shares=problem.shares,
        **problem.result_fields(derivatives),
    )
    return result, Geometry(kkt.multipliers, objective.layout.whole(kkt.metric))
