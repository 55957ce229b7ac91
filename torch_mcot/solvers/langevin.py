"""The paper's algorithm as a method of `solve`: the steps of `ConstrainedLangevin`."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_mcot._formats import declared
from torch_mcot._support.errors import ProjectionError
from torch_mcot.optim.step import Control, ParameterGroup, Proposal, take_step
from torch_mcot.solvers.method import OnIterate, Outcome, Step, StoredState
from torch_mcot.solvers.task import Task

_TEST_EVERY = 50


@dataclass(frozen=True)
class LangevinState:
    """The `point` with its `cost` and `gradient`, the `move` to it, and the `best` one so far."""

    point: Tensor
    cost: float
    gradient: Tensor
    move: Tensor
    control: Control
    best: Tensor
    lowest: float
    finished: bool = False


class Langevin:
    """See `Method`. Given `steps`, it takes them all; otherwise it stops at the tolerance."""

    copies = 18
    fields = declared.LANGEVIN_STATE

    def __init__(self, task: Task) -> None:
        self._task = task
        self._objective = task.objective(task.num_particles, task.settings.weight_function)

    def _at(
        self, point: Tensor, move: Tensor, control: Control, best: Tensor, low: float
    ) -> LangevinState:
        mean, gradient, _ = self._objective.measure(point)
        cost = float(mean)
        if cost < low and math.isfinite(cost):
            best, low = point, cost
        return LangevinState(point, cost, gradient, move, control, best, low)

    def init(self) -> LangevinState:
        point = self._task.first_point(self._objective.constraint)
        return self._at(point, torch.zeros_like(point), Control(), point, math.inf)

    def step(self, state: LangevinState, on_iterate: OnIterate) -> Step[LangevinState]:
        settings, objective, count = self._task.settings, self._objective, state.control.steps
        if settings.steps is None and count and count % _TEST_EVERY == 0:
            best = self.outcome(state)
            if (
                objective.kkt_estimate(best.point, best.multipliers).stationarity
                <= settings.tolerance
            ):
                return Step(replace(state, finished=True))
        if not math.isfinite(state.cost):
            raise ValueError(
                f"The cost became {state.cost} after {count} steps. It must be finite."
            )
        group = ParameterGroup(len(state.point), settings.lr, settings.noise, settings.noise_decay)
        proposal = Proposal(state.point, state.gradient, state.move, [group], settings.seed)
        try:
            point, control = take_step(objective.constraint, proposal, state.control)
        except ProjectionError:
            return Step(replace(state, finished=True))
        state = self._at(point, point - state.point, control, state.best, state.lowest)
        assert control.residuals is not None
        report = objective.report(control.steps, state.cost, point, control.residuals)
        on_iterate(control.describe(report, group))
        return Step(state)

    def is_finished(self, state: LangevinState) -> bool:
        return state.finished

    def outcome(self, state: LangevinState) -> Outcome:
        return Outcome(
            self._objective, state.best, self._objective.kkt_estimate(state.best).multipliers
        )

    def to_record(self, state: LangevinState) -> StoredState:
        whole = self._objective.layout.whole
        points = {"point": whole(state.point), "best": whole(state.best), "move": whole(state.move)}
        return points | declared.CONTROL.of(state.control) | {"lowest": state.lowest}

    def from_record(self, record: StoredState) -> LangevinState:
        share, control = self._objective.layout.share, Control(**declared.CONTROL.checked(record))
        point, move, best = (share(record[name]) for name in ("point", "move", "best"))
        return self._at(point, move, control, best, record["lowest"])
