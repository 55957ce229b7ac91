"""The states of the default solver, and their stored form."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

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
    """The exchanges at one number of particles. The last must reach `to_beat` to be a success."""

    rounds: int = 0
    setbacks: int = 0
    to_beat: float = math.inf


@dataclass(frozen=True)
class State:
    """What every stage has.

    Attributes:
        legs: Those of this descent; in the polish, those since it last made headway.
        closest: The lowest optimality error of the polish so far.
    """

    current: Plan
    best: Plan
    pace: Pace
    steps: int = 0
    legs: int = 0
    closest: float = math.inf
    tally: Tally = field(default_factory=Tally)


class Descending(State):
    """Descending roughly, far enough to compare plans."""


class Exchanging(State):
    """At the best plan, about to seek better particles."""


class Polishing(State):
    """Descending to the tolerance."""


class Finished(State):
    """The polish on all particles has ended."""


_PHASES = {"descend": Descending, "exchange": Exchanging, "polish": Polishing, "done": Finished}


def to_record(state: State, layout_of: Callable[[int], Layout]) -> Record:
    """`state` as `declared.AUTO_STATE`."""
    pace, tally = state.pace, state.tally
    record: Record = {
        "phase": next(name for name, kind in _PHASES.items() if isinstance(state, kind)),
        "steps": state.steps,
        "legs": state.legs,
        "closest": state.closest,
        "to_beat": tally.to_beat,
        "rounds": tally.rounds,
        "setbacks": tally.setbacks,
        "penalty": pace.penalty,
        "length": pace.length,
        "infeasibility": pace.infeasibility,
        "rigid": pace.rigid,
        "strayed": pace.strayed,
    }
    for name, plan in (("current", state.current), ("best", state.best)):
        record[f"{name}_count"], record[f"{name}_cost"] = plan.count, plan.cost
        record[f"{name}_point"] = layout_of(plan.count).whole(plan.point)
        record[f"{name}_multipliers"] = plan.multipliers
    return record


def from_record(record: Record, layout_of: Callable[[int], Layout]) -> State:
    """The inverse of `to_record`."""

    def plan(name: str) -> Plan:
        count = record[f"{name}_count"]
        point = layout_of(count).share(record[f"{name}_point"])
        return Plan(count, point, record[f"{name}_multipliers"], record[f"{name}_cost"])

    pace = Pace(
        *(record[key] for key in ("penalty", "length", "infeasibility", "rigid", "strayed"))
    )
    tally = Tally(record["rounds"], record["setbacks"], record["to_beat"])
    counts = record["steps"], record["legs"], record["closest"]
    return _PHASES[record["phase"]](plan("current"), plan("best"), pace, *counts, tally)
