"""`solve`: from a problem to a result."""

from collections.abc import Iterable
from typing import Any

import torch

from torch_mcot._support import archives, checks
from torch_mcot.callbacks import Callback
from torch_mcot.constraints.weights import Weights
from torch_mcot.problems.base import BaseProblem, require_problem
from torch_mcot.problems.starts import Start
from torch_mcot.solvers.result import Result
from torch_mcot.solvers.run import run, warn_unless_converged
from torch_mcot.solvers.settings import Settings
from torch_mcot.solvers.supervision.checkpoint import CheckpointFile
from torch_mcot.solvers.task import Task


def solve(
    problem: BaseProblem,
    num_particles: int | None = None,
    *,
    method: str = Settings.method,
    weights: Weights = Settings.weights,
    start: str | Start = Start.method,
    seed: int | None = Settings.seed,
    tolerance: float | None = None,
    steps: int | None = None,
    time_limit: float | None = None,
    search_rounds: int | None = None,
    lr: float = Settings.lr,
    noise: float = Settings.noise,
    noise_decay: str = Settings.noise_decay,
    callbacks: Iterable[Callback] | Callback = (),
    checkpoint: archives.PathLike | None = None,
    dtype: torch.dtype = Settings.dtype,
    device: torch.device | str | None = None,
    process_group: Any = None,
) -> Result:
    """Minimise the mean cost of `problem` over plans of `num_particles`.

    Args:
        num_particles: The default is 1000, or 10 for each constraint on one law if that is more.
        method: "auto", or "langevin" for the paper's algorithm.
        weights: As for `ParticlePlan`, like `start`, `seed`, `dtype` and `device`.
        tolerance: On `Result.stationarity`; by default 1e-4, or 2e-3 in float32.
        steps: The most steps; by default 20,000. Given a number, "langevin" takes that many.
        time_limit: The most seconds for this call. The work in hand may take a second more.
        search_rounds: For "auto": the most attempts to leave a local minimum, at each number of
            particles. The default is up to 12, and fewer for large plans. With 0, the gap is not
            estimated either, and is infinite.
        lr: For "langevin": as for `ConstrainedLangevin`, like `noise` and `noise_decay`.
        checkpoint: A file to save the state to as the solve goes, and to resume from if it exists.
        process_group: A `torch.distributed` group to divide the particles over. Every rank calls
            `solve` alike and gets the whole result; only the first runs callbacks and writes.

    Raises:
        InfeasibleError: No start that meets the constraints was found.
        Interrupted: On Ctrl-C or SIGTERM. It is a `KeyboardInterrupt` that holds the best result.
        ProjectionError: The time limit passed before any feasible plan was found.

    Warns:
        ConvergenceWarning: The result is feasible but has not converged, the cost is flat all over
            its plan, or a few outliers set the moments.
    """
    require_problem(problem)
    settings = Settings.of(
        method=method,
        weights=weights,
        start=start,
        seed=seed,
        tolerance=tolerance,
        steps=steps,
        time_limit=time_limit,
        search_rounds=search_rounds,
        lr=lr,
        noise=noise,
        noise_decay=noise_decay,
        dtype=dtype,
        device=device,
        process_group=process_group,
    )
    task = Task(problem, count_particles(problem, num_particles), settings)
    section = None if checkpoint is None else CheckpointFile(checkpoint, settings.shards).section(0)
    problem.warn_of_outliers()
    result = run(task, callbacks, section)[0]
    warn_unless_converged(result)
    return result


def count_particles(problem: BaseProblem, given: int | None) -> int:
    """A user's `num_particles`; by default, enough that equal weights rarely limit the cost."""
    if given is None:
        return max(1000, 10 * problem.rows_to_meet)
    return checks.whole_number("num_particles", given)
