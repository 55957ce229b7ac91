"""The states of the default solver, one class for each phase, and their stored form."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

from torch import Tensor

from torch_mcot.constraints.layout import Layout
from torch_mcot.solvers.auto.policy import ExchangeCounts
from torch_mcot.solvers.auto.subproblem import PenaltySchedule
from torch_mcot.solvers.method import StoredState

# An error counts as progress below this share of the lowest so far. Nearer to 1, a solve that
# creeps is given up later.
_PROGRESS = 0.7


@dataclass(frozen=True)
class PrimalDual:
    """A plan of `count` particles as a flat `point`, with multipliers that fit it, if known.

    Attributes:
        cost: Infinite unless the plan is feasible.
    """

    count: int
    point: Tensor
    multipliers: Tensor | None = None
    cost: float = math.inf

    @property
    def is_feasible(self) -> bool:
        """Whether the plan is known to meet the constraints."""
        return self.cost < math.inf


@dataclass(frozen=True)
class Progress:
    """How the optimality error has fallen.

    Attributes:
        iterations: The outer iterations or Newton steps since the last progress. Only a polish
            records progress, so a rough descent counts all its iterations.
        lowest_error: The error at the last progress.
        first_error: The error at step `first_step`, where the polish began.
        may_use_newton: False once Newton steps have failed.
    """

    iterations: int = 0
    lowest_error: float = math.inf
    first_error: float = math.inf
    first_step: int = 0
    may_use_newton: bool = True

    def reaching(self, error: float, step: int) -> "Progress":
        """The progress once a polish has come to `error` at `step`."""
        progress = self
        if self.first_error == math.inf:
            progress = replace(progress, first_error=error, first_step=step)
        if error < _PROGRESS * self.lowest_error:
            progress = replace(progress, lowest_error=error, iterations=0)
        return progress

    def counted(self) -> "Progress":
        """With one more iteration."""
        return replace(self, iterations=self.iterations + 1)


@dataclass(frozen=True)
class AutoState:
    """What every phase has: the `current` iterate, the `best` feasible plan, the `steps` so far."""

    current: PrimalDual
    best: PrimalDual
    schedule: PenaltySchedule
    steps: int = 0
    progress: Progress = field(default_factory=Progress)
    exchanges: ExchangeCounts = field(default_factory=ExchangeCounts)

    def in_phase(self, phase: type["Phase"], **changes: Any) -> "Phase":
        """The same state in another `phase`, with `changes` to its fields."""
        common = {each.name: getattr(self, each.name) for each in fields(AutoState)}
        return phase(**common | changes)


Phase = TypeVar("Phase", bound=AutoState)


class Tracking(AutoState):
    """At an earlier solve's plan, about to follow it to the new target. No plan is feasible yet."""


class Descending(AutoState):
    """Descending to a rough tolerance, far enough to compare plans."""


class Exchanging(AutoState):
    """At the best plan, about to seek better particles."""


class Polishing(AutoState):
    """Descending to the user's tolerance."""


@dataclass(frozen=True, kw_only=True)
class Finishing(AutoState):
    """Polishing by Newton's method, with a `damping (K,)` for each of this rank's particles."""

    damping: Tensor


class Finished(AutoState):
    """The polish on all particles has ended."""


_PHASES: dict[str, type[AutoState]] = {
    "track": Tracking,
    "descend": Descending,
    "exchange": Exchanging,
    "polish": Polishing,
    "newton": Finishing,
    "done": Finished,
}
_PARTS = {"schedule": PenaltySchedule, "progress": Progress, "exchanges": ExchangeCounts}
_STORED_NAMES = {  # The attributes of `_PARTS` that checkpoints hold under another name.
    "max_steps": "length",
    "hold_weights": "rigid",
    "diverged": "strayed",
    "iterations": "legs",
    "lowest_error": "closest",
    "gentle_failures": "setbacks",
    "next_bold": "misses",
    "was_bold": "bold",
}


def _stored_names(part: Any) -> dict[str, str]:
    return {each.name: _STORED_NAMES.get(each.name, each.name) for each in fields(part)}


def to_record(state: AutoState, layout_of: Callable[[int], Layout]) -> StoredState:
    """`state` as `declared.AUTO_STATE`. `layout_of` gives the layout for a number of particles."""
    phase = next(name for name, kind in _PHASES.items() if isinstance(state, kind))
    record: StoredState = {"phase": phase, "steps": state.steps, "damping": None, "migrated": False}
    for part in (state.schedule, state.progress, state.exchanges):
        record |= {stored: getattr(part, name) for name, stored in _stored_names(part).items()}
    for name, plan in (("current", state.current), ("best", state.best)):
        record[f"{name}_count"] = plan.count
        record[f"{name}_point"] = layout_of(plan.count).whole(plan.point)
        record[f"{name}_multipliers"] = plan.multipliers
        record[f"{name}_cost"] = plan.cost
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

    parts = {
        part: kind(**{name: record[stored] for name, stored in _stored_names(kind).items()})
        for part, kind in _PARTS.items()
    }
    state = AutoState(plan("current"), plan("best"), steps=record["steps"], **parts)
    phase = _PHASES[record["phase"]]
    if phase is Finishing:
        rows = layout_of(state.current.count).rows
        return state.in_phase(Finishing, damping=record["damping"][rows])
    return state.in_phase(phase)
