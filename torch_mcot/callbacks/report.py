"""What an optimizer or a solver tells its callbacks."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Report:
    """The state after one step. A method leaves what it does not have as None.

    Attributes:
        residuals: The error `(R,)` of each constraint.
        feasible: Whether the iterate is on the constraints. The default solver's mostly are not,
            so their cost may lie below the optimum.
        rejected_steps: The count so far.
        stationarity: The relative size of the gradient along the constraints.
        positions: This rank's particles `(K, M, d)`; not a copy.
        weights: Their weights `(K,)`.
        gap: Of a coupling or a bracket: how far its cost may be from the optimum, if that is known.
        stage: The name of the stage that took the step.
        lower: The lower end of a bracket, once it is finite, like its `upper` end.
    """

    step: int
    cost: float
    residuals: Tensor
    feasible: bool = True
    step_size: float | None = None
    noise: float | None = None
    newton_iterations: int | None = None
    rejected_steps: int | None = None
    stationarity: float | None = None
    positions: Tensor | None = None
    weights: Tensor | None = None
    gap: float | None = None
    stage: str | None = None
    lower: float | None = None
    upper: float | None = None

    @property
    def residual(self) -> float:
        """The largest constraint error."""
        return float(self.residuals.max())
