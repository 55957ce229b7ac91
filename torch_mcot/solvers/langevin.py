"""The paper's algorithm as a method of `solve`: the steps of `ConstrainedLangevin`."""

import math

import torch
from torch import Tensor

from torch_mcot._support.errors import ProjectionError
from torch_mcot._support.streams import generator_for
from torch_mcot.optim.step import Control, Proposal, noise_level, take_step
from torch_mcot.solvers.method import Outcome, Snapshot, Task, Watch

_TEST_EVERY = 50


class Langevin:
    """See `Method`. Given `steps`, it takes them all; otherwise it stops at the tolerance."""

    copies = 18

    def __init__(self, task: Task, snapshot: Snapshot | None) -> None:
        self._task = task
        self._landscape = task.landscape(task.num_particles, task.weight_function)
        constraint = self._landscape.constraint
        if snapshot is None:
            self._point = self._best = task.first_point(constraint)
            self._move, self._control = torch.zeros_like(self._point), Control()
            self._lowest = math.inf
        else:
            rest = dict(snapshot)
            self._point, self._best, self._move = (
                constraint.share(rest.pop(name)) for name in ("point", "best", "move")
            )
            self._lowest, self._control = rest.pop("lowest"), Control(**rest)
        self._measure()

    def _measure(self) -> None:
        cost, self._gradient, _ = self._landscape.measure(self._point)
        self._cost = float(cost)
        if self._cost < self._lowest and math.isfinite(self._cost):
            self._best, self._lowest = self._point, self._cost

    def advance(self, watch: Watch) -> bool:
        task, landscape, step = self._task, self._landscape, self._control.steps
        if task.steps is None and step and step % _TEST_EVERY == 0:
            best = self.outcome()
            if landscape.survey(best.point, best.multipliers).stationarity <= task.tolerance:
                return False
        if not math.isfinite(self._cost):
            raise ValueError(f"The cost became {self._cost} after {step} steps. It must be finite.")
        noise = noise_level(task.noise, task.noise_decay, step)

        def kick(attempt: int) -> Tensor:
            generator = generator_for(
                task.seed, step, attempt, task.shards.rank, device=task.device
            )
            draw = torch.empty_like(self._point).normal_(generator=generator)
            return draw * (noise * math.sqrt(task.lr))

        proposal = Proposal(
            self._point, self._gradient, kick if noise else None, task.lr, None, self._move
        )
        try:
            point, control = take_step(landscape.constraint, proposal, self._control)
        except ProjectionError:
            return False
        self._point, self._move, self._control = point, point - self._point, control
        self._measure()
        assert control.residuals is not None
        report = landscape.report(control.steps, self._cost, point, control.residuals)
        watch(control.describe(report, task.lr, noise))
        return True

    def outcome(self) -> Outcome:
        return Outcome(self._landscape, self._best, self._landscape.survey(self._best).multipliers)

    def snapshot(self) -> Snapshot:
        points = {"point": self._point, "best": self._best, "move": self._move}
        wholes = {name: self._landscape.constraint.whole(point) for name, point in points.items()}
        return wholes | vars(self._control) | {"lowest": self._lowest}
