"""The default solver for a cost with kinks: it solves with them rounded, less and less."""

from dataclasses import dataclass, replace

from torch_mcot._formats import declared
from torch_mcot.solvers.auto.method import Auto
from torch_mcot.solvers.auto.states import AutoState
from torch_mcot.solvers.method import OnIterate, Outcome, Step, StoredState
from torch_mcot.solvers.task import Task

_WIDTHS = (1e-2, 1e-3, 1e-4, 1e-5)
_WIDTH_PER_TOLERANCE = 10
_ROUGH = 1e-4


@dataclass(frozen=True)
class Stage:
    """The `state` of the default solver at the width with this `level`."""

    level: int
    state: AutoState


class SmoothingContinuation:
    """See `Method`. The last width goes by the tolerance, and the others are solved roughly."""

    copies = Auto.copies
    fields = declared.CONTINUATION_STATE

    def __init__(self, task: Task) -> None:
        finest = min(_WIDTHS[0], _WIDTH_PER_TOLERANCE * task.settings.tolerance)
        self._last = sum(width > 0.99 * finest for width in _WIDTHS) - 1
        self._solvers = []
        for level, width in enumerate(_WIDTHS):
            rough = _ROUGH * (level < self._last)
            settings = replace(task.settings, tolerance=max(task.settings.tolerance, rough))
            self._solvers.append(Auto(replace(task, settings=settings, width=width)))

    def init(self) -> Stage:
        return Stage(0, self._solvers[0].init())

    def step(self, stage: Stage, on_iterate: OnIterate) -> Step[Stage]:
        level, solver = stage.level, self._solvers[stage.level]
        if solver.is_finished(stage.state):
            return Step(Stage(level + 1, self._solvers[level + 1].taking_over(stage.state)))
        state, whole = solver.step(stage.state, on_iterate)
        return Step(Stage(level, state), whole)

    def is_finished(self, stage: Stage) -> bool:
        return stage.level >= self._last and self._solvers[stage.level].is_finished(stage.state)

    def outcome(self, stage: Stage) -> Outcome:
        return replace(self._solvers[stage.level].outcome(stage.state), width=_WIDTHS[stage.level])

    def to_record(self, stage: Stage) -> StoredState:
        return self._solvers[stage.level].to_record(stage.state) | {"level": stage.level}

    def from_record(self, record: StoredState) -> Stage:
        return Stage(record["level"], self._solvers[record["level"]].from_record(record))
