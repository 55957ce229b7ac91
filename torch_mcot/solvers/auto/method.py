"""The default solver: descend, exchange stuck particles, multiply the particles, and polish."""

import math
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torch_mcot._formats import declared
from torch_mcot._support.errors import InfeasibleError
from torch_mcot._support.streams import generator_for
from torch_mcot.constraints.layout import Measure
from torch_mcot.constraints.weights import Squared
from torch_mcot.problems import starts
from torch_mcot.solvers.auto import descent, newton, policy, schedule, states, tracking
from torch_mcot.solvers.auto.descent import Pace
from torch_mcot.solvers.auto.lbfgs import MEMORY
from torch_mcot.solvers.auto.states import (
    Descending,
    Exchanging,
    Finished,
    Finishing,
    Headway,
    Plan,
    Polishing,
    State,
    Tally,
)
from torch_mcot.solvers.landscape import Landscape, Survey
from torch_mcot.solvers.method import Outcome, Record, Step, Watch
from torch_mcot.solvers.search.candidates import search
from torch_mcot.solvers.search.gains import Disturbance
from torch_mcot.solvers.task import Task

_ROUGH = 110  # Plans are compared at this many times the task's resolution.
_NEAR = 1e-2  # Iterates closer than this to the constraints are projected and kept.
_NEARLY_OPTIMAL = 0.3  # The stationarity below which a given start's multipliers mean something.
_LONG_LEG = 70  # After so many steps, a projection is cheap beside them.
_PROMISE = 100  # A descent has at most this many times its squared error left to gain.
_ROUGH_LEGS = 25
_FRUITLESS_LEGS = 40
_FRUITLESS_NEWTON_STEPS = 20
_NEWTON_STEPS = 10  # About how many a finish takes.
_FIRST_DAMPING = 1e-2
_JITTER = 1e-2
_POLISH = Polishing, Finishing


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
                task = tracking.tracked(self._task, landscape)
                point = task.first_point(landscape.constraint)
            except InfeasibleError:
                if count == self._task.num_particles:
                    raise
            else:
                break
        if self._settings.start.positions is None:
            plan = Plan(count, point, None, float(landscape.measure(point)[0]))
        else:  # A given plan may be nearly optimal, and then its multipliers shape the metric.
            known = task.geometry.multipliers.to(point) if task.geometry else None
            survey = landscape.survey(point, known, True)
            known = survey.multipliers if survey.stationarity < _NEARLY_OPTIMAL else None
            plan = Plan(count, point, known, survey.cost)
            if task is not self._task and self._settings.search_rounds == 0:
                return Polishing(plan, plan, Pace())
        return Descending(plan, plan, Pace(rigid=True))

    def taking_over(self, state: State) -> State:
        """The polish of the best plan in `state`, which was found for a slightly different cost."""
        cost = self._landscape(state.best.count).measure(state.best.point)[0]
        best = replace(state.best, cost=float(cost))
        return Polishing(best, best, Pace(state.pace.penalty), state.steps)

    def step(self, state: State, watch: Watch) -> Step[State]:
        if isinstance(state, Descending | Polishing):
            return Step(*self._descend(state, watch))
        if isinstance(state, Finishing):
            return Step(self._finish(state, watch))
        return Step(self._exchange(state) if isinstance(state, Exchanging) else state)

    def is_finished(self, state: State) -> bool:
        return isinstance(state, Finished)

    def _survey(self, plan: Plan, rigid: bool = False) -> Survey:
        return self._landscape(plan.count).survey(plan.point, plan.multipliers, rigid)

    def _goal(self, plan: Plan) -> float:
        """The tolerance of a polish. Before a multiplication, it leaves room for the jitter."""
        return self._settings.tolerance * (1 if plan.count == self._task.num_particles else 0.5)

    def _descend(self, state: State, watch: Watch) -> tuple[State, bool]:
        """Survey the point, keep its projection if that is the best so far, and run one leg."""
        plan, polish = state.current, isinstance(state, Polishing)
        landscape = self._landscape(plan.count)
        tolerance = self._goal(plan) if polish else _ROUGH * self._task.resolution
        survey = self._survey(plan, state.pace.rigid)
        error = max(survey.stationarity, survey.infeasibility)
        if not math.isfinite(error):
            return self._conclude(state), True
        if polish and plan.cost < math.inf and survey.stationarity <= tolerance:
            return self._conclude(replace(state, best=plan)), True
        headway = _after(state.headway, error, state.steps) if polish else state.headway
        over = headway.legs >= (_FRUITLESS_LEGS if polish else _ROUGH_LEGS)
        arrived = error <= tolerance
        switch = polish and _newton_pays(landscape, headway, state.steps, error, tolerance)
        plan = replace(plan, multipliers=survey.multipliers)
        state = replace(state, current=plan, headway=replace(headway, legs=headway.legs + 1))
        estimate = survey.cost - float(survey.multipliers @ survey.residual)
        hopeless = estimate - _PROMISE * error**2 * survey.size > state.tally.to_beat
        if hopeless and error < _NEAR:
            return self._conclude(state), True
        wanted = arrived or polish or state.pace.length >= _LONG_LEG
        if plan.cost == math.inf and (over or (wanted and survey.infeasibility < _NEAR)):
            state, feasible, stop = self._keep(state, survey, over or arrived, watch)
            if stop:
                return state, False
            if polish and arrived and feasible and not over:
                return replace(state, current=feasible), True
            if switch and feasible:
                damping = plan.point.new_full(landscape.layout.shape[:1], _FIRST_DAMPING)
                return state.becoming(Finishing, current=feasible, damping=damping), True
        if over or (arrived and not polish):
            return self._conclude(state), True
        pace, steps, point = state.pace.following(survey), state.steps, plan.point
        stop, unit = False, math.sqrt(survey.size)
        for iterate, strayed in descent.leg(landscape, point, survey, pace, tolerance):
            steps, found = steps + 1, iterate.evaluation
            point, pace = found.point, replace(pace, strayed=True) if strayed else pace
            more = {"feasible": False, "stationarity": iterate.slope / unit}
            if stop := watch(landscape.report(steps, found.cost, point, found.errors, **more)):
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
        errors = landscape.constraint.violation(residual)
        return state, plan, watch(landscape.report(state.steps, plan.cost, point, errors))

    def _finish(self, state: Finishing, watch: Watch) -> State:
        """One Newton step. If those make no headway, as at a kink, the polish goes on without."""
        plan, landscape = state.current, self._landscape(state.current.count)
        survey = self._survey(plan)
        if survey.stationarity <= self._goal(plan):
            return self._conclude(replace(state, best=plan))
        headway, move = _after(state.headway, survey.stationarity, state.steps), None
        if headway.legs < _FRUITLESS_NEWTON_STEPS and math.isfinite(survey.stationarity):
            move = newton.step(landscape, plan.point, survey, state.damping)
        if move is None:
            return state.becoming(Polishing, headway=replace(headway, may_use_newton=False, legs=0))
        plan = Plan(plan.count, move.point, survey.multipliers, move.cost)
        more = {"stationarity": survey.stationarity}
        watch(landscape.report(state.steps + 1, plan.cost, plan.point, move.errors, **more))
        best = plan if plan.cost < state.best.cost else state.best
        headway = replace(headway, legs=headway.legs + 1)
        return Finishing(plan, best, state.pace, state.steps + 1, headway, damping=move.damping)

    def _conclude(self, state: State) -> State:
        """End a descent, and go back to the best plan."""
        count, best, tally = state.current.count, state.best, state.tally
        polished = isinstance(state, _POLISH)
        if polished and count == self._task.num_particles:
            return state.becoming(Finished)
        if polished or best.count < count:
            return self._multiply(state, count)
        if best.cost > tally.to_beat:
            setbacks, misses = tally.setbacks + (not tally.bold), tally.misses + tally.bold
            tally = replace(tally, setbacks=setbacks, misses=misses)
        return Exchanging(best, best, state.pace, state.steps, tally=tally)

    def _exchange(self, state: Exchanging) -> State:
        task, plan, tally = self._task, state.best, state.tally
        landscape, adaptive = self._landscape(plan.count), self._settings.adaptive
        options = policy.open_to(tally, schedule.search_rounds(task, plan.count), adaptive)
        if not options:
            return self._multiply(state, plan.count)
        survey = self._survey(plan)
        least = task.resolution * survey.size
        generator = generator_for(self._settings.seed, plan.count, tally.rounds)
        findings = search(task.problem, landscape, plan.point, survey, least, generator)
        if findings is None:
            return state
        chosen = options.choose(findings, Disturbance(landscape.constraint, survey), least)
        if chosen is None:
            return self._multiply(state, plan.count)
        change, tally = chosen
        point = landscape.layout.join(change.positions, change.weights)
        trial, pace = Plan(plan.count, point, survey.multipliers), Pace(state.pace.penalty)
        tally = replace(tally, to_beat=plan.cost - least / 2)
        return Descending(trial, plan, pace, state.steps, tally=tally)

    def _multiply(self, state: State, count: int) -> State:
        """Go on from `count` particles to the next number, or to the polish."""
        best, pace = state.best, Pace(state.pace.penalty)
        following = min((each for each in self._counts if each > count), default=count)
        tally, polished = Tally(may_be_bold=state.tally.may_be_bold), isinstance(state, _POLISH)
        # A large plan takes few steps if it starts from copies of a polished one.
        early = schedule.is_large(self._task, following) and not polished and best.count == count
        if early or following == best.count:
            return Polishing(best, best, pace, state.steps, tally=tally)
        copies = Plan(following, self._copies(best, following, _JITTER), best.multipliers)
        stage = Descending if following > count else Polishing
        return stage(copies, best, pace, state.steps, tally=tally)

    def _copies(self, plan: Plan, count: int, jitter: float = 0.0) -> Tensor:
        """`plan` on `count` particles. Without `jitter`, copies would never part."""
        few = self._landscape(plan.count).layout.gather(plan.point)
        copies = starts.subdivide(few, count)
        if jitter:
            room = Measure(self._task.problem.spacing(few.positions), few.weights)
            spacing = starts.subdivide(room, count)
            generator, dtype = generator_for(self._settings.seed, count), self._settings.dtype
            noise = torch.randn(copies.positions.shape, generator=generator, dtype=dtype)
            copies.positions.addcmul_(spacing.positions, noise.to(plan.point), value=jitter)
        return self._landscape(count).layout.join(copies.positions, copies.weights)

    def outcome(self, state: State) -> Outcome:
        count = self._task.num_particles
        if not isinstance(state, Finished) and state.current.cost == math.inf:
            survey = self._survey(state.current)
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
        if record["migrated"]:
            warnings.warn(
                "The checkpoint comes from an earlier release, whose default solver took other "
                "steps. The solve goes on from the stored plan.",
                stacklevel=2,
            )
        if isinstance(state, Finished) and state.headway.legs <= _FRUITLESS_LEGS:
            # The tolerance may be tighter now. If not, the polish ends at once, where it did.
            return state.becoming(Polishing, current=state.best)
        return state


def _after(headway: Headway, error: float, step: int) -> Headway:
    """`headway`, once the polish has come to `error`."""
    if headway.first_error == math.inf:
        headway = replace(headway, first_error=error, first_step=step)
    return replace(headway, closest=error, legs=0) if error < 0.7 * headway.closest else headway


def _newton_pays(
    landscape: Landscape, headway: Headway, step: int, error: float, goal: float
) -> bool:
    """Whether L-BFGS, at its rate so far, would take longer to reach the `goal`."""
    if not headway.may_use_newton or error <= goal:
        return False
    gained = max(math.log(headway.first_error / error), 0.5)
    remaining = (step - headway.first_step) * math.log(error / goal) / gained
    return remaining > _NEWTON_STEPS * newton.price(landscape)
