"""The paper's algorithm as a method of `solve`: the steps of `ConstrainedLangevin`."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_mcot._formats import declared
from torch_mcot._support.errors import ProjectionError
from torch_mcot.optim.step import Control, Group, Proposal, take_step
from torch_mcot.solvers.method import Outcome, Record, Step, Watch
from torch_mcot.solvers.task import Task

_TEST_EVERY = 50


@dataclass(frozen=True)
class Walk:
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
        self._landscape = task.landscape(task.num_particles, task.settings.weight_function)

    def _at(self, point: Tensor, move: Tensor, control: Control, best: Tensor, low: float) -> Walk:
        mean, gradient, _ = self._landscape.measure(point)
        cost = float(mean)
        if cost < low and math.isfinite(cost):
            best, low = point, cost
        return Walk(point, cost, gradient, move, control, best, low)

    def init(self) -> Walk:
        point = self._task.first_point(self._landscape.constraint)
        return self._at(point, torch.zeros_like(point), Control(), point, math.inf)

    def step(self, state: Walk, watch: Watch) -> Step[Walk]:
        settings, landscape, count = self._task.settings, self._landscape, state.control.steps
        if settings.steps is None and count and count % _TEST_EVERY == 0:
            best = self.outcome(state)
            if landscape.survey(best.point, best.multipliers).stationarity <= settings.tolerance:
                return Step(replace(state, finished=True))
        if not math.isfinite(state.cost):
            raise ValueError(
                f"The cost became {state.cost} after {count} steps. It must be finite."
            )
        group = Group(len(state.point), settings.lr, settings.noise, settings.noise_decay)
        proposal = Proposal(state.point, state.gradient, state.move, [group], settings.seed)
        try:
            point, control = take_step(landscape.constraint, proposal, state.control)
        except ProjectionError:
            return Step(replace(state, finished=True))
        state = self._at(point, point - state.point, control, state.best, state.lowest)
        assert control.residuals is not None
        report = landscape.report(control.steps, state.cost, point, control.residuals)
        watch(control.describe(report, group))
        return Step(state)

    def is_finished(self, state: Walk) -> bool:
        return state.finished

    def outcome(self, state: Walk) -> Outcome:
        return Outcome(self._landscape, state.best, self._landscape.survey(state.best).multipliers)

    def to_record(self, state: Walk) -> Record:
        whole = self._landscape.layout.whole
        points = {"point": whole(state.point), "best": whole(state.best), "move": whole(state.move)}
        return points | declared.CONTROL.of(state.control) | {"lowest": state.lowest}

    def from_record(self, record: Record) -> Walk:
        share, control = self._landscape.layout.share, Control(**declared.CONTROL.checked(record))
        point, move, best = (share(record[name]) for name in ("point", "move", "best"))
        return self._at(point, move, control, best, record["lowest"])
