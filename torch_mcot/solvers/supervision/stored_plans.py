"""The best feasible plan in a method's record, read without the method's help."""

from dataclasses import replace
from typing import NamedTuple

from torch_mcot.constraints.weights import Squared
from torch_mcot.solvers.method import Outcome, StoredState
from torch_mcot.solvers.task import Task


class StoredPlan(NamedTuple):
    """A plan on the user's own functions, and the `cost` that the record gives for it."""

    outcome: Outcome
    cost: float


def best_plan(task: Task, record: StoredState) -> StoredPlan:
    """That of `declared.LANGEVIN_STATE`, `AUTO_STATE` or `CONTINUATION_STATE`.

    It may have fewer particles than the task asks for.
    """
    settings = task.settings
    if settings.method == "langevin":
        objective = replace(task, may_trace=False).objective(
            task.num_particles, settings.weight_function
        )
        point = objective.layout.share(record["best"])
        return StoredPlan(Outcome(objective, point, None), record["lowest"])
    # The format ties each level of smoothing to its width: 1e-2, 1e-3, and so on.
    width = 10.0 ** -(2 + record["level"]) if "level" in record else 0.0
    objective = replace(task, may_trace=False, width=width).objective(
        record["best_count"], Squared() if settings.adaptive else None
    )
    point = objective.layout.share(record["best_point"])
    outcome = Outcome(objective, point, record["best_multipliers"], width)
    return StoredPlan(outcome, record["best_cost"])
