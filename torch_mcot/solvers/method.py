"""What a method of `solve` is: a typed state, and a step from one to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from torch import Tensor

from torch_mcot._formats.format import Fields
from torch_mcot.callbacks.report import Report
from torch_mcot.solvers.objective import PlanObjective
from torch_mcot.solvers.task import Task

StateT = TypeVar("StateT")

OnIterate = Callable[[Report], bool]
"""Told of every iterate; it answers whether to stop."""

StoredState = dict[str, Any]
"""A state as it is stored: tensors for all ranks together, numbers, strings and None."""


class Step(NamedTuple, Generic[StateT]):
    """The next `state`, and whether the unit of work that led to it ran to its end.

    A state that is not `whole` counts for the outcome. But a checkpoint keeps the state before it,
    so that a resumed run takes the steps of an unbroken one.
    """

    state: StateT
    whole: bool = True


@dataclass(frozen=True)
class Outcome:
    """The best feasible plan, with multipliers that are near enough to estimate its curvature.

    Attributes:
        width: How widely the objective rounds the kinks of the cost; zero if it does not.
    """

    objective: PlanObjective
    point: Tensor
    multipliers: Tensor | None
    width: float = 0.0


class Method(Protocol[StateT]):
    """A solver whose states are immutable, and hold all that its next step depends on.

    Attributes:
        num_vectors: How many vectors of the plan's size it holds at once.
        fields: The names and types in its `StoredState`.
    """

    num_vectors: int
    fields: Fields

    def __init__(self, task: Task) -> None: ...

    def init(self) -> StateT:
        """The first state."""

    def step(self, state: StateT, on_iterate: OnIterate) -> Step[StateT]:
        """One unit of work, which `on_iterate` may cut short."""

    def is_finished(self, state: StateT) -> bool:
        """Whether no work is left."""

    def outcome(self, state: StateT) -> Outcome:
        """The plan to return."""

    def to_record(self, state: StateT) -> StoredState:
        """What a checkpoint holds. Every rank must call this."""

    def from_record(self, record: StoredState) -> StateT:
        """The state to go on from, given what `to_record` returned."""
