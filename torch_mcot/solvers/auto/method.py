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
from torch_mcot.solvers.auto import descent, levels, newton, policy, states, tracking
from torch_mcot.solvers.auto.descent import PenaltySchedule
from torch_mcot.solvers.auto.lbfgs import MEMORY
from torch_mcot.solvers.auto.states import (
    AutoState,
    Descending,
    ExchangeCounts,
    Exchanging,
    Finished,
    Finishing,
    Polishing,
    PrimalDual,
    Progress,
)
from torch_mcot.solvers.method import OnIterate, Outcome, Step, StoredState
from torch_mcot.solvers.objective import KKTEstimate, PlanObjective
from torch_mcot.solvers.search.candidates import search
from torch_mcot.solvers.search.gains import RestorationPrice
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
        self._objectives: dict[int, PlanObjective] = {}
        self._counts = levels.particle_counts(task)

    def _objective(self, count: int) -> PlanObjective:
        if count not in self._objectives:
            squared = Squared() if self._settings.adaptive else None
            self._objectives[count] = self._task.objective(count, squared)
        return self._objectives[count]

    def init(self) -> AutoState:
        for count in self._counts:
            objective = self._objective(count)
            try:
                task = tracking.tracked(self._task, objective)
                point = task.first_point(objective.constraint)
            except InfeasibleError:
                if count == self._task.num_particles:
                    raise
            else:
                break
        if self._settings.start.positions is None:
            plan = PrimalDual(count, point, None, float(objective.measure(point)[0]))
        else:  # A given plan may be nearly optimal, and then its multipliers shape the metric.
            known = task.geometry.multipliers.to(point) if task.geometry else None
            kkt = objective.kkt_estimate(point, known, True)
            known = kkt.multipliers if kkt.stationarity < _NEARLY_OPTIMAL else None
            plan = PrimalDual(count, point, known, kkt.cost)
            if task is not self._task and self._settings.search_rounds == 0:
                return Polishing(plan, plan, PenaltySchedule())
        return Descending(plan, plan, PenaltySchedule(rigid=True))

    def taking_over(self, state: AutoState) -> AutoState:
        """The polish of the best plan in `state`, which was found for a slightly different cost."""
        cost = self._objective(state.best.count).measure(state.best.point)[0]
        best = replace(state.best, cost=float(cost))
        return Polishing(best, best, PenaltySchedule(state.schedule.penalty), state.steps)

    def step(self, state: AutoState, on_iterate: OnIterate) -> Step[AutoState]:
        if isinstance(state, Descending | Polishing):
            return Step(*self._descend(state, on_iterate))
        if isinstance(state, Finishing):
            return Step(self._finish(state, on_iterate))
        return Step(self._exchange(state) if isinstance(state, Exchanging) else state)

    def is_finished(self, state: AutoState) -> bool:
        return isinstance(state, Finished)

    def _kkt_estimate(self, plan: PrimalDual, rigid: bool = False) -> KKTEstimate:
        return self._objective(plan.count).kkt_estimate(plan.point, plan.multipliers, rigid)

    def _goal(self, plan: PrimalDual) -> float:
        """The tolerance of a polish. Before a multiplication, it leaves room for the jitter."""
        return self._settings.tolerance * (1 if plan.count == self._task.num_particles else 0.5)

    def _descend(self, state: AutoState, on_iterate: OnIterate) -> tuple[AutoState, bool]:
        """Judge the point, keep its projection if that is the best so far, and run one leg."""
        plan, polish = state.current, isinstance(state, Polishing)
        objective = self._objective(plan.count)
        tolerance = self._goal(plan) if polish else _ROUGH * self._task.resolution
        kkt = self._kkt_estimate(plan, state.schedule.rigid)
        error = max(kkt.stationarity, kkt.infeasibility)
        if not math.isfinite(error):
            return self._conclude(state), True
        if polish and plan.cost < math.inf and kkt.stationarity <= tolerance:
            return self._conclude(replace(state, best=plan)), True
        progress = _after(state.progress, error, state.steps) if polish else state.progress
        over = progress.legs >= (_FRUITLESS_LEGS if polish else _ROUGH_LEGS)
        arrived = error <= tolerance
        switch = polish and _newton_pays(objective, progress, state.steps, error, tolerance)
        plan = replace(plan, multipliers=kkt.multipliers)
        state = replace(state, current=plan, progress=replace(progress, legs=progress.legs + 1))
        estimate = kkt.cost - float(kkt.multipliers @ kkt.residual)
        hopeless = estimate - _PROMISE * error**2 * kkt.size > state.exchanges.to_beat
        if hopeless and error < _NEAR:
            return self._conclude(state), True
        wanted = arrived or polish or state.schedule.length >= _LONG_LEG
        if plan.cost == math.inf and (over or (wanted and kkt.infeasibility < _NEAR)):
            state, feasible, stop = self._keep(state, kkt, over or arrived, on_iterate)
            if stop:
                return state, False
            if polish and arrived and feasible and not over:
                return replace(state, current=feasible), True
            if switch and feasible:
                damping = plan.point.new_full(objective.layout.shape[:1], _FIRST_DAMPING)
                return state.becoming(Finishing, current=feasible, damping=damping), True
        if over or (arrived and not polish):
            return self._conclude(state), True
        schedule, steps, point = state.schedule.following(kkt), state.steps, plan.point
        stop, unit = False, math.sqrt(kkt.size)
        for iterate, strayed in descent.leg(objective, point, kkt, schedule, tolerance):
            steps, found = steps + 1, iterate.evaluation
            point, schedule = found.point, replace(schedule, strayed=True) if strayed else schedule
            more = {"feasible": False, "stationarity": iterate.slope / unit}
            if stop := on_iterate(objective.report(steps, found.cost, point, found.errors, **more)):
                break
        moved = PrimalDual(plan.count, point, kkt.multipliers)
        return replace(state, current=moved, schedule=schedule, steps=steps), not stop

    def _keep(
        self, state: AutoState, kkt: KKTEstimate, far: bool, on_iterate: OnIterate
    ) -> tuple[AutoState, PrimalDual | None, bool]:
        """Project the current plan, as one step. Also: the projection, and whether to stop."""
        objective = self._objective(state.current.count)
        point = descent.settle(objective, state.current.point, kkt, far)
        if point is None:
            return state, None, False
        cost, _, residual = objective.measure(point)
        if not cost.isfinite():
            return state, None, False
        plan = replace(state.current, point=point, cost=float(cost))
        # Particles are added for good, even where the first plan with more is a little worse.
        better = plan.cost < state.best.cost or plan.count > state.best.count
        state = replace(state, best=plan if better else state.best, steps=state.steps + 1)
        errors = objective.constraint.violation(residual)
        return state, plan, on_iterate(objective.report(state.steps, plan.cost, point, errors))

    def _finish(self, state: Finishing, on_iterate: OnIterate) -> AutoState:
        """One Newton step. If those make no progress, as at a kink, the polish goes on without."""
        plan, objective = state.current, self._objective(state.current.count)
        kkt = self._kkt_estimate(plan)
        if kkt.stationarity <= self._goal(plan):
            return self._conclude(replace(state, best=plan))
        progress, move = _after(state.progress, kkt.stationarity, state.steps), None
        if progress.legs < _FRUITLESS_NEWTON_STEPS and math.isfinite(kkt.stationarity):
            move = newton.step(objective, plan.point, kkt, state.damping)
        if move is None:
            return state.becoming(
                Polishing, progress=replace(progress, may_use_newton=False, legs=0)
            )
        plan = PrimalDual(plan.count, move.point, kkt.multipliers, move.cost)
        more = {"stationarity": kkt.stationarity}
        on_iterate(objective.report(state.steps + 1, plan.cost, plan.point, move.errors, **more))
        best = plan if plan.cost < state.best.cost else state.best
        progress = replace(progress, legs=progress.legs + 1)
        return Finishing(
            plan, best, state.schedule, state.steps + 1, progress, damping=move.damping
        )

    def _conclude(self, state: AutoState) -> AutoState:
        """End a descent, and go back to the best plan."""
        count, best, exchanges = state.current.count, state.best, state.exchanges
        polished = isinstance(state, _POLISH)
        if polished and count == self._task.num_particles:
            return state.becoming(Finished)
        if polished or best.count < count:
            return self._multiply(state, count)
        if best.cost > exchanges.to_beat:
            setbacks, misses = (
                exchanges.setbacks + (not exchanges.bold),
                exchanges.misses + exchanges.bold,
            )
            exchanges = replace(exchanges, setbacks=setbacks, misses=misses)
        return Exchanging(best, best, state.schedule, state.steps, exchanges=exchanges)

    def _exchange(self, state: Exchanging) -> AutoState:
        task, plan, exchanges = self._task, state.best, state.exchanges
        objective, adaptive = self._objective(plan.count), self._settings.adaptive
        options = policy.open_to(exchanges, levels.search_rounds(task, plan.count), adaptive)
        if not options:
            return self._multiply(state, plan.count)
        kkt = self._kkt_estimate(plan)
        least = task.resolution * kkt.size
        generator = generator_for(self._settings.seed, plan.count, exchanges.rounds)
        findings = search(task.problem, objective, plan.point, kkt, least, generator)
        if findings is None:
            return state
        chosen = options.choose(findings, RestorationPrice(objective.constraint, kkt), least)
        if chosen is None:
            return self._multiply(state, plan.count)
        change, exchanges = chosen
        point = objective.layout.join(change.positions, change.weights)
        trial, schedule = (
            PrimalDual(plan.count, point, kkt.multipliers),
            PenaltySchedule(state.schedule.penalty),
        )
        exchanges = replace(exchanges, to_beat=plan.cost - least / 2)
        return Descending(trial, plan, schedule, state.steps, exchanges=exchanges)

    def _multiply(self, state: AutoState, count: int) -> AutoState:
        """Go on from `count` particles to the next number, or to the polish."""
        best, schedule = state.best, PenaltySchedule(state.schedule.penalty)
        following = min((each for each in self._counts if each > count), default=count)
        exchanges, polished = (
            ExchangeCounts(may_be_bold=state.exchanges.may_be_bold),
            isinstance(state, _POLISH),
        )
        # A large plan takes few steps if it starts from copies of a polished one.
        early = levels.is_large(self._task, following) and not polished and best.count == count
        if early or following == best.count:
            return Polishing(best, best, schedule, state.steps, exchanges=exchanges)
        copies = PrimalDual(following, self._copies(best, following, _JITTER), best.multipliers)
        stage = Descending if following > count else Polishing
        return stage(copies, best, schedule, state.steps, exchanges=exchanges)

    def _copies(self, plan: PrimalDual, count: int, jitter: float = 0.0) -> Tensor:
        """`plan` on `count` particles. Without `jitter`, copies would never part."""
        few = self._objective(plan.count).layout.gather(plan.point)
        copies = starts.subdivide(few, count)
        if jitter:
            room = Measure(self._task.problem.spacing(few.positions), few.weights)
            spacing = starts.subdivide(room, count)
            generator, dtype = generator_for(self._settings.seed, count), self._settings.dtype
            noise = torch.randn(copies.positions.shape, generator=generator, dtype=dtype)
            copies.positions.addcmul_(spacing.positions, noise.to(plan.point), value=jitter)
        return self._objective(count).layout.join(copies.positions, copies.weights)

    def outcome(self, state: AutoState) -> Outcome:
        count = self._task.num_particles
        if not isinstance(state, Finished) and state.current.cost == math.inf:
            kkt = self._kkt_estimate(state.current)
            kept = self._keep(state, kkt, True, lambda report: False)[0]
            state = kept if kept.best.cost < state.best.cost else state
        best, objective = state.best, self._objective(count)
        point = best.point
        if best.count < count:
            point = self._copies(best, count)
            point = starts.make_feasible(self._task.problem, objective.constraint, point)
        return Outcome(objective, point, best.multipliers)

    def to_record(self, state: AutoState) -> StoredState:
        return states.to_record(state, lambda count: self._objective(count).layout)

    def from_record(self, record: StoredState) -> AutoState:
        state = states.from_record(record, lambda count: self._objective(count).layout)
        if record["migrated"]:
            warnings.warn(
                "The checkpoint comes from an earlier release, whose default solver took other "
                "steps. The solve goes on from the stored plan.",
                stacklevel=2,
            )
        if isinstance(state, Finished) and state.progress.legs <= _FRUITLESS_LEGS:
            # The tolerance may be tighter now. If not, the polish ends at once, where it did.
            return state.becoming(Polishing, current=state.best)
        return state


def _after(progress: Progress, error: float, step: int) -> Progress:
    """`progress`, once the polish has come to `error`."""
    if progress.first_error == math.inf:
        progress = replace(progress, first_error=error, first_step=step)
    return replace(progress, closest=error, legs=0) if error < 0.7 * progress.closest else progress


def _newton_pays(
    objective: PlanObjective, progress: Progress, step: int, error: float, goal: float
) -> bool:
    """Whether L-BFGS, at its rate so far, would take longer to reach the `goal`."""
    if not progress.may_use_newton or error <= goal:
        return False
    gained = max(math.log(progress.first_error / error), 0.5)
    remaining = (step - progress.first_step) * math.log(error / goal) / gained
    return remaining > _NEWTON_STEPS * newton.price(objective)
