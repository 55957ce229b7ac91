"""The default solver: descend, exchange stuck particles, multiply the particles, and polish."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_mcot._formats import declared
from torch_mcot._support.errors import InfeasibleError
from torch_mcot._support.streams import generator_for
from torch_mcot.constraints.weights import Squared
from torch_mcot.problems import starts
from torch_mcot.solvers.auto import descent, schedule, states
from torch_mcot.solvers.auto.descent import Pace
from torch_mcot.solvers.auto.exchange import exchange
from torch_mcot.solvers.auto.lbfgs import MEMORY
from torch_mcot.solvers.auto.states import (
    Descending,
    Exchanging,
    Finished,
    Plan,
    Polishing,
    State,
    Tally,
)
from torch_mcot.solvers.landscape import Landscape, Survey
from torch_mcot.solvers.method import Outcome, Record, Step, Watch
from torch_mcot.solvers.search import search
from torch_mcot.solvers.task import Task

_ROUGH = 7  # Plans are compared at this many times the tolerance.
_NEAR = 1e-2  # Iterates closer than this to the constraints are projected and kept.
_WORTHWHILE = 0.1  # The least gain of an exchange, in units of the tolerance times `Survey.size`.
_MOST_SETBACKS = 2
_ROUGH_LEGS = 25
_FRUITLESS_LEGS = 40
_JITTER = 1e-2


class Auto:
    """See `Method`. Adaptive weights are squares here, whichever function the user named."""

    copies = 2 * MEMORY + 20
    fields = declared.AUTO_STATE

    def __init__(self, task: Task) -> None:
        self._task, self._settings = task, task.settings
        self._landscapes: dict[int, Landscape] = {}
        self._counts = schedule.particle_counts(task)

    def _landscape(self, count: int) -> Landscape:
        if count not in self._landscapes:
            squared = Squared() if self._settings.adaptive else None
            self._landscapes[count] = self._task.landscape(count, squared)
        return self._landscapes[count]

    def init(self) -> State:
        for count in self._counts:
            landscape = self._landscape(count)
            try:
                point = self._task.first_point(landscape.constraint)
            except InfeasibleError:
                if count == self._task.num_particles:
                    raise
            else:
                break
        if self._settings.start.positions is None or self._task.geometry:
            known = self._task.geometry.multipliers.to(point) if self._task.geometry else None
            plan = Plan(count, point, known, float(landscape.measure(point)[0]))
        else:  # A given plan may be nearly optimal, and then its multipliers shape the metric.
            survey = landscape.survey(point)
            plan = Plan(count, point, survey.multipliers, survey.cost)
        return Descending(plan, plan, Pace(rigid=True))

    def step(self, state: State, watch: Watch) -> Step[State]:
        if isinstance(state, Descending | Polishing):
            return Step(*self._descend(state, watch))
        return Step(self._exchange(state) if isinstance(state, Exchanging) else state)

    def is_finished(self, state: State) -> bool:
        return isinstance(state, Finished)

    def _descend(self, state: State, watch: Watch) -> tuple[State, bool]:
        """Survey the point, keep its projection if that is the best so far, and run one leg."""
        plan, polish = state.current, isinstance(state, Polishing)
        landscape, tolerance = self._landscape(plan.count), self._settings.tolerance
        tolerance = tolerance if polish else _ROUGH * tolerance
        survey = landscape.survey(plan.point, plan.multipliers, state.pace.rigid)
        error = max(survey.stationarity, survey.infeasibility)
        if not math.isfinite(error):
            return self._conclude(state), True
        if polish and plan.cost < math.inf and survey.stationarity <= tolerance:
            return self._conclude(replace(state, best=plan)), True
        if polish and error < 0.7 * state.closest:
            state = replace(state, closest=error, legs=0)
        over = state.legs >= (_FRUITLESS_LEGS if polish else _ROUGH_LEGS)
        arrived = error <= tolerance
        plan = replace(plan, multipliers=survey.multipliers)
        state = replace(state, current=plan, legs=state.legs + 1)
        if plan.cost == math.inf and (over or survey.infeasibility < _NEAR):
            state, feasible, stop = self._keep(state, survey, over or arrived, watch)
            if stop:
                return state, False
            if polish and arrived and feasible and not over:
                return replace(state, current=feasible), True
        if over or (arrived and not polish):
            return self._conclude(state), True
        pace, steps, point = state.pace.following(survey), state.steps, plan.point
        stop, unit = False, math.sqrt(survey.size)
        for iterate, strayed in descent.leg(landscape, point, survey, pace, tolerance):
            steps, found = steps + 1, iterate.evaluation
            point, pace = found.point, replace(pace, strayed=True) if strayed else pace
            more = {"feasible": False, "stationarity": iterate.slope / unit}
            if stop := watch(landscape.report(steps, found.cost, point, found.residual, **more)):
                break
        moved = Plan(plan.count, point, survey.multipliers)
        return replace(state, current=moved, pace=pace, steps=steps), not stop

    def _keep(
        self, state: State, survey: Survey, far: bool, watch: Watch
    ) -> tuple[State, Plan | None, bool]:
        """Project the current plan, as one step. Also: the projection, and whether to stop."""
        landscape = self._landscape(state.current.count)
        point = descent.settle(landscape, state.current.point, survey, far)
        if point is None:
            return state, None, False
        cost, _, residual = landscape.measure(point)
        if not cost.isfinite():
            return state, None, False
        plan = replace(state.current, point=point, cost=float(cost))
        # Particles are added for good, even where the first plan with more is a little worse.
        better = plan.cost < state.best.cost or plan.count > state.best.count
        state = replace(state, best=plan if better else state.best, steps=state.steps + 1)
        return state, plan, watch(landscape.report(state.steps, plan.cost, point, residual))

    def _conclude(self, state: State) -> State:
        """End a descent, and go back to the best plan."""
        count, best, tally = state.current.count, state.best, state.tally
        if isinstance(state, Polishing) and count == self._task.num_particles:
            return Finished(**vars(state))
        if isinstance(state, Polishing) or best.count < count:
            return self._multiply(state, count)
        tally = replace(tally, setbacks=tally.setbacks + (best.cost > tally.to_beat))
        return Exchanging(best, best, state.pace, state.steps, tally=tally)

    def _exchange(self, state: Exchanging) -> State:
        task, plan, tally = self._task, state.best, state.tally
        allowed = schedule.search_rounds(task, plan.count)
        if tally.rounds < allowed and tally.setbacks < _MOST_SETBACKS:
            landscape = self._landscape(plan.count)
            survey = landscape.survey(plan.point, plan.multipliers)
            generator = generator_for(self._settings.seed, plan.count, tally.rounds)
            findings = search(task.problem, landscape, plan.point, survey.multipliers, generator)
            if findings is None:
                return state
            change = exchange(landscape.constraint, findings, survey.gram, tally.setbacks)
            worthwhile = _WORTHWHILE * self._settings.tolerance * survey.size
            if change.gain > worthwhile:
                point = landscape.layout.join(change.positions, change.weights)
                trial = Plan(plan.count, point, survey.multipliers)
                tally = Tally(tally.rounds + 1, tally.setbacks, plan.cost - worthwhile / 2)
                return Descending(trial, plan, Pace(state.pace.penalty), state.steps, tally=tally)
        return self._multiply(state, plan.count)

    def _multiply(self, state: State, count: int) -> State:
        """Go on from `count` particles to the next number, or to the polish.

        A plan too large to search is not worth descending either: the polish comes first, on the
        few, whose exact copies are then as stationary as they are.
        """
        task, best = self._task, state.best
        following = min((each for each in self._counts if each > count), default=count)
        searched = following > count and schedule.search_rounds(task, following) > 0
        if not searched and not isinstance(state, Polishing) and best.count == count:
            return Polishing(best, best, Pace(state.pace.penalty, 40), state.steps)
        point, layout = self._copies(best, following), self._landscape(following).layout
        if searched:
            # Exact copies feel the same forces and would never part.
            generator = generator_for(self._settings.seed, following)
            shape = (following, *layout.shape[1:])
            noise = torch.randn(shape, generator=generator, dtype=self._settings.dtype)[layout.rows]
            positions = layout.positions(point)
            positions += _JITTER * starts.spacing(positions) * noise.to(point)
        copies = Plan(following, point, best.multipliers)
        stage = Descending if searched else Polishing
        return stage(copies, best, Pace(state.pace.penalty), state.steps)

    def _copies(self, plan: Plan, count: int) -> Tensor:
        copies = starts.subdivide(self._landscape(plan.count).layout.gather(plan.point), count)
        return self._landscape(count).layout.join(copies.positions, copies.weights)

    def outcome(self, state: State) -> Outcome:
        count = self._task.num_particles
        if not isinstance(state, Finished) and state.current.cost == math.inf:
            plan = state.current
            survey = self._landscape(plan.count).survey(plan.point, plan.multipliers)
            kept = self._keep(state, survey, True, lambda report: False)[0]
            state = kept if kept.best.cost < state.best.cost else state
        best, landscape = state.best, self._landscape(count)
        point = best.point
        if best.count < count:
            point = self._copies(best, count)
            point = starts.make_feasible(self._task.problem, landscape.constraint, point)
        return Outcome(landscape, point, best.multipliers)

    def to_record(self, state: State) -> Record:
        return states.to_record(state, lambda count: self._landscape(count).layout)

    def from_record(self, record: Record) -> State:
        state = states.from_record(record, lambda count: self._landscape(count).layout)
        if isinstance(state, Finished) and state.legs <= _FRUITLESS_LEGS:
            # The tolerance may be tighter now. If not, the polish ends at once, where it did.
            return replace(Polishing(**vars(state)), current=state.best)
        return state
