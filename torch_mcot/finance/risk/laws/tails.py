"""The tails that each end of a value at risk couples, also where the level is on a step of a law.

A sum has the value at risk x only if *more* than `1 - level` of the probability reaches x. On a
step that decides the answer, and rounding must not. So the level is moved a little.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from torch_mcot.finance.risk.laws.enclosures import Enclosure
from torch_mcot.finance.risk.laws.polyline import EPS, Polyline
from torch_mcot.finance.risk.laws.portfolio import Group, Tail, losses_at
from torch_mcot.marginals import Marginal

_TIE = 1e-9  # Of `1 - level`. A level this near to a step of a law counts as on it.


def below(groups: Sequence[Group], level: float) -> tuple[list[Tail], float]:
    """The negated tails below `level`, which the lowest end couples, and their mass."""
    mass = level - _shift(groups, level)
    return [Tail(group.count, group.bottom.head(mass)) for group in groups], mass


def above(groups: Sequence[Group], level: float) -> tuple[list[Tail], float]:
    """The tails above `level`, which the highest end couples, and their mass."""
    shift = _shift(groups, level)
    if any(group.top.is_unbounded and not group.has_steps for group in groups):
        # The far tail of that law alone takes a little more probability beyond any value. So the
        # atoms below a step never have to join the coupling.
        shift = -shift
    mass = math.nextafter(1 - level + shift, 1)
    laws = [group.top.head(mass) for group in groups]
    if shift > 0:
        laws = [_with_flat_top(law, 2 * shift / mass) for law in laws]
    return [Tail(group.count, law) for group, law in zip(groups, laws, strict=True)], mass


def comonotone_quantile(laws: Sequence[Marginal], groups: Sequence[Group], level: float) -> float:
    """The sum of the laws' own values at risk."""
    sign = 1 if level > 0.5 else -1  # The nearer end keeps the digits of the level.
    parts = []
    for group in groups:
        mass = min(level, 1 - level) + sign * _shift([group], level)
        parts.append(group.count * losses_at(laws[group.slots[0]], sign, np.array([mass]))[0])
    return math.fsum(parts)


def _shift(groups: Sequence[Group], level: float) -> float:
    """How far to move the level. Both ends use this, so that they agree on what is on a step."""
    if not any(group.has_steps for group in groups):
        return 0.0
    return 2 * EPS + _TIE * min(1 - level, 1e3 * level)


def _with_flat_top(law: Enclosure, mass: float) -> Enclosure:
    """Raise a bounded continuous law's upper bound to its largest value, over this tail `mass`.

    The probability that a lowered level adds stands for an arbitrarily small one, which can meet
    the very largest losses. A proof must allow for that.
    """
    if law.is_discrete or law.is_unbounded:
        return law
    upper = law.upper
    is_top = upper.knots[:-1] < mass
    largest = upper.firsts[is_top].max()
    firsts, lasts = np.where(is_top, largest, [upper.firsts, upper.lasts])
    return dataclasses.replace(law, upper=Polyline(upper.knots, firsts, lasts))
