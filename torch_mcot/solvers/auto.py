"""The default solver: descend, exchange stuck particles, multiply the particles, and polish."""

import math
from dataclasses import asdict, dataclass, field, replace

import torch
from torch import Tensor

from torch_mcot._support.errors import InfeasibleError
from torch_mcot._support.streams import generator_for
from torch_mcot.constraints.weights import Squared
from torch_mcot.problems import starts
from torch_mcot.solvers import descent, schedule
from torch_mcot.solvers.descent import Pace
from torch_mcot.solvers.exchange import exchange
from torch_mcot.solvers.landscape import Landscape, Survey
from torch_mcot.solvers.lbfgs import MEMORY
from torch_mcot.solvers.method import Outcome, Snapshot, Task, Watch
from torch_mcot.solvers.search import search

_ROUGH = 7  # Plans are compared at this many times the tolerance.
_NEAR = 1e-2  # Iterates closer than this to the constraints are projected and kept.
_WORTHWHILE = 0.1  # The least gain of an exchange, in units of the tolerance times `Survey.size`.
_MOST_SETBACKS = 2
_ROUGH_LEGS = 25
_FRUITLESS_LEGS = 40
_JITTER = 1e-2


@dataclass(frozen=True)
class _Plan:
    """A point of `count` particles, with multipliers that fit it and its cost if it is feasible."""

    count: int
    point: Tensor
    multipliers: Tensor | None = None
    cost: float = math.inf


@dataclass(frozen=True)
class _State:
    """Everything that the next unit of work depends on.

    Attributes:
        phase: "descend" (roughly), "exchange", "polish" or "done".
        legs: Those of this descent; in the polish, those since it last made headway.
        closest: The lowest optimality error of the polish so far.
        to_beat: What the last exchange must reach to count as a success.
        rounds: The exchanges at this number of particles.
    """

    current: _Plan
    best: _Plan
    pace: Pace = field(default_factory=Pace)
    phase: str = "descend"
    steps: int = 0
    legs: int = 0
    closest: float = math.inf
    to_beat: float = math.inf
    rounds: int = 0
    setbacks: int = 0


class Auto:
    """See `Method`. Adaptive weights are squares here, whichever function the user named."""

    copies = 2 * MEMORY + 20

    def __init__(self, task: Task, snapshot: Snapshot | None) -> None:
        self._task = task
        self._landscapes: dict[int, Landscape] = {}
        self._counts = schedule.particle_counts(task)
        self._state = self._begin() if snapshot is None else self._restore(snapshot)
        self._unfinished: _State | None = None

    def _landscape(self, count: int) -> Landscape:
        if count not in self._landscapes:
            squared = Squared() if self._task.weight_function else None
            self._landscapes[count] = self._task.landscape(count, squared)
        return self._landscapes[count]

    def _begin(self) -> _State:
        for count in self._counts:
            landscape = self._landscape(count)
            try:
                point = self._task.first_point(landscape.constraint)
            except InfeasibleError:
                if count == self._task.num_particles:
                    raise
            else:
                break
        if self._task.start.positions is None:
            plan = _Plan(count, point, None, float(landscape.measure(point)[0]))
        else:  # A given plan may be nearly optimal, and then its multipliers shape the metric.
            survey = landscape.survey(point)
            plan = _Plan(count, point, survey.multipliers, survey.cost)
        return _State(plan, plan, Pace(rigid=True))

    def advance(self, watch: Watch) -> bool:
        state = self._state
        if state.phase == "exchange":
            self._state = self._exchange(state)
        elif state.phase != "done":
            state, whole = self._descend(state, watch)
            self._state, self._unfinished = (state, None) if whole else (self._state, state)
        return self._state.phase != "done"

    def _descend(self, state: _State, watch: Watch) -> tuple[_State, bool]:
        """Survey the point, keep its projection if that is the best so far, and run one leg."""
        plan, polish = state.current, state.phase == "polish"
        landscape, tolerance = self._landscape(plan.count), self._task.tolerance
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
        moved = _Plan(plan.count, point, survey.multipliers)
        return replace(state, current=moved, pace=pace, steps=steps), not stop

    def _keep(
        self, state: _State, survey: Survey, far: bool, watch: Watch
    ) -> tuple[_State, _Plan | None, bool]:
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

    def _conclude(self, state: _State) -> _State:
        """End a descent, and go back to the best plan."""
        count = state.current.count
        if state.phase == "polish" and count == self._task.num_particles:
            return replace(state, phase="done")
        if state.phase == "polish" or state.best.count < count:
            return self._multiply(state, count)
        setbacks = state.setbacks + (state.best.cost > state.to_beat)
        return replace(state, current=state.best, phase="exchange", setbacks=setbacks)

    def _exchange(self, state: _State) -> _State:
        task, plan = self._task, state.best
        fresh = replace(
            state, pace=Pace(state.pace.penalty), legs=0, rounds=state.rounds + 1, phase="descend"
        )
        allowed = schedule.search_rounds(task, plan.count)
        if state.rounds < allowed and state.setbacks < _MOST_SETBACKS:
            landscape = self._landscape(plan.count)
            survey = landscape.survey(plan.point, plan.multipliers)
            generator = generator_for(task.seed, plan.count, state.rounds)
            findings = search(task.problem, landscape, plan.point, survey.multipliers, generator)
            change = exchange(landscape.constraint, findings, survey.gram, state.setbacks)
            worthwhile = _WORTHWHILE * task.tolerance * survey.size
            if change.gain > worthwhile:
                point = landscape.constraint.join(change.positions, change.weights)
                trial = _Plan(plan.count, point, survey.multipliers)
                to_beat = plan.cost - worthwhile / 2
                return replace(fresh, current=trial, to_beat=to_beat)
        return self._multiply(state, plan.count)

    def _multiply(self, state: _State, count: int) -> _State:
        """Go on from `count` particles to the next number, or to the polish.

        A plan too large to search is not worth descending either: the polish comes first, on the
        few, whose exact copies are then as stationary as they are.
        """
        task, best = self._task, state.best
        following = min((each for each in self._counts if each > count), default=count)
        searched = following > count and schedule.search_rounds(task, following) > 0
        if not searched and state.phase != "polish" and best.count == count:
            return _State(best, best, Pace(state.pace.penalty, 40), "polish", state.steps)
        point, constraint = self._copies(best, following), self._landscape(following).constraint
        if searched:
            # Exact copies feel the same forces and would never part.
            generator = generator_for(task.seed, following)
            shape = (following, *constraint.shape[1:])
            noise = torch.randn(shape, generator=generator, dtype=task.dtype)[constraint.rows]
            positions = constraint.positions(point)
            positions += _JITTER * schedule.spacing(positions) * noise.to(point)
        copies = _Plan(following, point, best.multipliers)
        phase = "descend" if searched else "polish"
        return _State(copies, best, Pace(state.pace.penalty), phase, state.steps)

    def _copies(self, plan: _Plan, count: int) -> Tensor:
        gathered = self._landscape(plan.count).constraint.gather(plan.point)
        return self._landscape(count).constraint.join(*starts.subdivide(*gathered, count))

    def outcome(self) -> Outcome:
        state, count = self._unfinished or self._state, self._task.num_particles
        if state.phase != "done" and state.current.cost == math.inf:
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

    def snapshot(self) -> Snapshot:
        state = self._state
        snapshot = {k: v for k, v in vars(state).items() if isinstance(v, int | float | str)}
        snapshot |= asdict(state.pace)
        for name, plan in (("current", state.current), ("best", state.best)):
            whole = replace(plan, point=self._landscape(plan.count).constraint.whole(plan.point))
            snapshot |= {f"{name}_{key}": value for key, value in vars(whole).items()}
        return snapshot

    def _restore(self, snapshot: Snapshot) -> _State:
        rest, plans = dict(snapshot), []
        for name in ("current", "best"):
            plan = _Plan(*(rest.pop(f"{name}_{key}") for key in _Plan.__annotations__))
            plans.append(
                replace(plan, point=self._landscape(plan.count).constraint.share(plan.point))
            )
        pace = Pace(*(rest.pop(key) for key in Pace.__annotations__))
        state = _State(plans[0], plans[1], pace, **rest)
        if state.phase == "done" and state.legs <= _FRUITLESS_LEGS:
            # The tolerance may be tighter now. If not, the polish ends at once, where it did.
            return replace(state, current=state.best, phase="polish")
        return state
