"""Descent to a local minimum, by an augmented Lagrangian whose penalty is whitened.

With the Gram matrix `G` taken in a metric that evens out the curvature, the penalty
`penalty * r . G^-1 r / 2` adds one cluster of eigenvalues to the Hessian, however ill-conditioned
the test functions are. So `penalty` is a pure number, and L-BFGS hardly notices the constraints.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from torch_mcot._support.errors import ProjectionError
from torch_mcot.manifold.feasibility import gauss_newton, reach
from torch_mcot.manifold.linear import MultiplierSystem
from torch_mcot.manifold.projection import Directions, project
from torch_mcot.solvers.auto import lbfgs
from torch_mcot.solvers.objective import KKTEstimate, PlanObjective

_REDUCTION = 0.1
_RELAXED = 2e-2
_LEASH = 2.0
_WORST = 1.0  # In units of the test functions' norms.
_SHORTEST_LEG = 10
_LONGEST_LEG = 120
_FIRST_PENALTY = 2.0
_LEAST_PENALTY = 1.0
_MOST_PENALTY = 1e6


@dataclass(frozen=True)
class PenaltySchedule:
    """How the next leg of a descent runs.

    Attributes:
        length: Its most iterations. The first legs are short, since the metric changes fast.
        infeasibility: That at the start of the last leg.
        strayed: Whether the last leg did.
        rigid: Whether adaptive weights are still held. Let loose on particles that have not
            relaxed yet, they would leave only the few that happened to start well.
    """

    penalty: float = _FIRST_PENALTY
    length: int = _SHORTEST_LEG
    infeasibility: float = math.inf
    rigid: bool = False
    strayed: bool = False

    def following(self, kkt: KKTEstimate) -> "PenaltySchedule":
        """The schedule for a leg that starts at `kkt`."""
        penalty = self.penalty
        if self.strayed or kkt.infeasibility > max(self.infeasibility / 2, kkt.stationarity):
            penalty = min(3 * penalty, _MOST_PENALTY)
        elif kkt.infeasibility < kkt.stationarity / 30:
            penalty = max(penalty / 2, _LEAST_PENALTY)
        length = self.length if self.infeasibility == math.inf else 3 * self.length // 2
        return replace(
            self,
            penalty=penalty,
            strayed=False,
            length=min(length, _LONGEST_LEG),
            infeasibility=kkt.infeasibility,
            rigid=self.rigid and kkt.stationarity > _RELAXED,
        )


def leg(
    objective: PlanObjective,
    point: Tensor,
    kkt: KKTEstimate,
    schedule: PenaltySchedule,
    tolerance: float,
) -> Iterator[tuple[lbfgs.Iterate, bool]]:
    """The iterates of one minimisation at fixed multipliers, metric and Gram matrix.

    With each comes whether it has strayed too far from the constraints, which ends the leg.
    """
    constraint = objective.constraint
    penalty = MultiplierSystem(kkt.gram / schedule.penalty, constraint.num_inequalities)
    iterates = lbfgs.minimise(
        lambda trial: objective.augmented(trial, kkt.multipliers, penalty),
        point,
        kkt.metric,
        constraint.shards,
    )
    reduced, arrived = _REDUCTION * next(iterates).slope, tolerance / 2 * math.sqrt(kkt.size)
    # Too weak a penalty lets the iterates slide off the constraints and into another basin. A
    # single runaway point shows in the plain residual only, since its gradient is as huge.
    leash = schedule.penalty * kkt.size * (_LEASH * max(kkt.stationarity, kkt.infeasibility)) ** 2
    worst = max(_WORST, _LEASH * float(constraint.violation(kkt.residual).max()))
    for count, iterate in zip(range(1, schedule.length + 1), iterates, strict=False):
        found = iterate.evaluation
        strayed = found.strain > leash or found.worst > worst
        yield iterate, strayed
        # One stiff point can account for the whole slope, so a quick reduction proves little.
        if strayed or iterate.slope < (
            max(reduced, arrived) if count >= _SHORTEST_LEG else arrived
        ):
            return


def settle(
    objective: PlanObjective, point: Tensor, kkt: KKTEstimate, far: bool = False
) -> Tensor | None:
    """A feasible point near `point`, if Newton's method or, from `far`, Gauss-Newton finds one."""
    constraint = objective.constraint
    system = MultiplierSystem(kkt.gram, constraint.num_inequalities)
    directions = Directions(constraint, point, kkt.metric)
    with contextlib.suppress(ProjectionError):
        return project(
            point, directions, max_iterations=4, system=system, pressing=kkt.multipliers
        ).point
    if far:
        with contextlib.suppress(ProjectionError):
            return reach(constraint, gauss_newton(constraint, point, kkt.metric), kkt.metric)
    return None
