"""The user's laws, as groups of like ones, each with the enclosure of its quantile function."""

import functools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import torch

from torch_mcot.finance.risk.laws import enclosures
from torch_mcot.finance.risk.laws.enclosures import Enclosure
from torch_mcot.marginals import Marginal, Samples
from torch_mcot.marginals.inputs import as_laws, in_slot
from torch_mcot.running.log import logger

_SHARE_OF_TOLERANCE = 0.03  # For the tables of quantiles. Their size grows like its inverse root.
_ACCURACIES = 1e-9, 3e-5  # Of those tables, whatever the tolerance.
_MOST_DENOMINATOR = 2**18  # Of the masses of atoms. A larger one would fit them by chance.
_MOST_DECIMALS = 6  # Of losses that count as lying on a lattice.


@dataclass(frozen=True, eq=False)
class Group:
    """The slots that have one law.

    Attributes:
        top: The enclosure of the law's quantile function.
        bottom: The enclosure for the negated loss, which keeps the digits of the lower tail.
    """

    slots: list[int]
    top: Enclosure
    bottom: Enclosure

    @property
    def count(self) -> int:
        """The number of slots."""
        return len(self.slots)

    @property
    def has_steps(self) -> bool:
        """Whether the quantile jumps: the law is discrete, or has gaps in its support."""
        return self.top.nodes is None or self.top.has_gaps


@dataclass(frozen=True, eq=False)
class Tail:
    """One tail of the law of `count` slots, or all of it, as a law of its own."""

    count: int
    law: Enclosure


def as_loss_laws(given: Any) -> tuple[Marginal, ...]:
    """The laws in a user's list or mapping, or in the columns of a data frame."""
    if hasattr(given, "columns"):
        given = {name: given[name] for name in _distinct(given.columns)}
    if isinstance(given, Mapping):
        named = [(f"The risk {name!r}", law) for name, law in given.items()]
    elif isinstance(given, np.ndarray | torch.Tensor) and given.dtype != object:
        raise TypeError(
            f"laws is one array of shape {tuple(given.shape)}, so it is unclear where the risks "
            "are. Give a list with a sample for each: list(losses.T) if they are its columns."
        )
    elif isinstance(given, Iterable) and not isinstance(given, str | bytes):
        named = [(f"Slot {slot}", law) for slot, law in enumerate(given)]
    else:
        raise TypeError(
            f"laws must be a list with a law for each risk, not {type(given).__name__}. For M like "
            "losses, give [law] * M."
        )
    for name, law in named:
        _require_losses(name, law)
    laws = as_laws([law for _, law in named])
    if not laws:
        raise ValueError("laws is empty. Give a law for each risk.")
    if laws[0].dim != 1:
        raise ValueError(f"A loss is one number, but these laws have {laws[0].dim} coordinates.")
    return laws


def _require_losses(name: str, law: Any) -> None:
    """Refuse the mistakes for which the general advice on points would mislead."""
    if isinstance(law, numbers.Number):
        raise TypeError(
            f"{name} is the number {law}, and not a law. Give a list with a sample or a "
            f"distribution for each risk. A loss that is certain is the sample [{law}]."
        )
    if not hasattr(law, "isna") or hasattr(law, "columns"):
        return
    values = np.asarray(law.dropna())
    if values.dtype.kind not in "biuf" and not all(isinstance(v, numbers.Number) for v in values):
        raise TypeError(f"{name} holds labels or dates, and not losses. Leave that column out.")
    if num_missing := len(law) - len(values):
        raise ValueError(
            f"{name} lacks {num_missing} of its {len(law)} values. If they were not observed, give "
            "[frame[name].dropna() for name in frame], since samples may differ in length. If they "
            "mean that there was no loss, give frame.fillna(0)."
        )


def _distinct(columns: Any) -> list[Any]:
    names = list(columns)
    if len(set(names)) < len(names):
        raise ValueError("Two columns of the data frame have one name. Give each risk its own.")
    return names


def losses_at(law: Marginal, sign: int, masses: np.ndarray) -> np.ndarray:
    """The losses beyond which lie these `masses`: above them, or with `sign` -1 below them."""
    function = law.upper_quantile if sign > 0 else law.quantile
    try:
        return function(torch.from_numpy(masses)).double().numpy(force=True)
    except NotImplementedError:
        raise TypeError(
            f"A {type(law).__name__} has no quantile function. Define one, or pass its draws."
        ) from None


def as_groups(
    laws: Sequence[Marginal], level: float, tolerances: tuple[float, float]
) -> list[Group]:
    """Group the slots whose laws have the same atoms, or the same quantiles at all the probes.

    Args:
        tolerances: Of the bracket that uses the laws' upper halves, and of that for the lower ones.
    """
    accuracies = np.clip(np.array(tolerances) * _SHARE_OF_TOLERANCE, *_ACCURACIES)
    by_object: dict[int, Group] = {}
    by_values: dict[bytes, Group] = {}
    for slot, law in enumerate(laws):
        if id(law) not in by_object:
            with in_slot(slot):
                rows = _atoms(law) if isinstance(law, Samples) else _probed(law)
                if (key := rows.tobytes()) not in by_values:
                    by_values[key] = Group([], *_enclosed(law, rows, level, accuracies))
            by_object[id(law)] = by_values[key]
        by_object[id(law)].slots.append(slot)
    logger.info("The %d risks have %d different laws.", len(laws), len(by_values))
    return list(by_values.values())


def _atoms(law: Samples) -> np.ndarray:
    """The distinct rising values and their masses, `(2, P)`."""
    values, places = np.unique(law.points[:, 0].numpy(), return_inverse=True)
    order = places.argsort()
    starts = places[order].searchsorted(np.arange(len(values)))
    return np.stack([values, np.add.reduceat(law.weights.numpy()[order], starts)])


def _quantiles(law: Marginal, sign: int, masses: np.ndarray) -> np.ndarray:
    """The quantiles of `sign` times the loss, at the tail masses `masses`."""
    return sign * losses_at(law, sign, masses)


def _probed(law: Marginal) -> np.ndarray:
    return np.stack([_quantiles(law, sign, enclosures.PROBES) for sign in (1, -1)])


def _enclosed(
    law: Marginal, rows: np.ndarray, level: float, accuracies: np.ndarray
) -> tuple[Enclosure, Enclosure]:
    """The enclosures of the law and of its negative, from its `_atoms` or its `_probed` values."""
    if isinstance(law, Samples):
        values, masses = rows
        # A discrete law without a mean was cut off far out, on the side that lacks one.
        reach = np.abs(values[[-1, 0]] - values[masses.argmax()])
        has_mean = (law.highest_moment >= 1) | (reach < 1e-3 * reach.max())
        top = enclosures.of_atoms(values[::-1], masses[::-1], has_mean[0])
        return top, enclosures.of_atoms(-values, masses, has_mean[1])
    if np.interp(0.25, enclosures.PROBES, rows[1]) > 0:  # Its gains may offset most of the losses.
        accuracies = np.full(2, accuracies.min())
    nearer = min(level, 1 - level)
    upper, lower = (
        enclosures.upper_half(functools.partial(_quantiles, law, sign), probed, nearer, accuracy)
        for sign, probed, accuracy in zip((1, -1), rows, accuracies, strict=True)
    )
    return enclosures.of_halves(upper, lower), enclosures.of_halves(lower, upper)


def spread_of_sum(tails: Sequence[Tail]) -> float:
    """The root of the sum of the squared interquartile ranges of all slots.

    Where one atom holds both quartiles, the mean distance from it stands in.
    """
    spreads = []
    for tail in tails:
        steps = tail.law.lower
        upper, lower = steps.at(np.array([0.25, 0.75]))
        spread = upper - lower
        if tail.law.is_discrete and not spread:
            spread = np.diff(steps.knots) @ np.abs(steps.firsts - upper)
        spreads.append(tail.count**0.5 * spread)
    return math.hypot(*spreads)


def lattice_step(tails: Sequence[Tail]) -> float:
    """The largest short decimal that divides all differences within each tail; 0 if none does."""
    if not all(tail.law.is_discrete for tail in tails):
        return 0.0
    offsets = np.concatenate([tail.law.lower.firsts - tail.law.lower.firsts[-1] for tail in tails])
    for decimals in range(_MOST_DECIMALS + 1):
        scaled = offsets * 10**decimals
        whole = scaled.round()
        if whole.max() < 1e9 and (np.abs(scaled - whole) <= 1e-13 * whole).all():
            return float(np.gcd.reduce(whole.astype(np.int64)) or 1) / 10**decimals
    return 0.0


def common_denominator(laws: Sequence[Enclosure]) -> int:
    """A number of equal cells none of which holds two atoms, as samples have; 1 if there is none.

    Continuous laws are left out.
    """
    common = 1
    for law in laws:
        if law.is_discrete and len(law.lower.knots) > 2:
            knots = law.lower.knots[1:-1]
            num_atoms = Fraction(1 / np.diff(knots, prepend=0).min())
            denominator = num_atoms.limit_denominator(100).numerator
            places = min(denominator, _MOST_DENOMINATOR) * knots
            if np.abs(places - places.round()).max() < 1e-3 and denominator <= _MOST_DENOMINATOR:
                common = math.lcm(common, denominator)
    return common if common <= _MOST_DENOMINATOR else 1
