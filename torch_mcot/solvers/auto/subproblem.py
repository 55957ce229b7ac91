"""The subproblems of the augmented Lagrangian method, and the schedule of their penalty.

With the residual `r` and the Gram matrix `G`, taken in a metric that evens out the curvature, the
term `penalty * r . G^-1 r / 2` adds one cluster of eigenvalues to the Hessian, however
ill-conditioned the test functions are. So `penalty` is a pure number, and L-BFGS hardly notices
the constraints.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from torch_mcot._support.errors import ProjectionError
from torch_mcot.manifold.feasibility import gauss_newton, reach
from torch_mcot.manifold.linear import MultiplierSystem
from torch_mcot.manifold.projection import Directions, project
from torch_mcot.solvers.auto import lbfgs
from torch_mcot.solvers.objective import KKTEstimate, PlanObjective

# A subproblem is solved once its gradient has shrunk by this factor. Less wastes steps on
# multipliers that are about to change, and more spends the time on renewing them.
_REDUCTION = 0.1
_RELEASE_WEIGHTS = 2e-2  # The stationarity at which adaptive weights are no longer held.
# A subproblem diverges once it is this many times further from the constraints than its start was
# from optimal. More lets the iterates slide into another basin, and less cuts good ones short.
_DIVERGENCE = 2.0
_HARMLESS_VIOLATION = 1.0  # In the test functions' norms. One row may always be this far off.
# The limits on a subproblem's steps. L-BFGS gains from long runs, but the metric goes stale.
_FEWEST_STEPS, _MOST_STEPS = 10, 120
# A larger penalty gains more feasibility in each subproblem, and conditions it worse.
_FIRST_PENALTY, _LEAST_PENALTY, _MOST_PENALTY = 2.0, 1.0, 1e6


@dataclass(frozen=True)
class PenaltySchedule:
    """The settings of a subproblem, and what of its course decides those of the next.

    Attributes:
        max_steps: The first subproblems are short, since the metric changes fast.
        infeasibility: The distance to the constraints at the subproblem's start.
        hold_weights: Whether adaptive weights may hardly move. If they were free before the
            particles have relaxed, they would leave only the few that happened to start well.
        diverged: Whether the subproblem ended because it went too far from the constraints.
    """

    penalty: float = _FIRST_PENALTY
    max_steps: int = _FEWEST_STEPS
    infeasibility: float = math.inf
    hold_weights: bool = False
    diverged: bool = False

    def following(self, kkt: KKTEstimate) -> "PenaltySchedule":
        """The schedule of the next subproblem, which starts at `kkt`.

        The penalty rises if feasibility lags behind stationarity, and falls if it is far ahead.
        """
        penalty = self.penalty
        if self.diverged or kkt.infeasibility > max(self.infeasibility / 2, kkt.stationarity):
            penalty = min(3 * penalty, _MOST_PENALTY)
        elif kkt.infeasibility < kkt.stationarity / 30:
            penalty = max(penalty / 2, _LEAST_PENALTY)
        is_first = self.infeasibility == math.inf
        return PenaltySchedule(
            penalty,
            max_steps=min(self.max_steps if is_first else 3 * self.max_steps // 2, _MOST_STEPS),
            infeasibility=kkt.infeasibility,
            hold_weights=self.hold_weights and kkt.stationarity > _RELEASE_WEIGHTS,
        )


def minimise(
    objective: PlanObjective,
    point: Tensor,
    kkt: KKTEstimate,
    schedule: PenaltySchedule,
    tolerance: float,
) -> Iterator[tuple[lbfgs.Iterate, bool]]:
    """The L-BFGS iterates from `point`, at the multipliers, metric and Gram matrix of `kkt`.

    With each comes whether it has diverged from the constraints, which makes it the last.
    """
    constraint = objective.constraint
    penalty = MultiplierSystem(kkt.gram / schedule.penalty, constraint.num_inequalities)
    iterates = lbfgs.minimise(
        lambda trial: objective.augmented(trial, kkt.multipliers, penalty),
        point,
        kkt.metric,
        constraint.shards,
    )
    final_norm = tolerance / 2 * math.sqrt(kkt.cost_scale)
    reduced_norm = max(_REDUCTION * next(iterates).gradient_norm, final_norm)
    error = max(kkt.stationarity, kkt.infeasibility)
    most_penalty = schedule.penalty * kkt.cost_scale * (_DIVERGENCE * error) ** 2
    # A single runaway point shows in the plain residual only, since its gradient is as huge.
    violation = float(constraint.violation(kkt.residual).max())
    most_violation = max(_HARMLESS_VIOLATION, _DIVERGENCE * violation)
    for count, iterate in zip(range(1, schedule.max_steps + 1), iterates, strict=False):
        found = iterate.evaluation
        diverged = found.strain > most_penalty or found.worst > most_violation
        yield iterate, diverged
        # One stiff point can account for the whole gradient, so a quick reduction proves little.
        enough = reduced_norm if count >= _FEWEST_STEPS else final_norm
        if diverged or iterate.gradient_norm < enough:
            return


def project_plan(
    objective: PlanObjective, point: Tensor, kkt: KKTEstimate, persist: bool = False
) -> Tensor | None:
    """A feasible point near `point`, if a few Newton iterations find one.

    Args:
        persist: Whether to go on with Gauss-Newton steps, which reach further but take longer.
    """
    constraint = objective.constraint
    system = MultiplierSystem(kkt.gram, constraint.num_inequalities)
    directions = Directions(constraint, point, kkt.metric)
    with contextlib.suppress(ProjectionError):
        return project(
            point, directions, max_iterations=4, system=system, pressing=kkt.multipliers
        ).point
    if persist:
        with contextlib.suppress(ProjectionError):
            return reach(constraint, gauss_newton(constraint, point, kkt.metric), kkt.metric)
    return None
