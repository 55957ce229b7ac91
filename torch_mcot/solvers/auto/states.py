"""The states of the default solver, and their stored form."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from torch import Tensor

from torch_mcot._formats.declared import HEADWAY, PACE, TALLY
from torch_mcot.constraints.layout import Layout
from torch_mcot.solvers.auto.descent import Pace
from torch_mcot.solvers.method import Record


@dataclass(frozen=True)
class Plan:
    """A point of `count` particles, with multipliers that fit it and its cost if it is feasible."""

    count: int
    point: Tensor
    multipliers: Tensor | None = None
    cost: float = math.inf


@dataclass(frozen=True)
class Tally:
    """The exchanges at one number of particles.

    Attributes:
        setbacks: The gentle ones that failed, and `misses` the kinds of bold ones that are spent.
        to_beat: What the last must reach to be a success, and `bold` its kind.
        may_be_bold: A run from a release without bold exchanges goes on without, so that it ends
            where it would have.
    """

    rounds: int = 0
    setbacks: int = 0
    misses: int = 0
    to_beat: float = math.inf
    bold: bool = False
    may_be_bold: bool = True


@dataclass(frozen=True)
class Headway:
    """How a descent has gone.

    Attributes:
        legs: All so far; in the polish, those since the error last fell well below `closest`.
        first_error: The optimality error at step `first_step`, where the polish began.
        may_use_newton: Whether Newton's method has not failed yet.
    """

    legs: int = 0
    closest: float = math.inf
    first_error: float = math.inf
    first_step: int = 0
    may_use_newton: bool = True


@dataclass(frozen=True)
class State:
    """What every stage has."""

    current: Plan
    best: Plan
    pace: Pace
    steps: int = 0
    headway: Headway = field(default_factory=Headway)
    tally: Tally = field(default_factory=Tally)

    def becoming(self, stage: type["Stage"], **changes: Any) -> "Stage":
        """The same, in another `stage`."""
        return stage(**{each.name: getattr(self, each.name) for each in fields(State)} | changes)


Stage = TypeVar("Stage", bound=State)


class Descending(State):
    """Descending roughly, far enough to compare plans."""


class Exchanging(State):
    """At the best plan, about to seek better particles."""


class Polishing(State):
    """Descending to the tolerance."""


@dataclass(frozen=True, kw_only=True)
class Finishing(State):
    """Polishing by Newton's method, with a `damping (K,)` for each of this rank's particles."""

    damping: Tensor


class Finished(State):
    """The polish on all particles has ended."""


_PHASES: dict[str, type[State]] = {
    "descend": Descending,
    "exchange": Exchanging,
    "polish": Polishing,
    "newton": Finishing,
    "done": Finished,
}


def to_record(state: State, layout_of: Callable[[int], Layout]) -> Record:
    """`state` as `declared.AUTO_STATE`."""
    phase = next(name for name, kind in _PHASES.items() if isinstance(state, kind))
    record: Record = {"phase": phase, "steps": state.steps, "damping": None, "migrated": False}
    record |= PACE.of(state.pace) | HEADWAY.of(state.headway) | TALLY.of(state.tally)
    for name, plan in (("current", state.current), ("best", state.best)):
        record[f"{name}_count"], record[f"{name}_cost"] = plan.count, plan.cost
        record[f"{name}_point"] = layout_of(plan.count).whole(plan.point)
        record[f"{name}_multipliers"] = plan.multipliers
    if isinstance(state, Finishing):
        count = state.current.count
        record["damping"] = layout_of(count).shards.gather(state.damping, count)
    return record


def from_record(record: Record, layout_of: Callable[[int], Layout]) -> State:
    """The inverse of `to_record`."""

    def plan(name: str) -> Plan:
        count = record[f"{name}_count"]
        point = layout_of(count).share(record[f"{name}_point"])
        return Plan(count, point, record[f"{name}_multipliers"], record[f"{name}_cost"])

    pace, tally = Pace(**PACE.checked(record)), Tally(**TALLY.checked(record))
    headway = Headway(**HEADWAY.checked(record))
    state = State(plan("current"), plan("best"), pace, record["steps"], headway, tally)
    stage = _PHASES[record["phase"]]
    if stage is Finishing:
        rows = layout_of(state.current.count).rows
        return state.becoming(Finishing, damping=record["damping"][rows])
    return state.becoming(stage)
