"""`solve`: from a problem to a result."""

import contextlib
import math
import warnings
from collections.abc import Iterable
from typing import Any

import torch

from torch_mcot._support import archives, checks
from torch_mcot._support.errors import ConvergenceWarning
from torch_mcot._support.shards import Shards
from torch_mcot._support.streams import as_seed, generator_for
from torch_mcot.callbacks import Callback, Monitor
from torch_mcot.constraints.weights import Weights, weight_function
from torch_mcot.marginals.base import quantile_table
from torch_mcot.optim.step import NOISE_DECAYS
from torch_mcot.problems import starts
from torch_mcot.problems.plan import require_fit
from torch_mcot.problems.problem import Problem
from torch_mcot.problems.starts import Start
from torch_mcot.solvers import interrupts
from torch_mcot.solvers.auto import Auto
from torch_mcot.solvers.checkpoint import Checkpoint, CheckpointFile, Section
from torch_mcot.solvers.langevin import Langevin
from torch_mcot.solvers.method import Method, Task
from torch_mcot.solvers.result import Interrupted, Result
from torch_mcot.solvers.search import search
from torch_mcot.solvers.supervisor import Supervisor

METHODS: dict[str, type[Method]] = {"auto": Auto, "langevin": Langevin}

_TOLERANCE = {torch.float64: 1e-4, torch.float32: 2e-3}
_FEASIBLE = {torch.float64: 1e-10, torch.float32: 1e-4}
_ADVICE = {
    "step limit": "Allow more steps.",
    "time limit": "Allow more time.",
    "callback": "A callback asked to stop.",
    "stalled": "Use more particles, a lower degree or a larger tolerance, and check that the cost "
    "is smooth and that the test functions keep the points from escaping.",
}


def solve(
    problem: Problem,
    num_particles: int | None = None,
    *,
    method: str = "auto",
    weights: Weights = "fixed",
    start: str | Start = "gauss-newton",
    seed: int | None = 0,
    tolerance: float | None = None,
    steps: int | None = None,
    time_limit: float | None = None,
    search_rounds: int | None = None,
    lr: float = 1e-4,
    noise: float = 0.0,
    noise_decay: str = "sqrt",
    callbacks: Iterable[Callback] = (),
    checkpoint: archives.PathLike | Section | None = None,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str | None = None,
    process_group: Any = None,
) -> Result:
    """Minimise the mean cost of `problem` over plans of `num_particles`.

    Args:
        num_particles: The default is 1000, or 10 for each constraint if that is more.
        method: "auto", or "langevin" for the paper's algorithm.
        weights: As for `ParticlePlan`, like `start`, `seed`, `dtype` and `device`.
        tolerance: On `Result.stationarity`; by default 1e-4, or 2e-3 in float32.
        steps: The most steps; by default 20,000. Given a number, "langevin" takes that many.
        time_limit: The most seconds of stepping in this call.
        search_rounds: For "auto": the most attempts to leave a local minimum, at each number of
            particles. The default is up to 8, and fewer for large plans. With 0, the gap is not
            estimated either, and is infinite.
        lr: For "langevin": as for `ConstrainedLangevin`, like `noise` and `noise_decay`.
        checkpoint: A file to save the state to as the solve goes, and to resume from if it exists.
        process_group: A `torch.distributed` group to divide the particles over. Every rank calls
            `solve` alike and gets the whole result; only the first runs callbacks and writes.

    Raises:
        InfeasibleError: The moments cannot be met.
        Interrupted: On Ctrl-C or SIGTERM. It is a `KeyboardInterrupt` that holds the best result.

    Warns:
        ConvergenceWarning: The result is feasible but has not converged.
    """
    checks.instance("problem", problem, Problem, "Build one with torch_mcot.Problem.")
    kind = METHODS[checks.one_of("method", method, METHODS)]
    if method != "langevin" and noise:
        raise ValueError('noise belongs to method="langevin". The default solver uses none.')
    if num_particles is None:
        num_particles = default_num_particles(problem)
    dtype = checks.floating_dtype("dtype", dtype)
    task = Task(
        problem=problem,
        num_particles=checks.whole_number("num_particles", num_particles),
        weight_function=weight_function(weights),
        start=starts.as_start(start),
        seed=as_seed(seed, Shards.of(process_group)),
        steps=None if steps is None else checks.whole_number("steps", steps, 0),
        tolerance=checks.positive(
            "tolerance", _TOLERANCE[dtype] if tolerance is None else tolerance
        ),
        search_rounds=search_rounds and checks.whole_number("search_rounds", search_rounds, 0),
        lr=checks.positive("lr", lr),
        noise=checks.non_negative("noise", noise),
        noise_decay=checks.one_of("noise_decay", noise_decay, NOISE_DECAYS),
        dtype=dtype,
        device=checks.device(problem.target.device if device is None else device),
        shards=Shards.of(process_group),
    )
    seconds = math.inf if time_limit is None else checks.non_negative("time_limit", time_limit)
    adaptive = task.weight_function is not None
    require_fit(problem, task.num_particles, adaptive, task.shards, task.device, kind.copies)
    settings = _describe(task, method, weights)
    if checkpoint is not None and not isinstance(checkpoint, Section):
        checkpoint = CheckpointFile(checkpoint, task.shards).section(0)
    section = Checkpoint(checkpoint, task, settings) if checkpoint else None
    settings = settings | {"tolerance": task.tolerance}
    monitor = Monitor(callbacks if task.shards.rank == 0 else (), settings, task.steps)
    with torch.no_grad(), interrupts.deferred() as signals, contextlib.ExitStack() as stack:
        task.shards.on_first(lambda: stack.enter_context(monitor) and None)
        supervisor = Supervisor(task, kind, section)
        supervisor.run(monitor, seconds, signals)
        result = _conclude(task, supervisor, settings)
        interrupted = task.shards.max(torch.tensor(len(signals), device=task.device))
    if interrupted:
        raise Interrupted(result)
    if not result.converged:
        warnings.warn(
            f"The solve did not converge ({result.status} after {result.steps} steps): "
            f"stationarity is {result.stationarity:.1e} against a tolerance of "
            f"{task.tolerance:.1e}, and the residual {result.residual:.1e}. The best feasible plan "
            "is returned. " + _ADVICE[result.status],
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


def default_num_particles(problem: Problem) -> int:
    """Enough that equal weights rarely limit the cost."""
    return max(1000, 10 * problem.num_constraints)


def _describe(task: Task, method: str, weights: Weights) -> dict[str, Any]:
    """What decides the path of a solve. The keys are always the same, as TensorBoard needs."""
    problem = task.problem
    return {
        "method": method,
        "num_particles": task.num_particles,
        "num_marginals": problem.num_marginals,
        "dim": problem.marginal.dim,
        "num_constraints": problem.num_constraints,
        "weights": weights if isinstance(weights, str) else "custom",
        "start": task.start.method if task.start.positions is None else "given",
        "stratified": task.start.stratified,
        "seed": task.seed,
        "lr": task.lr,
        "noise": task.noise,
        "noise_decay": task.noise_decay,
        "dtype": str(task.dtype).removeprefix("torch."),
    }


def _conclude(task: Task, supervisor: Supervisor, settings: dict[str, Any]) -> Result:
    """Judge the method's best plan on its own merits, and estimate its gap."""
    problem, outcome = task.problem, supervisor.method.outcome()
    landscape, constraint = outcome.landscape, outcome.landscape.constraint
    survey = landscape.survey(outcome.point, outcome.multipliers)
    positions, weights = constraint.gather(outcome.point)
    gap = math.inf
    if task.search_rounds != 0:
        generator = generator_for(task.seed, 0, 0)
        gap = search(problem, landscape, outcome.point, survey.multipliers, generator).gap
    residual = float(constraint.violation(survey.residual).max())
    ran_its_course = supervisor.stop is None or (
        supervisor.stop == "step limit" and isinstance(supervisor.method, Langevin)
    )
    converged = (
        ran_its_course
        and survey.stationarity <= task.tolerance
        and residual <= _FEASIBLE[task.dtype]
        and not landscape.has_escaped(positions, weights)
    )
    history, bound = supervisor.history, constraint.conditions.bound
    return Result(
        cost=survey.cost,
        converged=converged,
        status="converged" if converged else supervisor.stop or "stalled",
        residual=residual,
        stationarity=survey.stationarity,
        gap=gap,
        confinement_multiplier=float(survey.multipliers[-1]) / bound.limit if bound else 0.0,
        steps=len(history["step"]),
        seconds=supervisor.seconds,
        positions=positions,
        weights=weights,
        multipliers=survey.multipliers[: problem.num_constraints] / problem.norms.to(outcome.point),
        target=problem.target.to(outcome.point, copy=True),
        quantiles=quantile_table(problem.marginal),
        history=history,
        settings=settings,
        basis=problem.basis,
    )
