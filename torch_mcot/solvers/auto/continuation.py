"""The default solver for a cost with kinks: it solves with them rounded, less and less.

The first width gets a whole solve. Each later one polishes the plan of the one before.
"""

from dataclasses import dataclass, replace

from torch_mcot._formats import declared
from torch_mcot.running.log import logger
from torch_mcot.solvers.auto.method import Auto
from torch_mcot.solvers.auto.states import AutoState
from torch_mcot.solvers.method import OnIterate, Outcome, Step, StoredState
from torch_mcot.solvers.task import Task

# Relative to the size of a kink's argument. A narrower rounding biases the cost less, and makes the
# problem stiffer.
_WIDTHS = (1e-2, 1e-3, 1e-4, 1e-5)
_WIDTH_PER_TOLERANCE = 10  # The last width is at least this many tolerances.
_EARLY_TOLERANCE = 1e-4  # Before the last width, a tighter one would be lost at the next.


@dataclass(frozen=True)
class Stage:
    """The `state` of the default solver at the width with this `index`."""

    index: int
    state: AutoState


class SmoothingContinuation:
    """A `Method` that runs `Auto` at each width, down to one that suits the tolerance."""

    num_vectors = Auto.num_vectors
    fields = declared.CONTINUATION_STATE

    def __init__(self, task: Task) -> None:
        finest = min(_WIDTHS[0], _WIDTH_PER_TOLERANCE * task.settings.tolerance)
        self._last = sum(width > 0.99 * finest for width in _WIDTHS) - 1
        self._solvers = []
        for index, width in enumerate(_WIDTHS):
            least = _EARLY_TOLERANCE if index < self._last else 0.0
            settings = replace(task.settings, tolerance=max(task.settings.tolerance, least))
            self._solvers.append(Auto(replace(task, settings=settings, width=width)))

    def init(self) -> Stage:
        return Stage(0, self._solvers[0].init())

    def step(self, stage: Stage, on_iterate: OnIterate) -> Step[Stage]:
        solver = self._solvers[stage.index]
        if solver.is_finished(stage.state):
            index = stage.index + 1
            logger.info("The kinks of the cost are now rounded by %g.", _WIDTHS[index])
            return Step(Stage(index, self._solvers[index].taking_over(stage.state)))
        state, whole = solver.step(stage.state, on_iterate)
        return Step(Stage(stage.index, state), whole)

    def is_finished(self, stage: Stage) -> bool:
        return stage.index >= self._last and self._solvers[stage.index].is_finished(stage.state)

    def outcome(self, stage: Stage) -> Outcome:
        return replace(self._solvers[stage.index].outcome(stage.state), width=_WIDTHS[stage.index])

    def to_record(self, stage: Stage) -> StoredState:
        return self._solvers[stage.index].to_record(stage.state) | {"level": stage.index}

    def from_record(self, record: StoredState) -> Stage:
        return Stage(record["level"], self._solvers[record["level"]].from_record(record))
