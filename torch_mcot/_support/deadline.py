"""Lets long loops deep inside a solve learn that its time is up, or that a signal has come."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch

from torch_mcot._support.shards import Shards

_GRACE = 1.0  # Seconds. Most starts and last judgements fit in it, and then there is a result.


@dataclass
class Deadline:
    """The time `end` and those of any `signals`, on the clock of `time.monotonic`.

    Attributes:
        has_cut: Whether some loop was told that it is overdue.
    """

    end: float = math.inf
    signals: list[float] = field(default_factory=list)
    has_cut: bool = False

    @contextlib.contextmanager
    def in_force(self) -> Iterator[None]:
        """Inside this context, `is_overdue` answers for this deadline."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: contextvars.ContextVar[Deadline | None] = contextvars.ContextVar("deadline", default=None)


def is_overdue(shards: Shards, device: torch.device) -> bool:
    """Whether work should be dropped. Every rank must ask, and all get one answer."""
    deadline = _current.get()
    if deadline is None:
        return False
    overdue = time.monotonic() > min([deadline.end, *deadline.signals]) + _GRACE
    if shards.count > 1:
        overdue = bool(shards.max(torch.tensor(int(overdue), device=device)))
    deadline.has_cut |= overdue
    return overdue
