"""What a method of `solve` is: a typed state, and a step from one to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from torch import Tensor

from torch_mcot._formats.format import Fields
from torch_mcot.callbacks.report import Report
from torch_mcot.solvers.landscape import Landscape
from torch_mcot.solvers.task import Task

State = TypeVar("State")

Watch = Callable[[Report], bool]
"""Told of every iterate; it answers whether to stop."""

Record = dict[str, Any]
"""A state as it is stored: tensors for all ranks together, numbers, strings and None."""


class Step(NamedTuple, Generic[State]):
    """The next `state`. Unless the step is `whole`, it counts for the outcome but is not saved."""

    state: State
    whole: bool = True


@dataclass(frozen=True)
class Outcome:
    """The best feasible plan, with multipliers that are near enough to survey it.

    Attributes:
        width: By which the landscape rounds the kinks of the cost.
    """

    landscape: Landscape
    point: Tensor
    multipliers: Tensor | None
    width: float = 0.0


class Method(Protocol[State]):
    """A solver whose states are immutable, and hold all that its next step depends on.

    Attributes:
        copies: How many vectors of the plan's size it holds at once.
        fields: Those of its records.
    """

    copies: int
    fields: Fields

    def __init__(self, task: Task) -> None: ...

    def init(self) -> State:
        """The first state."""

    def step(self, state: State, watch: Watch) -> Step[State]:
        """One unit of work, which `watch` may cut short."""

    def is_finished(self, state: State) -> bool:
        """Whether no work is left."""

    def outcome(self, state: State) -> Outcome:
        """The plan to return."""

    def to_record(self, state: State) -> Record:
        """What a checkpoint holds. Every rank must call this."""

    def from_record(self, record: Record) -> State:
        """The state to go on from."""
