"""The library's own errors and warnings."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator
from typing import Any

_is_muted = contextvars.ContextVar("muted", default=False)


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


def warn_unconverged(message: str, stacklevel: int = 1) -> None:
    """Issue a `ConvergenceWarning`, unless this thread is inside `without_convergence_warnings`."""
    if not _is_muted.get():
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)


@contextlib.contextmanager
def without_convergence_warnings() -> Iterator[None]:
    """Silence `warn_unconverged` in this thread. A warning filter would reach all threads."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


# Tracebacks, warnings and pickles then show the names that users know.
for _kind in (ProjectionError, InfeasibleError, ConvergenceWarning):
    _kind.__module__ = "torch_mcot"
