"""Solving related problems one after another, each from where the last one ended."""

import contextlib
import json
from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_mcot._support.archives import PathLike
from torch_mcot._support.errors import InfeasibleError
from torch_mcot._support.streams import generator_for
from torch_mcot.callbacks import Callback
from torch_mcot.marginals.base import even_levels, indices_at
from torch_mcot.problems.base import BaseProblem
from torch_mcot.problems.starts import Start
from torch_mcot.solvers.result import Result
from torch_mcot.solvers.run import run, warn_unless_converged
from torch_mcot.solvers.settings import Settings
from torch_mcot.solvers.supervision.checkpoint import Checkpoint, CheckpointFile, Section
from torch_mcot.solvers.task import Geometry, Task

_LOOSENINGS = (0.1, 0.25)  # The second reaches places that the last plan left empty.
_STALE = 0.05  # How far, in unit norms, the target may drift before stuck particles are sought.
_PATIENCE, _FOREIGN = 19, 3.0  # For how many solves, and up to what drift, that may be put off.


@dataclass(frozen=True)
class WarmStart:
    """What a solve leaves to the next: its plan, and the `Geometry` there if it is known.

    Attributes:
        searched: The target at which stuck particles were last sought.
        waited: How many solves have put off seeking them since.
    """

    positions: Tensor
    weights: Tensor
    searched: Tensor
    multipliers: Tensor | None = None
    metric: Tensor | None = None
    waited: int = 0


class WarmStartedSolver:
    """Solves with the same settings and callbacks. One checkpoint file serves them all.

    Each solve starts from `warm`, and from cold if there is none or it fails.

    Args:
        own_bases: Whether the library chose the bases. An earlier release may have chosen others,
            and its checkpoint then gives the plans to start from.
        in_loop: Whether the targets are those of a training loop, many and noisy. Newton's method
            then follows them, and a search, which takes as long as a cold solve, may be put off.
    """

    def __init__(
        self,
        settings: Settings,
        callbacks: Iterable[Callback] = (),
        checkpoint: PathLike | None = None,
        warm: WarmStart | None = None,
        own_bases: bool = False,
        in_loop: bool = False,
    ) -> None:
        self.settings, self.warm, self._callbacks = settings, warm, list(callbacks)
        self._file = None if checkpoint is None else CheckpointFile(checkpoint, settings.shards)
        self._count, self._own_bases, self._in_loop = 0, own_bases, in_loop

    def with_new_basis(self, problem: BaseProblem, num_particles: int) -> Result:
        """Solve a problem whose constraints are not those of the last one."""
        result, section = None, self._section()
        if section and self._own_bases:
            plan = Checkpoint(section, Task(problem, num_particles, self.settings)).inherit()
            self.warm = (
                WarmStart(plan.positions, plan.weights, problem.target) if plan else self.warm
            )
        for looseness in _LOOSENINGS:
            if result is None and self.warm is not None:
                start = self._loosened(problem, self.warm, num_particles, looseness)
                task = Task(problem, num_particles, replace(self.settings, start=start))
                with contextlib.suppress(InfeasibleError):
                    result = self._run(task, problem.target)
        return self._conclude(result, problem, num_particles)

    def with_new_target(self, problem: BaseProblem, num_particles: int) -> Result:
        """Solve the last problem again, with another target or a small change of its cost."""
        warm, result = self.warm, None
        if warm is not None:
            weights = warm.weights if self.settings.adaptive else None
            settings = replace(
                self.settings, start=Start(positions=warm.positions, weights=weights)
            )
            searched, waited = problem.target, 0
            drift = ((searched - warm.searched.to(searched)) / problem.norms).abs().max()
            may_wait = self._in_loop and drift < _FOREIGN and warm.waited < _PATIENCE
            if drift < _STALE or may_wait:
                searched, settings = warm.searched, replace(settings, search_rounds=0)
                waited = warm.waited + int(drift >= _STALE)
            geometry = None
            size = warm.positions.numel() + self.settings.adaptive * len(warm.weights)
            if (
                warm.multipliers is not None
                and warm.metric is not None
                and len(warm.metric) == size
            ):
                geometry = Geometry(warm.multipliers, warm.metric)
            # Rounding may have put two points of a stored plan on a singularity of the cost.
            with contextlib.suppress(ValueError):
                task = Task(problem, num_particles, settings, geometry, may_track=self._in_loop)
                result = self._run(task, searched, waited)
        return self._conclude(
            result if result and result.converged else None, problem, num_particles
        )

    def _conclude(self, result: Result | None, problem: BaseProblem, num_particles: int) -> Result:
        """The warm `result`, or else a cold one."""
        if result is None:
            result = self._run(Task(problem, num_particles, self.settings), problem.target)
        self._count += 1
        warn_unless_converged(result)
        return result

    def stored_particles(self) -> int | None:
        """How many particles the next solve has in the checkpoint, if it is there."""
        section = self._section()
        stored = section.file.read(section.prefix).get("settings") if section else None
        with contextlib.suppress(KeyError, TypeError, ValueError):
            return int(json.loads(str(stored))["num_particles"])
        return None

    def _section(self) -> Section | None:
        return self._file.section(self._count, self._own_bases) if self._file else None

    def _run(self, task: Task, searched: Tensor, waited: int = 0) -> Result:
        result, geometry = run(task, self._callbacks, self._section())
        self.warm = WarmStart(result.positions, result.weights, searched, *geometry, waited)
        return result

    def _loosened(
        self, problem: BaseProblem, warm: WarmStart, count: int, looseness: float
    ) -> Start:
        """`count` equally weighted draws from a plan, each a little out of place.

        An optimal plan gathers on few configurations, which could not meet further constraints.
        """
        generator = generator_for(self.settings.seed, count)
        positions = warm.positions[indices_at(warm.weights, even_levels(count))].cpu().double()
        noise = torch.randn(positions.shape, generator=generator, dtype=torch.float64)
        return Start(positions=positions + looseness * problem.spacing(positions) * noise)
