"""The library's own errors and warnings."""

from typing import Any


class ProjectionError(RuntimeError):
    """A point could not be brought onto its constraint.

    Attributes:
        residual: The largest constraint error that was reached.
    """

    point: Any = None

    def __init__(self, message: str, residual: float = float("nan")) -> None:
        super().__init__(message)
        self.residual = residual


class OutOfTime(ProjectionError):
    """The deadline of a solve passed on the way to a constraint, at `point`."""


class InfeasibleError(ProjectionError, ValueError):
    """No start that meets the constraints was found: the problem as given cannot be solved."""


class ConvergenceWarning(UserWarning):
    """A computation stopped short of the accuracy that it aims for."""


# Tracebacks, warnings and pickles then show the names that users know.
for _kind in (ProjectionError, InfeasibleError, ConvergenceWarning):
    _kind.__module__ = "torch_mcot"
