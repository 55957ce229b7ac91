"""Which end of a bracket to improve next, and by how much.

The width is the sum of the two ends' errors. Each source estimates its own from its last two rungs,
and the one that would remove more of the width for its work takes the next step. Growing a source
by the factor `g` is taken to turn its error `e` into `e / g ** rate`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from torch_mcot.brackets.clouds import Clouds
from torch_mcot.brackets.ends import Source
from torch_mcot.running import work
from torch_mcot.solvers.ladder import LEAST_GROWTH, next_growth

_AIM = 0.85  # Of the wanted width. Falling just short of that would cost a whole further step.
_SECOND_GROWTH = 2.3  # From a first rung to the second, which has no estimate to go by.
# If the ends' own estimates add up to less than this share of the width, they have come to rest
# apart, and no forecast from their rates can be trusted.
_LEAST_EXPLAINED = 0.4
_LEAST_GAIN = 0.2  # Of the width. Steps that cannot reach the tolerance must promise this much.
_FEW_POINTS = 2000  # In all clouds together. `couple` mostly proves its optimum then, in seconds.


class Step(NamedTuple):
    """Let the source of this `name` grow by the factor `growth`."""

    name: str
    growth: float = _SECOND_GROWTH


@dataclass(frozen=True)
class Schedule:
    """Chooses among the sources of a bracket.

    Attributes:
        upper: The source of upper ends.
        lowers: Those of lower ends. Each takes over when the one before has no more to give.
        clouds: That of both ends, if all laws are clouds.
    """

    upper: Source
    lowers: tuple[Source, ...]
    clouds: Clouds | None

    @property
    def sources(self) -> dict[str, Source]:
        """All of them, by name."""
        return {each.name: each for each in (self.upper, *self.lowers, self.clouds) if each}

    def next_step(self, width: float, wanted: float, affordable: float) -> Step | None:
        """The step towards the `wanted` width that takes at most the work `affordable`, if any."""
        if self._is_time_for_clouds():
            return Step(Clouds.name)
        for source, wished in self._wishes(width, wanted):
            if growth := _affordable(source, wished, affordable):
                return Step(source.name, growth)
        return Step(Clouds.name) if self.clouds and not self.clouds.is_spent else None

    def _wishes(self, width: float, wanted: float) -> Iterator[tuple[Source, float]]:
        """The sources that are worth a step, the best first, each with its growth."""
        growing = self._growing()
        # An estimate needs two rungs. Potentials come first, since they quieten the draws.
        for source in growing:
            if len(source.rungs) < 2:
                yield source, _SECOND_GROWTH
        if width == math.inf and not _can_grow(self._lower()):
            width = _error(self.upper)  # With no lower end to be had, the upper is refined alone.
            if not wanted < width < math.inf:
                return
        errors = self._errors(width)
        if sum(errors[each] for each in growing) < min(width - wanted, _LEAST_GAIN * width):
            return
        for source in sorted(growing, key=lambda each: -_gain_for_work(each, errors[each])):
            # The error that this end may keep, if it alone is to bring the width to its aim.
            allowed = errors[source] - (width - _AIM * wanted)
            excess = errors[source] / allowed if allowed > 0 else math.inf
            yield source, next_growth(excess, source.rate, source.most_growth)

    def work_limit(self, width: float, wanted: float) -> float:
        """The most work for the whole bracket: more if the `wanted` width seems within reach."""
        if not 0 < wanted < width < math.inf:
            return work.BRACKET
        if _error(self.upper) + _error(self._lower()) < _LEAST_EXPLAINED * width:
            return work.BRACKET
        errors = self._errors(width)
        growing = self._growing()
        irreducible = width - sum(errors[source] for source in growing)
        if irreducible >= wanted:
            return work.BRACKET
        excess = (width - irreducible) / (wanted - irreducible)  # Each error must fall by this.
        needed = sum(each.work(min(excess ** (1 / each.rate), 1e6)) for each in growing)
        return work.BRACKET_WITHIN_REACH if needed < work.BRACKET_WITHIN_REACH else work.BRACKET

    def _is_time_for_clouds(self) -> bool:
        """Few points are coupled at once, and many when the draws are about as many."""
        if self.clouds is None or self.clouds.is_spent:
            return False
        sizes = self.clouds.sizes
        return sum(sizes) <= _FEW_POINTS or 4 * self.upper.rungs[-1].size >= max(sizes)

    def _lower(self) -> Source:
        """The source of lower ends whose turn it is, or the last if none has more to give."""
        return next(filter(_can_grow, self.lowers), self.lowers[-1])

    def _growing(self) -> list[Source]:
        return list(filter(_can_grow, (self._lower(), self.upper)))

    def _errors(self, width: float) -> dict[Source, float]:
        """The part of `width` that each end accounts for. They share what neither admits to."""
        lower = self._lower()
        if width == math.inf:
            is_known = math.isfinite(self.upper.rungs[-1].value)
            return {lower: width, self.upper: 0.0 if is_known else width}
        own = {each: min(_error(each), width) for each in (lower, self.upper)}
        explained = sum(own.values())
        if explained > width:
            return {each: error * width / explained for each, error in own.items()}
        return {each: error + (width - explained) / 2 for each, error in own.items()}


def _can_grow(source: Source) -> bool:
    return not source.is_spent and source.work(LEAST_GROWTH) < math.inf


def _error(source: Source) -> float:
    """The source's own estimate; infinite unless its last two rungs are finite."""
    is_known = len(source.rungs) > 1 and all(math.isfinite(r.value) for r in source.rungs[-2:])
    return source.error() if is_known else math.inf


def _gain_for_work(source: Source, error: float) -> float:
    """The part of its `error` that the least growth of `source` would remove, over its work."""
    return error * (1 - LEAST_GROWTH**-source.rate) / source.work(LEAST_GROWTH)


def _affordable(source: Source, growth: float, limit: float) -> float | None:
    """The largest factor up to `growth` whose step takes at most the work `limit`, if any does."""
    while not source.work(growth) < limit:
        if growth <= LEAST_GROWTH:
            return None
        growth = max(growth / 1.1, LEAST_GROWTH)
    return growth
