"""The loop of a bracket: one source after another takes a step, until the ends are close enough."""

import math
import time
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from torch_mcot._formats.declared import BRACKET_HISTORY
from torch_mcot._support import archives
from torch_mcot._support.shards import Shards
from torch_mcot.brackets.clouds import Clouds
from torch_mcot.brackets.ends import ROUNDING, Ends, LowerEnd, Rung, UpperEnd
from torch_mcot.brackets.knots import Knots
from torch_mcot.brackets.moments.ladder import Moments
from torch_mcot.brackets.potentials import Arrays
from torch_mcot.brackets.schedule import Schedule, Step
from torch_mcot.brackets.transport import Transport
from torch_mcot.brackets.upper.draws import has_quantiles
from torch_mcot.brackets.upper.replicates import Draws
from torch_mcot.marginals import Samples
from torch_mcot.running import budget, work
from torch_mcot.running.log import logger
from torch_mcot.solvers.ladder import LEAST_GROWTH

End = TypeVar("End", LowerEnd, UpperEnd)

# A cost nearer to zero than this share of its spread among independent draws is held to the
# tolerance of that share. Otherwise a cost of exactly zero could never be bracketed.
_NEAR_ZERO = 1e-3
_MANY_SLOTS = 10  # From here on, gradients find the potentials on the line sooner than a search.
_TIME_SHARE = 0.8  # Of the time that is left, for a step. The estimates of work are rough.


class Narrowing:
    """The state of a bracket: its best ends, its sources and its history.

    Attributes:
        history: A row of the `BRACKET_HISTORY` columns for each step, for the cost that is
            minimised.
        stage: The name of the source that took the last step.
    """

    upper: UpperEnd

    def __init__(self, transport: Transport, tolerance: float, seed: int, shards: Shards) -> None:
        self.transport = transport
        self.lower = LowerEnd()
        self.history: list[list[float]] = []
        self.stage = ""
        self._tolerance = tolerance
        self._shards = shards
        self._least_scale = _NEAR_ZERO * transport.spread()
        self._work = 0.0
        self._began = budget.current().began
        self._work_per_second: dict[str, float] = {}
        lowers = tuple(kind(transport, seed, shards) for kind in _kinds_of_lower(transport))
        are_clouds = all(isinstance(law, Samples) for law in transport.laws)
        clouds = Clouds(transport, seed, shards, tolerance) if are_clouds else None
        self._draws = Draws(transport, seed, shards)
        self._schedule = Schedule(self._draws, lowers, clouds)

    @property
    def width(self) -> float:
        """Infinite while an end is."""
        return self.upper.value - self.lower.value

    @property
    def wanted_width(self) -> float:
        """The tolerance, times the least size that the cost can have."""
        low, high = self.lower.value, self.upper.value
        sizes = [abs(end) for end in (low, high) if math.isfinite(end)]
        size = 0.0 if len(sizes) == 2 and low <= 0 <= high else min(sizes, default=0.0)
        return self._tolerance * max(size, self._least_scale)

    @property
    def is_narrow(self) -> bool:
        """Whether the width is within the tolerance."""
        return bool(self.history) and self.width <= self.wanted_width

    @property
    def seconds(self) -> float:
        """The time so far, that of the runs before a resumption included."""
        return time.monotonic() - self._began

    @property
    def failure(self) -> str:
        """Why the sources of lower ends gave up, if they did."""
        return " ".join(each.failure for each in self._schedule.lowers if each.failure)

    @property
    def has_most_draws(self) -> bool:
        """Whether more draws would take too much memory."""
        return self._draws.work(LEAST_GROWTH) == math.inf

    def next_step(self, is_limited: bool = True) -> Step | None:
        """What to do next, or None if nothing would help or, where it `is_limited`, fits."""
        if not self.history:
            return Step(Draws.name)
        arguments = self.width, self.wanted_width
        limits = budget.current()
        if not is_limited:
            return self._schedule.next_step(*arguments, math.inf)
        if limits.has_time_limit:
            speed = min(self._work_per_second.values(), default=work.SECOND)
            return self._schedule.next_step(*arguments, _TIME_SHARE * limits.seconds_left() * speed)
        limit = self._schedule.work_limit(*arguments)
        return self._schedule.next_step(*arguments, limit - self._work)

    def take(self, step: Step) -> None:
        """Take `step`, keep whichever ends it improves, and add a row to the history.

        Raises:
            BudgetSpent: The step was cut short, and has changed no end.
        """
        source = self._schedule.sources[step.name]
        expected = self._shards.on_first(lambda: source.work(step.growth))
        began = time.monotonic()
        if self.history:
            accuracy = self.wanted_width or self._tolerance * self.width
            self._keep(source.step(step.growth, self.lower, self.upper, accuracy))
        else:
            nothing = UpperEnd(math.inf, False, self.transport.probes, self.transport.probes[:0])
            first = source.step(step.growth, self.lower, nothing, math.inf).upper
            assert first is not None
            self.upper = first
        self._work += expected
        if len(source.rungs) > 1:  # A first step may have compiled kernels.
            self._work_per_second[step.name] = expected / (time.monotonic() - began)
        self.stage = step.name
        sizes = self.lower.num_functions, len(self.upper.weights)
        ends = self.lower.value, self.upper.value
        self.history.append([len(self.history) + 1, *ends, *sizes, self.seconds])
        logger.info("After the %s, the cost is between %.8g and %.8g.", step.name, *ends)

    def _keep(self, found: Ends) -> None:
        """Take the `found` ends where they are better, unless the ends would then cross."""
        lower = _better(self.lower, found.lower, sign=1)
        upper = self.upper
        if lower is not self.lower and not upper.is_proved:
            upper = self._draws.reviewed(upper, lower)
        upper = _better(upper, found.upper, sign=-1)
        if self._have_crossed(lower, upper):
            logger.info("The ends %.8g and %.8g have crossed.", lower.value, upper.value)
            if lower.is_proved:
                ends = (end for end in (found.upper, self.upper) if end)
                sound = (end for end in ends if not self._have_crossed(lower, end))
                upper = next(sound, replace(upper, value=math.inf, is_proved=False))
            else:  # The plan has configurations below the potentials, which their search missed.
                lower = LowerEnd() if self._have_crossed(self.lower, upper) else self.lower
        self.lower = replace(lower, value=min(lower.value, upper.value))
        self.upper = upper

    def _have_crossed(self, lower: LowerEnd, upper: UpperEnd) -> bool:
        return lower.value - upper.value > ROUNDING * max(abs(upper.value), self._least_scale)

    def to_arrays(self) -> dict[str, Any]:
        """All that `load` needs to go on as this run would."""
        arrays = {"history": np.array(self.history), "work": self._work}
        arrays |= archives.prefixed("lower/", self.lower.to_arrays())
        arrays |= archives.prefixed("upper/", self.upper.to_arrays())
        for name, source in self._schedule.sources.items():
            own = {"rungs": np.array(source.rungs), "is_spent": source.is_spent}
            own |= {"failure": source.failure} | archives.prefixed("state/", source.state())
            arrays |= archives.prefixed(f"{name}/", own)
        return arrays

    def load(self, arrays: Arrays) -> None:
        """Go on from what `to_arrays` gave for the same problem."""
        self.history = arrays["history"].reshape(-1, len(BRACKET_HISTORY)).tolist()
        self._began -= self.history[-1][-1]
        self._work = float(arrays["work"])
        self.lower = LowerEnd.from_arrays(archives.under("lower/", arrays))
        self.upper = UpperEnd.from_arrays(archives.under("upper/", arrays), self.transport.device)
        for name, source in self._schedule.sources.items():
            source.rungs = [Rung(*row) for row in arrays[f"{name}/rungs"].tolist()]
            source.is_spent = bool(arrays[f"{name}/is_spent"])
            source.failure = str(arrays[f"{name}/failure"])
            source.load_state(archives.under(f"{name}/state/", arrays))


def _kinds_of_lower(transport: Transport) -> list[type[Knots | Moments]]:
    """The sources of lower ends that apply, in the order in which to try them."""
    laws = transport.distinct_laws
    if not all(map(has_quantiles, laws)):
        return [Moments]
    has_many_potentials = not transport.is_pooled and transport.num_slots >= _MANY_SLOTS
    has_atoms = any(isinstance(law, Samples) for law in laws)
    if has_many_potentials and not has_atoms and transport.is_smooth():
        return [Moments, Knots]
    return [Knots, Moments]


def _better(best: End, found: End | None, sign: int) -> End:
    """The end whose value times `sign` is higher; of equal ones, a proved one or the later."""
    return max(found or best, best, key=lambda end: (sign * end.value, end.is_proved))
