"""The one way in for laws: from what users give to `Marginal`s that agree with each other."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from torch_mcot.marginals.base import Marginal
from torch_mcot.marginals.samples import Samples


def as_law(given: Any) -> Marginal:
    """A user's law, or the `Samples` of their array or data frame of points."""
    return given if isinstance(given, Marginal) else Samples(given)


def as_laws(given: Any) -> tuple[Marginal, ...]:
    """A user's list with a law for each slot. All have one dimension, and errors name the slot."""
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
        raise TypeError(
            f"marginals must be a list with a law for each slot, not {type(given).__name__}."
        )
    laws = []
    for slot, each in enumerate(given):
        with in_slot(slot):
            laws.append(as_law(each))
        if laws[-1].dim != laws[0].dim:
            raise ValueError(
                f"Slot {slot} is {laws[-1].dim}D but slot 0 is {laws[0].dim}D. All slots must have "
                "one dimension."
            )
    return tuple(laws)


@contextlib.contextmanager
def in_slot(slot: int) -> Iterator[None]:
    """Name the slot in a complaint about its law or basis."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if type(error) not in (TypeError, ValueError):
            raise
        raise type(error)(f"Slot {slot}: {error}") from error
