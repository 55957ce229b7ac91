"""What `solve` asks of a method, and what it gives it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from torch_mcot._support.shards import Shards
from torch_mcot.callbacks.report import Report
from torch_mcot.constraints.moments import MomentConstraint
from torch_mcot.constraints.weights import WeightFunction
from torch_mcot.problems import starts
from torch_mcot.problems.problem import Problem
from torch_mcot.problems.starts import Start
from torch_mcot.solvers.landscape import Landscape

Watch = Callable[[Report], bool]
"""Told of every step; it answers whether to stop."""

Snapshot = dict[str, Any]
"""Tensors for all ranks together, numbers, strings and None."""


@dataclass(frozen=True)
class Task:
    """A problem, and the checked settings of `solve`."""

    problem: Problem
    num_particles: int
    weight_function: WeightFunction | None
    start: Start
    seed: int
    steps: int | None
    tolerance: float
    search_rounds: int | None
    lr: float
    noise: float
    noise_decay: str
    dtype: torch.dtype
    device: torch.device
    shards: Shards

    def landscape(self, num_particles: int, weight_function: WeightFunction | None) -> Landscape:
        """The problem for plans of `num_particles`."""
        problem = self.problem
        conditions = problem.conditions(weight_function is not None, self.device)
        constraint = MomentConstraint(
            conditions, num_particles, problem.num_marginals, weight_function, self.shards
        )
        return Landscape(problem.cost, constraint, float(problem.scale.mean()))

    def first_point(self, constraint: MomentConstraint) -> Tensor:
        """A feasible start."""
        return starts.first_point(
            self.problem, constraint, self.start, self.seed, self.dtype, self.device
        )


@dataclass(frozen=True)
class Outcome:
    """The best feasible plan, with multipliers that are near enough to survey it."""

    landscape: Landscape
    point: Tensor
    multipliers: Tensor | None


class Method(Protocol):
    """A solver that moves in units, between which its whole state is a `Snapshot`."""

    copies: int
    """How many vectors of the plan's size it holds at once."""

    def __init__(self, task: Task, snapshot: Snapshot | None) -> None:
        """Start afresh, or from `snapshot`."""

    def advance(self, watch: Watch) -> bool:
        """Do one unit of work, and return whether any is left.

        A unit that `watch` cuts short may count towards the outcome, but not towards the snapshot.
        """

    def snapshot(self) -> Snapshot:
        """The state after the last whole unit."""

    def outcome(self) -> Outcome:
        """The plan to return."""
