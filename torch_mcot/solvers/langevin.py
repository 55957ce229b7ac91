"""The paper's algorithm as a method of `solve`: the steps of `ConstrainedLangevin`."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_mcot._formats import declared
from torch_mcot._support.errors import ProjectionError
from torch_mcot.optim.step import Control, ParameterGroup, Proposal, take_step
from torch_mcot.running.log import logger
from torch_mcot.solvers.method import OnIterate, Outcome, Step, StoredState
from torch_mcot.solvers.task import Task

_TEST_EVERY = 50  # Steps between tests of convergence. A test takes as long as several steps.


@dataclass(frozen=True)
class LangevinState:
    """The `point` with its `cost` and `gradient`, and the `move` that led to it.

    Attributes:
        best: The cheapest point so far, whose cost is `lowest`.
    """

    point: Tensor
    cost: float
    gradient: Tensor
    move: Tensor
    control: Control
    best: Tensor
    lowest: float
    finished: bool = False


class Langevin:
    """A `Method` that takes all the `steps` of its settings, or else stops at the tolerance."""

    num_vectors = 18
    fields = declared.LANGEVIN_STATE

    def __init__(self, task: Task) -> None:
        self._task = task
        self._objective = task.objective(task.num_particles, task.settings.weight_function)

    def _state_at(
        self, point: Tensor, move: Tensor, control: Control, best: Tensor, lowest: float
    ) -> LangevinState:
        mean, gradient, _ = self._objective.measure(point)
        cost = float(mean)
        if cost < lowest and math.isfinite(cost):
            best, lowest = point, cost
        return LangevinState(point, cost, gradient, move, control, best, lowest)

    def init(self) -> LangevinState:
        point = self._task.first_point(self._objective.constraint)
        return self._state_at(point, torch.zeros_like(point), Control(), point, math.inf)

    def step(self, state: LangevinState, on_iterate: OnIterate) -> Step[LangevinState]:
        settings = self._task.settings
        objective = self._objective
        count = state.control.steps
        if settings.steps is None and count and count % _TEST_EVERY == 0:
            best = self.outcome(state)
            kkt = objective.kkt_estimate(best.point, best.multipliers)
            if kkt.stationarity <= settings.tolerance:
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
            logger.info("Langevin step %d could not be projected, which ends the run.", count + 1)
            return Step(replace(state, finished=True))
        state = self._state_at(point, point - state.point, control, state.best, state.lowest)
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
        share = self._objective.layout.share
        control = Control(**declared.CONTROL.checked(record))
        point, move, best = (share(record[name]) for name in ("point", "move", "best"))
        return self._state_at(point, move, control, best, record["lowest"])
