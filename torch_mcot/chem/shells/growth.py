"""Ever larger bases, whose shells are chosen by what their neighbours have added."""

import itertools
from collections import defaultdict

import numpy as np
import torch

from torch_mcot.bases.base import Side
from torch_mcot.chem.density.cloud import Density
from torch_mcot.chem.energy_norm import losses_without
from torch_mcot.chem.law import ElectronLaw
from torch_mcot.chem.shells.centres import centres
from torch_mcot.chem.shells.independence import independent
from torch_mcot.chem.symmetry.group import Group
from torch_mcot.chem.symmetry.invariants import Invariants, Shell
from torch_mcot.solvers.result import Result

_ORDERS = range(15)
_FIRST_CUTOFF = 7.4  # The highest frequency in the first basis.
_MOST_GROWTH = 1.65  # Of the cutoff, in a rung.
_SHORTFALL = 0.15  # Of the functions that a rung should add.
_LONE_RADIAL = 1.3  # A spherical atom has only radial functions, and takes more of them.
_DECAY = 3.5  # What a function adds falls with this power of its frequency.
_RADIAL = 0.3  # Electrons are stiffer along a radius than across it, and gain less.
_NEIGHBOURLY = 0.3  # The say that one order has in the prospects of the next.
_TRUST = (0.8, 1.4)  # How far those may shift the cutoff of a series, in a rung.
_NUM_PROBES = 6000

Series = tuple[int, int]
"""The shells of one orbit and one order, by degree."""


class Shells:
    """Makes nested bases for a density of symmetry `group`.

    A shell is taken or left whole, so that turning the molecule changes nothing.
    """

    def __init__(self, density: Density, law: ElectronLaw, group: Group) -> None:
        self._group, self._centres = group, centres(density, group)
        points = law.even_points(_NUM_PROBES)
        factors = law.length_scales(points).expand(-1, 3)
        self._probes = Side(points, factors, points.new_zeros(0, 3, len(points)))
        self._tried: dict[Series, int] = defaultdict(int)  # The number of degrees.
        shift = _LONE_RADIAL if len(group.axes) == 3 else 1.0
        self._shifts: dict[Series, float] = defaultdict(lambda: shift)
        self._rung, self._cutoff = 0, _FIRST_CUTOFF

    def first(self) -> Invariants:
        """The smallest basis. It leaves room for a second, which alone can show its error."""
        shells, more = self._below(self._cutoff, 0), self._below(_MOST_GROWTH * self._cutoff, 1)
        if self._running_sizes(more)[-1] < 2.5 * self._running_sizes(shells)[-1]:
            most = self._joined((), more).num_functions
            shells = shells[: max(1, (self._running_sizes(shells) <= most / 1.5).sum())]
        return self._taking((), shells)

    def following(self, basis: Invariants, result: Result, count: int) -> Invariants | None:
        """`basis` with about `count` more functions, or None if the density admits none.

        The series whose last shells did most for the `result` in that basis grow most.
        """
        if self._rung:  # The first basis is too coarse to tell.
            self._shift(basis, result)
        self._rung += 1
        larger, missing = basis, count
        shells = self._below(_MOST_GROWTH * self._cutoff, self._rung)
        while shells and missing > _SHORTFALL * count:  # Dependent shells leave room for others.
            taken = (self._running_sizes(shells) < missing).sum() + 1
            new, shells = shells[:taken], shells[taken:]
            self._cutoff = max(self._cutoff, self._rank(new[-1]))
            larger = self._taking(larger.shells, new)
            missing = basis.num_functions + count - larger.num_functions
        return larger if missing < count else None

    def _size(self, shell: Shell) -> int:
        return len(self._group.invariants(shell.orbit, shell.order))

    def _running_sizes(self, shells: list[Shell]) -> np.ndarray:
        return np.cumsum([self._size(shell) for shell in shells])

    def _frequency(self, shell: Shell) -> float:
        return self._centres[shell.orbit].frequency(shell.order, shell.degree)

    def _rank(self, shell: Shell) -> float:
        # Rounding errors must not order the shells of atoms that are alike.
        return round(self._frequency(shell) / self._shifts[shell.orbit, shell.order], 6)

    def _below(self, cutoff: float, rung: int) -> list[Shell]:
        """The shells up to this rank that have not been tried, in order."""
        shells: list[Shell] = []
        for (orbit, centre), order in itertools.product(enumerate(self._centres), _ORDERS):
            degrees = range(self._tried[orbit, order], centre.num_degrees(order, rung))
            series = (Shell(orbit, centre.width, order, degree) for degree in degrees)
            shells += itertools.takewhile(lambda shell: self._rank(shell) <= cutoff, series)
        return sorted(filter(self._size, shells), key=self._rank)

    def _shift(self, basis: Invariants, result: Result) -> None:
        """Move each series' cutoff towards where its functions would add as much as the others'."""
        members = defaultdict(list)
        for index, shell in enumerate(basis.shells):
            members[shell.orbit, shell.order].append(index)
        orbits, orders = np.array(list(members)).T
        ends = [indices[-max(2, len(indices) // 3) :] for indices in members.values()]
        rows = torch.arange(basis.num_functions).split(basis.sizes)
        blocks = [torch.cat([rows[index] for index in end]) for end in ends]
        usual = np.array([self._frequency(shell) for shell in basis.shells]) ** -_DECAY
        expected = np.array([(usual * basis.sizes)[end].sum() for end in ends])
        losses = losses_without(basis, result, blocks) * np.where(orders, 1, _RADIAL)
        levels = np.log(np.maximum(losses / expected, 1e-300)) / _DECAY
        levels -= np.average(levels, weights=[len(block) for block in blocks])
        for orbit, order in itertools.product(np.unique(orbits).tolist(), _ORDERS):
            says = (orbits == orbit) * _NEIGHBOURLY ** np.abs(orders - order)
            wanted, now = np.exp(np.average(levels, weights=says)), self._shifts[orbit, order]
            self._shifts[orbit, order] = now * float(np.clip(wanted / now, *_TRUST))

    def _taking(self, old: tuple[Shell, ...], new: list[Shell]) -> Invariants:
        for orbit, _, order, degree in new:
            self._tried[orbit, order] = max(self._tried[orbit, order], degree + 1)
        return self._joined(old, new)

    def _joined(self, old: tuple[Shell, ...], new: list[Shell]) -> Invariants:
        """Both, without the `new` shells that are all but combinations of those before them."""
        basis = Invariants(self._group, [*old, *new])
        rows = torch.arange(basis.num_functions).split(basis.sizes)
        verdicts = independent(basis.gram(self._probes, self._probes), list(rows))
        kept = [shell for shell, keep in zip(new, verdicts[len(old) :], strict=True) if keep]
        return basis if len(kept) == len(new) else Invariants(self._group, [*old, *kept])
