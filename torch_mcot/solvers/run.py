"""From a task to a judged result."""

import contextlib
import math
import time
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torch_mcot._support.deadline import Deadline
from torch_mcot._support.errors import ConvergenceWarning, ProjectionError
from torch_mcot._support.streams import generator_for
from torch_mcot.callbacks import Callback, Monitor
from torch_mcot.constraints.confinement import CONFINEMENT
from torch_mcot.costs.slots import shares_of
from torch_mcot.problems.plan import require_fit
from torch_mcot.solvers.auto.method import Auto
from torch_mcot.solvers.auto.sharpening import Sharpening
from torch_mcot.solvers.landscape import Survey
from torch_mcot.solvers.langevin import Langevin
from torch_mcot.solvers.method import Method, Outcome
from torch_mcot.solvers.result import Interrupted, Result
from torch_mcot.solvers.search.candidates import search
from torch_mcot.solvers.search.gains import Disturbance, estimate_gap
from torch_mcot.solvers.supervision import interrupts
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
    limit = math.inf if settings.time_limit is None else settings.time_limit
    deadline, result = Deadline(time.monotonic() + limit), None
    try:
        with (
            torch.no_grad(),
            torch.autocast("cuda" if task.device.type == "cuda" else "cpu", enabled=False),
            np.errstate(all="ignore"),
            interrupts.deferred(deadline.signals),
            deadline.in_force(),
            contextlib.ExitStack() as stack,
        ):
            shards.on_first(lambda: stack.enter_context(monitor) and None)
            result, geometry = _solve(task, checkpoint, monitor, deadline)
    except ProjectionError as error:  # Every rank fails alike.
        if _was_signalled(task, deadline):
            raise Interrupted(result) from error
        raise
    except Exception as error:
        if deadline.signals:
            raise Interrupted(result) from error
        raise
    # Only now, with the usual handlers back in charge, can no further signal be put off.
    if _was_signalled(task, deadline):
        raise Interrupted(result)
    return result, geometry


def _solve(
    task: Task,
    checkpoint: Checkpoint | None,
    monitor: Monitor,
    deadline: Deadline,
    may_round: bool = True,
) -> tuple[Result, Geometry]:
    is_kinked = task.settings.method == "auto" and may_round and task.kinks
    method = Sharpening(task) if is_kinked else _METHODS[task.settings.method](task)
    supervisor = Supervisor(task, method, checkpoint)
    outcome = supervisor.run(monitor, deadline)
    survey, bias = outcome.landscape.survey(outcome.point, outcome.multipliers), 0.0

    def survey_of(other: Task) -> Survey:
        weight_function = outcome.landscape.layout.weight_function
        landscape = other.landscape(task.num_particles, weight_function)
        return landscape.survey(outcome.point, outcome.multipliers)

    plain = replace(task, may_trace=False)
    if outcome.width or task.stand_ins:
        # The verdict is on the user's own functions. They may have changed since they were traced,
        # or be NaN where a simplified trace is not.
        traced, survey = survey, survey_of(replace(plain, width=outcome.width))
        slack = _SAME * (abs(traced.cost) + traced.size)
        if task.may_trace and not (
            abs(survey.cost - traced.cost) <= slack
            and survey.infeasibility <= traced.infeasibility + _SAME
        ):
            return _solve(plain, None, monitor, deadline, may_round)
    if outcome.width:
        # On a kink only the rounded cost can be stationary, and its multipliers are the right ones.
        sharp = survey_of(plain)
        if not math.isfinite(sharp.cost):
            return _solve(task, None, monitor, deadline, may_round=False)
        bias, survey = abs(survey.cost - sharp.cost), replace(survey, cost=sharp.cost)
    result, geometry = _judge(task, outcome, survey, supervisor)
    return replace(result, gap=result.gap + bias), geometry


def _is_built_in(callback: Callback) -> bool:
    return type(callback).__module__.startswith("torch_mcot.")


def _described(task: Task) -> dict[str, Any]:
    return task.describe() | {"tolerance": task.settings.tolerance}


def _was_signalled(task: Task, deadline: Deadline) -> bool:
    return bool(task.settings.shards.max(torch.tensor(len(deadline.signals), device=task.device)))


def warn_unless_converged(result: Result) -> None:
    """Tell the caller's caller why a solve stopped short, if it did."""
    if not result.converged:
        warnings.warn(
            f"The solve did not converge ({result.status} after {result.steps} steps): "
            f"stationarity is {result.stationarity:.1e} against a tolerance of "
            f"{result.settings['tolerance']:.1e}, and the residual {result.residual:.1e}. The best "
            "feasible plan is returned. " + _ADVICE[result.status],
            ConvergenceWarning,
            stacklevel=3,
        )


def _judge(
    task: Task, outcome: Outcome, survey: Survey, supervisor: Supervisor
) -> tuple[Result, Geometry]:
    """Judge the method's best plan on its own merits, and estimate its gap."""
    problem, settings, landscape = task.problem, task.settings, outcome.landscape
    plan, gap = landscape.layout.gather(outcome.point), math.inf
    if settings.search_rounds != 0:
        generator, precision = generator_for(settings.seed, 0, 0), task.resolution * survey.size
        found = search(problem, landscape, outcome.point, survey, precision, generator)
        gap = estimate_gap(found, Disturbance(landscape.constraint, survey)) if found else gap
    residual = float(landscape.constraint.violation(survey.residual).max())
    residual = max(residual, problem.implied_error(plan))
    ran_its_course = supervisor.stop is None or (
        supervisor.stop == "step limit" and settings.method == "langevin"
    )
    converged = (
        ran_its_course
        and survey.stationarity <= settings.tolerance
        and residual <= _FEASIBLE[settings.dtype]
        and not landscape.has_escaped(plan)
    )
    history, derivatives = supervisor.history, landscape.stack.by_block(survey.multipliers)
    result = Result(
        cost=survey.cost,
        converged=converged,
        status="converged" if converged else supervisor.stop or "stalled",
        residual=residual,
        stationarity=survey.stationarity,
        gap=gap,
        confinement_multiplier=float(derivatives.get(CONFINEMENT, 0.0)),
        steps=len(history["step"]),
        seconds=supervisor.seconds,
        positions=plan.positions,
        weights=plan.weights,
        target=problem.target.to(outcome.point, copy=True),
        history=history,
        settings=_described(task),
        shares=shares_of(problem.cost, problem.num_marginals),
        **problem.result_fields(derivatives),
    )
    return result, Geometry(survey.multipliers, landscape.layout.whole(survey.metric))
