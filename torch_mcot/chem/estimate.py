"""The error estimate of a strictly correlated energy, and the verdict on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from torch_mcot._support.errors import (
    warn_unconverged,
)
from torch_mcot.chem.accuracy import Accuracy
from torch_mcot.chem.density.cloud import Density
from torch_mcot.chem.density.grids import find_grid
from torch_mcot.chem.symmetry.group import Group
from torch_mcot.solvers.result import Result

_TOLERATED = 0.02  # Of |W_inf|, which scales with the density as the estimate does.
_CHEQUERS = np.array([[1, 1, 1], [0, 1, 1], [1, 0, 1], [1, 1, 0]])
_BASELINE = 1.35  # A rise counts from a basis that is at least so many times smaller.
_SAFETY = 1.3  # Molecules do converge as slowly as the `rate` says.
_UNFINISHED = 30  # A descent has about this many times its squared stationarity left to gain.


@dataclass(frozen=True)
class Estimate:
    """The parts of the error of `V_ee` and `W_inf`, in hartree.

    Attributes:
        basis: What further rungs of the ladder would add.
        gap: What the last solve has left to gain.
        grid: The error of the density's quadrature.
        symmetry: What is lost by averaging the density over a group that it does not quite have.
        target: The accuracy that was asked for.
        tolerated: The most that the total may be, where the grid keeps it from the target.
    """

    basis: float
    gap: float
    grid: float
    symmetry: float
    target: float
    tolerated: float

    @classmethod
    def of(
        cls, density: Density, ladder: Sequence[Result], accuracy: Accuracy, group: Group
    ) -> "Estimate":
        """Judge the solves of a `ladder`, which is empty for one electron."""
        vee = ladder[-1].cost if ladder else 0.0
        w_inf = density.hartree - vee
        # An analytic U has no error, but the moments still come from the grid.
        miscount = abs(density.integrated_electrons / density.num_electrons - 1)
        aliasing = _aliasing(density, ladder[-1]) if ladder and density.spacing else 0.0
        target = accuracy.target(w_inf, density.num_electrons)
        return cls(
            basis=_remainder(ladder, rate(group)) if ladder else 0.0,
            symmetry=symmetry_error(group, w_inf) if ladder else 0.0,
            gap=ladder[-1].gap + _UNFINISHED * ladder[-1].stationarity ** 2 * vee
            if ladder
            else 0.0,
            grid=max(density.hartree_error, 2 * miscount * vee, aliasing),
            target=target,
            tolerated=accuracy.hartree or max(target, _TOLERATED * w_inf),
        )

    @property
    def solution(self) -> float:
        """The parts that a further rung can lessen."""
        return self.basis + self.gap + self.symmetry

    @property
    def total(self) -> float:
        """The sum of the parts."""
        return float(self.solution + self.grid)

    @property
    def wanted(self) -> float:
        """What `solution` should come down to. Far below the grid's error it would gain nothing."""
        return (
            self.target - self.grid
            if self.grid < self.target / 2
            else max(self.target / 2, self.grid)
        )

    @property
    def settled(self) -> bool:
        """Whether the ladder has done its part."""
        return bool(self.solution <= self.wanted)

    @property
    def acceptable(self) -> bool:
        """Whether the energy may be called converged."""
        return bool(self.total <= self.target or (self.settled and self.total <= self.tolerated))

    def warn_unless_acceptable(self) -> None:
        """Name the largest part and its cure to the caller's caller."""
        if self.acceptable:
            return
        size, part, cure = max(
            (
                self.basis,
                "the rise still to come from a larger basis",
                "The ladder went as far as the density and its limit on size allow. That limit is "
                "highest for an accuracy (--accuracy) of tight or a number. See also that each "
                "lump of the density has a nucleus at its middle.",
            ),
            (
                self.symmetry,
                "from a symmetry that the density has lost",
                "Start from a density that lacks it too.",
            ),
            (self.gap, "the duality gap of the last solve", "Try another seed (--seed)."),
            (
                self.grid,
                "the error of the density's grid",
                "Give the density on a finer and wider grid, or as a wavefunction.",
            ),
        )
        warn_unconverged(
            f"The energy did not converge: its error estimate is {self.total:.2g} hartree, and "
            f"{self.target:.2g} was asked for. The largest part, {size:.2g}, is {part}. {cure}",
            stacklevel=3,
        )


def rate(group: Group) -> float:
    """The least power of N at which the error falls. A sphere has one dimension to resolve."""
    return 1.5 if len(group.axes) == 3 else 1.0


def symmetry_error(group: Group, w_inf: float) -> float:
    """What is lost by averaging a density that has its symmetry only to rounded coordinates."""
    return group.asymmetry**2 * abs(w_inf)


def _aliasing(density: Density, result: Result) -> float:
    """How far the cost moves, to first order, if only every other voxel is used."""
    if not (uniform := find_grid(density.points)):
        return 0.0
    grid, voxels = uniform
    signs = 1 - 2 * (_CHEQUERS @ np.array(np.unravel_index(voxels, grid.shape)) % 2)
    shares = density.masses / density.num_electrons
    assert result.basis is not None
    points = torch.tensor(density.points)
    values = result.basis.potential(points, result.multipliers.cpu())[0].numpy()
    return float(np.abs(signs @ (shares * (values - shares @ values))).max())


def _remainder(ladder: Sequence[Result], power: float) -> float:
    """What further rungs would add, if the error falls with this `power` of N.

    A small rise can precede a larger one, so the one before the last has a say too.
    """
    top = ladder[-1]
    ratios = [(top.num_constraints / each.num_constraints, each.cost) for each in ladder[:-1]]
    far = [each for each in ratios if each[0] >= _BASELINE] or ratios[:1]
    guesses = [abs(top.cost - cost) / (ratio**power - 1) for ratio, cost in far[-2:]]
    return _SAFETY * max(guesses[-1], guesses[0] / 2) if guesses else math.inf
