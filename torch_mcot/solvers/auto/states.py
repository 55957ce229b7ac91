"""The states of the default solver, and their stored form."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from torch import Tensor

from torch_mcot._formats.declared import EXCHANGE_COUNTS, PENALTY_SCHEDULE, PROGRESS
from torch_mcot.constraints.layout import Layout
from torch_mcot.solvers.auto.descent import PenaltySchedule
from torch_mcot.solvers.method import StoredState


@dataclass(frozen=True)
class PrimalDual:
    """A point of `count` particles, with multipliers that fit it and its cost if it is feasible."""

    count: int
    point: Tensor
    multipliers: Tensor | None = None
    cost: float = math.inf


@dataclass(frozen=True)
class ExchangeCounts:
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
class Progress:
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
class AutoState:
    """What every stage has."""

    current: PrimalDual
    best: PrimalDual
    schedule: PenaltySchedule
    steps: int = 0
    progress: Progress = field(default_factory=Progress)
    exchanges: ExchangeCounts = field(default_factory=ExchangeCounts)

    def becoming(self, stage: type["Stage"], **changes: Any) -> "Stage":
        """The same, in another `stage`."""
        return stage(
            **{each.name: getattr(self, each.name) for each in fields(AutoState)} | changes
        )


Stage = TypeVar("Stage", bound=AutoState)


class Descending(AutoState):
    """Descending roughly, far enough to compare plans."""


class Exchanging(AutoState):
    """At the best plan, about to seek better particles."""


class Polishing(AutoState):
    """Descending to the tolerance."""


@dataclass(frozen=True, kw_only=True)
class Finishing(AutoState):
    """Polishing by Newton's method, with a `damping (K,)` for each of this rank's particles."""

    damping: Tensor


class Finished(AutoState):
    """The polish on all particles has ended."""


_PHASES: dict[str, type[AutoState]] = {
    "descend": Descending,
    "exchange": Exchanging,
    "polish": Polishing,
    "newton": Finishing,
    "done": Finished,
}


def to_record(state: AutoState, layout_of: Callable[[int], Layout]) -> StoredState:
    """`state` as `declared.AUTO_STATE`."""
    phase = next(name for name, kind in _PHASES.items() if isinstance(state, kind))
    record: StoredState = {"phase": phase, "steps": state.steps, "damping": None, "migrated": False}
    record |= (
        PENALTY_SCHEDULE.of(state.schedule)
        | PROGRESS.of(state.progress)
        | EXCHANGE_COUNTS.of(state.exchanges)
    )
    for name, plan in (("current", state.current), ("best", state.best)):
        record[f"{name}_count"], record[f"{name}_cost"] = plan.count, plan.cost
        record[f"{name}_point"] = layout_of(plan.count).whole(plan.point)
        record[f"{name}_multipliers"] = plan.multipliers
    if isinstance(state, Finishing):
        count = state.current.count
        record["damping"] = layout_of(count).shards.gather(state.damping, count)
    return record


def from_record(record: StoredState, layout_of: Callable[[int], Layout]) -> AutoState:
    """The inverse of `to_record`."""

    def plan(name: str) -> PrimalDual:
        count = record[f"{name}_count"]
        point = layout_of(count).share(record[f"{name}_point"])
        return PrimalDual(count, point, record[f"{name}_multipliers"], record[f"{name}_cost"])

    schedule, exchanges = (
        PenaltySchedule(**PENALTY_SCHEDULE.checked(record)),
        ExchangeCounts(**EXCHANGE_COUNTS.checked(record)),
    )
    progress = Progress(**PROGRESS.checked(record))
    state = AutoState(plan("current"), plan("best"), schedule, record["steps"], progress, exchanges)
    stage = _PHASES[record["phase"]]
    if stage is Finishing:
        rows = layout_of(state.current.count).rows
        return state.becoming(Finishing, damping=record["damping"][rows])
    return state.becoming(stage)
