"""The default solver: an augmented Lagrangian method, with a search for better local minima.

A plan is K weighted *particles*, each a configuration of M points. The solver lowers their mean
cost. The plan is *feasible* if the means of the test functions, and any other constraints, hold.
Its *optimality error* is the larger of its stationarity (the gradient along the constraints) and
its distance to them, both relative to the cost's whole gradient. A `KKTEstimate` measures them. It
also gives the Lagrange multipliers, the *metric* (a diagonal preconditioner), and `cost_scale`:
the squared norm of that gradient in the metric, which serves as the unit of cost.

The state holds the `current` iterate, which mostly is not feasible, and the `best` feasible plan:
the cheapest, unless a later one has converged or has more particles. Its `steps` count the iterates
that were reported: those of L-BFGS and of Newton's method, and projections. Whenever the solve
stops, `Auto.outcome` makes its result from these two.

The state's class is its phase, and `Auto.step` does one unit of that phase's work:

- `Tracking`, only in a warm start, which has an earlier solve's plan, multipliers and metric: all
  the Newton steps that follow that plan to new moments. It has no feasible plan yet. Then
  `Polishing` if they came near an optimum and `search_rounds` is 0, and otherwise `Descending`.
- `Descending`: an outer iteration, towards a rough tolerance. At its end, `Exchanging`.
- `Exchanging`: a search for cheaper configurations to swap into `best`. Then `Descending` from the
  changed plan; `best` stays unless that beats it. If no exchange is left to try, the level ends.
- `Polishing`: an outer iteration, towards the user's tolerance. It hands over to `Finishing` once
  Newton steps look quicker.
- `Finishing`: a Newton step from one feasible plan to another. If those fail, `Polishing` again.

An *outer iteration* renews the multipliers and the metric, may project the iterate onto the
constraints to get a candidate for `best`, and then minimises the augmented Lagrangian by L-BFGS for
a bounded number of steps: the *subproblem*.

A *level* is a number of particles. A solve begins `Descending` with few, or with all K if its start
is given. When a level ends, the next begins `Descending` from copies of `best`; if the next is too
large to search, `best` is polished first. When the last level ends, `best` is polished, and the
solve is `Finished`. A level that reached no feasible plan is left at once, and the last one is then
polished from fresh copies.
"""

import math
import warnings
from dataclasses import replace

from torch_mcot._formats import declared
from torch_mcot._support.errors import InfeasibleError, OutOfTime
from torch_mcot._support.streams import generator_for
from torch_mcot.constraints.weights import Squared
from torch_mcot.problems import starts
from torch_mcot.running.budget import BudgetSpent
from torch_mcot.running.log import logger
from torch_mcot.solvers.auto import lbfgs, levels, newton, states, subproblem, tracking
from torch_mcot.solvers.auto.policy import ExchangeChoices
from torch_mcot.solvers.auto.states import (
    AutoState,
    Descending,
    Exchanging,
    Finished,
    Finishing,
    Polishing,
    PrimalDual,
    Tracking,
)
from torch_mcot.solvers.auto.subproblem import PenaltySchedule
from torch_mcot.solvers.method import OnIterate, Outcome, Step, StoredState
from torch_mcot.solvers.objective import KKTEstimate, PlanObjective
from torch_mcot.solvers.search.candidates import search
from torch_mcot.solvers.search.gains import RestorationPrice
from torch_mcot.solvers.task import Task

# The tolerance of `Descending`, over `Task.resolution`: the least gain worth a search, as a share
# of the `cost_scale`. The cost errs by about the tolerance's square, which by default is a tenth of
# that gain. A tighter one compares plans more surely, in more steps.
_ROUGH_TOLERANCE = 110
# Below this error an iterate is near an optimal plan: it projects easily, its cost can be
# predicted, and it is a good start. A larger value acts on iterates sooner, and errs more often.
_NEAR = 1e-2
_TRUSTED_STATIONARITY = 0.3  # Above it, a given start's multipliers would spoil the metric.
_LONG_SUBPROBLEM = 70  # Steps. Beside so many, a projection after each takes little time.
# A descent is taken to gain at most this many times its squared error. Less drops failed exchanges
# sooner, and some good ones with them.
_REMAINING_GAIN = 100
# When to give up: more patience converges on harder problems, and wastes time at kinks.
_MOST_ROUGH_ITERATIONS = 25
_MOST_IDLE_ITERATIONS = 40  # Of a polish, in a row without progress.
_MOST_IDLE_NEWTON_STEPS = 20
_TYPICAL_NEWTON_STEPS = 10  # Of `Finishing`. A larger figure leaves more solves to L-BFGS.


class Auto:
    """The `Method` that this module describes.

    Where the particles' weights are optimised too, each is the square of a free parameter. They are
    held still in the first outer iterations, until the positions have relaxed.
    """

    num_vectors = 2 * lbfgs.MEMORY + 20  # Of the plan's size. They decide what fits in memory.
    fields = declared.AUTO_STATE  # Those of a checkpoint.

    def __init__(self, task: Task) -> None:
        self._task = task
        self._settings = task.settings
        self._levels = levels.particle_counts(task)
        self._objectives: dict[int, PlanObjective] = {}

    def _objective(self, count: int) -> PlanObjective:
        """The cost and constraints of plans of `count` particles."""
        if count not in self._objectives:
            squared = Squared() if self._settings.adaptive else None
            self._objectives[count] = self._task.objective(count, squared)
        return self._objectives[count]

    def _kkt_estimate(self, plan: PrimalDual, hold_weights: bool = False) -> KKTEstimate:
        return self._objective(plan.count).kkt_estimate(plan.point, plan.multipliers, hold_weights)

    def init(self) -> AutoState:
        """`Tracking` if that applies, or else `Descending` at the first level that has a start."""
        objective = self._objective(self._levels[0])
        if tracking.applies(self._task, objective):
            start = self._settings.start
            assert start.positions is not None
            point = objective.layout.join(start.positions.cpu().double(), start.weights)
            plan = PrimalDual(self._task.num_particles, point)
            return Tracking(plan, plan, PenaltySchedule())
        for count in self._levels[:-1]:
            try:
                return self._first_descent(self._task, count)
            except InfeasibleError:
                logger.info("No feasible start with %d particles; trying more.", count)
        return self._first_descent(self._task, self._task.num_particles)

    def step(self, state: AutoState, on_iterate: OnIterate) -> Step[AutoState]:
        """One unit of work. `on_iterate` is told of each iterate, and answers whether to stop.

        A unit that it cuts short is not `whole`: a checkpoint keeps the state before it instead.
        """
        if isinstance(state, Tracking):
            return self._track(state, on_iterate)
        if isinstance(state, Descending | Polishing):
            return self._outer_iteration(state, on_iterate)
        if isinstance(state, Finishing):
            return Step(self._newton_step(state, on_iterate))
        if isinstance(state, Exchanging):
            return Step(self._exchange(state))
        return Step(state)

    def is_finished(self, state: AutoState) -> bool:
        return isinstance(state, Finished)

    # Starts

    def _first_descent(self, task: Task, count: int) -> Descending:
        """The state at the start that `task` asks for, made feasible."""
        objective = self._objective(count)
        point = task.first_point(objective.constraint)
        if self._settings.start.positions is None:
            plan = PrimalDual(count, point, None, float(objective.measure(point)[0]))
        else:  # A given plan may be nearly optimal, and then its multipliers improve the metric.
            earlier = task.geometry.multipliers.to(point) if task.geometry else None  # If warm.
            kkt = objective.kkt_estimate(point, earlier, hold_weights=True)
            is_trusted = kkt.stationarity < _TRUSTED_STATIONARITY
            plan = PrimalDual(count, point, kkt.multipliers if is_trusted else None, kkt.cost)
        logger.info("Descending from a feasible plan of %d particles.", count)
        return Descending(plan, plan, PenaltySchedule(hold_weights=True))

    def _track(self, state: Tracking, on_iterate: OnIterate) -> Step[AutoState]:
        """Start from the Newton iterate of least error, or from the old plan if none comes near."""
        count = state.current.count
        objective = self._objective(count)
        nearest = None
        stopped = False
        for steps, new in enumerate(tracking.iterates(self._task, objective, state.current.point)):
            if new.error < (_NEAR if nearest is None else nearest.error):
                nearest = new
            if steps:  # The first iterate is the start.
                state = replace(state, steps=steps)
                report = objective.report(
                    steps,
                    new.cost,
                    new.point,
                    new.violations,
                    feasible=False,
                    stationarity=new.stationarity,
                )
                if stopped := on_iterate(report):
                    break
        outcome = "came no nearer than the old plan" if nearest is None else "came near an optimum"
        logger.info("%d Newton steps towards the new target %s.", state.steps, outcome)
        task = (
            self._task if nearest is None else tracking.starting_at(self._task, objective, nearest)
        )
        first: AutoState = self._first_descent(task, count)
        if nearest is not None and self._settings.search_rounds == 0:
            first = first.in_phase(Polishing, schedule=PenaltySchedule())
        return Step(replace(first, steps=state.steps), whole=not stopped)

    def taking_over(self, state: AutoState) -> AutoState:
        """A first state that polishes the best plan of another solver's `state`.

        That solver had a slightly different cost: the same, with its corners smoothed more widely.
        """
        cost = self._objective(state.best.count).measure(state.best.point)[0]
        best = replace(state.best, cost=float(cost))
        return Polishing(best, best, PenaltySchedule(state.schedule.penalty), state.steps)

    # Descending and polishing

    def _tolerance(self, state: AutoState) -> float:
        """The optimality error at which the phase of `state` ends."""
        if isinstance(state, Descending):
            return _ROUGH_TOLERANCE * self._task.resolution
        # Before the last level, half is kept in hand: the next level's copies get a little noise.
        is_last_level = state.current.count == self._task.num_particles
        return self._settings.tolerance * (1 if is_last_level else 0.5)

    def _outer_iteration(self, state: AutoState, on_iterate: OnIterate) -> Step[AutoState]:
        """Judge the iterate, project it if that is due, and then end the phase or go on."""
        is_polish = isinstance(state, Polishing)
        tolerance = self._tolerance(state)
        kkt = self._kkt_estimate(state.current, state.schedule.hold_weights)
        error = max(kkt.stationarity, kkt.infeasibility)
        if not math.isfinite(error):
            return Step(self._end_minimisation(state))
        if is_polish and state.current.is_feasible and kkt.stationarity <= tolerance:
            return Step(self._end_minimisation(replace(state, best=state.current)))

        # A polish counts its iterations anew whenever the error has fallen well.
        progress = state.progress.reaching(error, state.steps) if is_polish else state.progress
        limit = _MOST_IDLE_ITERATIONS if is_polish else _MOST_ROUGH_ITERATIONS
        gives_up = progress.iterations >= limit
        arrived = error <= tolerance
        current = replace(state.current, multipliers=kkt.multipliers)
        state = replace(state, current=current, progress=progress.counted())
        if _exchange_has_failed(kkt, error, state.exchanges.to_beat):
            return Step(self._end_minimisation(state))

        is_worth_it = arrived or is_polish or state.schedule.max_steps >= _LONG_SUBPROBLEM
        if not current.is_feasible and (gives_up or (is_worth_it and kkt.infeasibility < _NEAR)):
            wants_newton = is_polish and not arrived and self._newton_is_quicker(state, error)
            state, projected, stopped = self._project(state, kkt, gives_up or arrived, on_iterate)
            if stopped:
                return Step(state, whole=False)
            if projected and is_polish and arrived and not gives_up:
                return Step(replace(state, current=projected))  # The next iteration judges it.
            if projected and wants_newton:
                return Step(self._begin_finishing(state, projected))

        if gives_up or (arrived and not is_polish):
            return Step(self._end_minimisation(state))
        return self._solve_subproblem(state, kkt, on_iterate)

    def _project(
        self, state: AutoState, kkt: KKTEstimate, persist: bool, on_iterate: OnIterate
    ) -> tuple[AutoState, PrimalDual | None, bool]:
        """Project `current` onto the constraints, as a candidate for `best`. It counts as a step.

        With `persist`, a slower method follows if the quick one fails. `current` stays as it is.

        Returns:
            The state, the projected plan if there is one, and whether `on_iterate` asked to stop.
        """
        objective = self._objective(state.current.count)
        point = subproblem.project_plan(objective, state.current.point, kkt, persist)
        if point is None:
            return state, None, False
        cost, _, residual = objective.measure(point)
        if not cost.isfinite():
            return state, None, False
        plan = replace(state.current, point=point, cost=float(cost))
        # A new level's first plan replaces the last level's, even if it costs a little more.
        is_better = plan.cost < state.best.cost or plan.count > state.best.count
        state = replace(state, best=plan if is_better else state.best, steps=state.steps + 1)
        errors = objective.constraint.violation(residual)
        return state, plan, on_iterate(objective.report(state.steps, plan.cost, point, errors))

    def _solve_subproblem(
        self, state: AutoState, kkt: KKTEstimate, on_iterate: OnIterate
    ) -> Step[AutoState]:
        """Move `current` by L-BFGS, at the multipliers and metric of `kkt`."""
        objective = self._objective(state.current.count)
        schedule = state.schedule.following(kkt)
        point = state.current.point
        steps = state.steps
        diverged = stopped = False
        iterates = subproblem.minimise(objective, point, kkt, schedule, self._tolerance(state))
        for iterate, has_diverged in iterates:
            steps += 1
            diverged = has_diverged
            found = iterate.evaluation
            point = found.point
            stationarity = iterate.gradient_norm / math.sqrt(kkt.cost_scale)
            report = objective.report(
                steps, found.cost, point, found.errors, feasible=False, stationarity=stationarity
            )
            if stopped := on_iterate(report):
                break
        moved = PrimalDual(state.current.count, point, kkt.multipliers)
        schedule = replace(schedule, diverged=diverged)
        state = replace(state, current=moved, schedule=schedule, steps=steps)
        return Step(state, whole=not stopped)

    # Finishing

    def _newton_is_quicker(self, state: AutoState, error: float) -> bool:
        """Whether L-BFGS, at its linear rate so far, would take longer from `error` to the end."""
        progress = state.progress
        if not progress.may_use_newton:
            return False
        # In e-folds of the error. The floor keeps a slow beginning from predicting no end.
        gained = max(math.log(progress.first_error / error), 0.5)
        to_gain = math.log(error / self._tolerance(state))
        steps_left = (state.steps - progress.first_step) * to_gain / gained
        steps_per_newton_step = newton.relative_step_time(self._objective(state.current.count))
        return steps_left > _TYPICAL_NEWTON_STEPS * steps_per_newton_step

    def _begin_finishing(self, state: AutoState, plan: PrimalDual) -> Finishing:
        logger.info("Newton steps take over from L-BFGS after step %d.", state.steps)
        own_count = self._objective(plan.count).layout.shape[0]  # On this process.
        damping = plan.point.new_full((own_count,), newton.FIRST_DAMPING)
        return state.in_phase(Finishing, current=plan, damping=damping)

    def _newton_step(self, state: Finishing, on_iterate: OnIterate) -> AutoState:
        """One Newton step. If those make no progress, L-BFGS takes over for good."""
        plan = state.current
        objective = self._objective(plan.count)
        kkt = self._kkt_estimate(plan)
        if kkt.stationarity <= self._tolerance(state):
            return self._end_minimisation(replace(state, best=plan))
        progress = state.progress.reaching(kkt.stationarity, state.steps)
        move = None
        if progress.iterations < _MOST_IDLE_NEWTON_STEPS and math.isfinite(kkt.stationarity):
            move = newton.step(objective, plan.point, kkt, state.damping)
        if move is None:
            logger.info("Newton steps make no progress after step %d; L-BFGS goes on.", state.steps)
            progress = replace(progress, may_use_newton=False, iterations=0)
            return state.in_phase(Polishing, progress=progress)
        plan = PrimalDual(plan.count, move.point, kkt.multipliers, move.cost)
        steps = state.steps + 1
        # The stationarity is that before the step; the next is not known.
        report = objective.report(
            steps, plan.cost, plan.point, move.errors, stationarity=kkt.stationarity
        )
        # The unit of work ends here anyway, and the caller remembers any request to stop.
        on_iterate(report)
        best = plan if plan.cost < state.best.cost else state.best
        return Finishing(
            plan, best, state.schedule, steps, progress.counted(), damping=move.damping
        )

    # Between minimisations

    def _end_minimisation(self, state: AutoState) -> AutoState:
        """What follows `Descending`, `Polishing` or `Finishing`. It goes on from `best`."""
        count = state.current.count
        best = state.best
        was_polish = isinstance(state, Polishing | Finishing)
        if was_polish and count == self._task.num_particles:
            return state.in_phase(Finished)
        if was_polish or best.count < count:  # In the second case no projection succeeded.
            return self._leave_level(state, count)
        exchanges = state.exchanges
        if best.cost > exchanges.to_beat:
            exchanges = exchanges.after_failure()
        return Exchanging(best, best, state.schedule, state.steps, exchanges=exchanges)

    def _exchange(self, state: Exchanging) -> AutoState:
        """Swap particles of `best` for cheaper configurations, and descend from there.

        The swaps break the constraints, so only that descent can tell whether they have paid.
        """
        best = state.best
        most_rounds = levels.search_rounds(self._task, best.count)
        choices = ExchangeChoices(state.exchanges, most_rounds, self._settings.adaptive)
        if choices.are_spent:
            return self._leave_level(state, best.count)
        objective = self._objective(best.count)
        kkt = self._kkt_estimate(best)
        least_gain = self._task.resolution * kkt.cost_scale
        generator = generator_for(self._settings.seed, best.count, state.exchanges.rounds)
        findings = search(self._task.problem, objective, best.point, kkt, least_gain, generator)
        if findings is None:  # The time is up, or a signal has come.
            return state
        # A swap's gain is set against an estimate of what restoring the constraints will cost.
        chosen = choices.choose(findings, RestorationPrice(objective.constraint, kkt), least_gain)
        if chosen is None:
            return self._leave_level(state, best.count)
        changed, exchanges = chosen
        logger.info("Exchange %d promises to gain %.2g.", exchanges.rounds, changed.gain)
        point = objective.layout.join(changed.positions, changed.weights)
        trial = PrimalDual(best.count, point, kkt.multipliers)
        schedule = PenaltySchedule(state.schedule.penalty)
        # The descent is rough, so half of the least gain counts as a success.
        exchanges = replace(exchanges, to_beat=best.cost - least_gain / 2)
        return Descending(trial, best, schedule, state.steps, exchanges=exchanges)

    def _leave_level(self, state: AutoState, count: int) -> AutoState:
        """Go on from the level of `count` particles: to its polish, or to the next level."""
        best = state.best
        next_count = min((each for each in self._levels if each > count), default=count)
        # A large plan takes few steps if it starts from copies of a polished one.
        polish_first = isinstance(state, Exchanging) and levels.is_large(self._task, next_count)
        start = best
        if next_count > best.count and not polish_first:
            few = self._objective(best.count).layout.gather(best.point)
            many = levels.jittered_copies(self._task, few, next_count)
            point = self._objective(next_count).layout.join(many.positions, many.weights)
            start = PrimalDual(next_count, point, best.multipliers)
        phase = Descending if start.count > count else Polishing
        logger.info("%s with %d particles after step %d.", phase.__name__, start.count, state.steps)
        schedule = PenaltySchedule(state.schedule.penalty)
        return phase(start, best, schedule, state.steps, exchanges=state.exchanges.restarted())

    # Results and checkpoints

    def outcome(self, state: AutoState) -> Outcome:
        """The best feasible plan, on all K particles, in whichever phase the solve was stopped."""
        count = self._task.num_particles
        if isinstance(state, Tracking):
            state = self._without_tracking()
        best = state.best
        if not isinstance(state, Finished) and not state.current.is_feasible:
            # The last iterate may be better, once it is projected.
            kkt = self._kkt_estimate(state.current)
            candidate = self._project(state, kkt, True, lambda report: False)[0].best
            best = candidate if candidate.cost < best.cost else best
        objective = self._objective(count)
        point = best.point
        if best.count < count:
            many = starts.subdivide(self._objective(best.count).layout.gather(point), count)
            point = objective.layout.join(many.positions, many.weights)
            point = starts.make_feasible(self._task.problem, objective.constraint, point)
        return Outcome(objective, point, best.multipliers)

    def _without_tracking(self) -> Descending:
        """The old plan made feasible, for a solve that stops while `Tracking` has no such plan."""
        try:
            return self._first_descent(self._task, self._task.num_particles)
        except BudgetSpent:
            raise OutOfTime("The time was up before a warm start met the constraints.") from None

    def to_record(self, state: AutoState) -> StoredState:
        if isinstance(state, Tracking):  # Readers of a record rely on `best` being feasible.
            state = replace(state, best=self._without_tracking().best)
        return states.to_record(state, lambda count: self._objective(count).layout)

    def from_record(self, record: StoredState) -> AutoState:
        state = states.from_record(record, lambda count: self._objective(count).layout)
        if record["migrated"]:
            warnings.warn(
                "The checkpoint comes from an earlier release, whose default solver took other "
                "steps. The solve goes on from the stored plan.",
                stacklevel=2,
            )
        if isinstance(state, Finished) and state.progress.iterations <= _MOST_IDLE_ITERATIONS:
            # Giving up counts one iteration more than the limit. So this polish did not, and the
            # tolerance may be tighter now. If it is not, the polish ends at once, where it did.
            return state.in_phase(Polishing, current=state.best)
        return state


def _exchange_has_failed(kkt: KKTEstimate, error: float, to_beat: float) -> bool:
    """Whether a descent that has come to `kkt` can no longer reach the cost `to_beat`.

    That cost is finite only in the descent that follows an exchange.
    """
    projected_cost = kkt.cost - float(kkt.multipliers @ kkt.residual)
    return error < _NEAR and projected_cost - _REMAINING_GAIN * error**2 * kkt.cost_scale > to_beat
