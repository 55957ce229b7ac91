"""What a density looks like around each nucleus, and which shells it calls for there."""

import math
from typing import NamedTuple

import numpy as np

from torch_mcot._support import memory
from torch_mcot.chem.density.cloud import Density
from torch_mcot.chem.density.electrons import Atoms
from torch_mcot.chem.density.extent import Cells
from torch_mcot.chem.symmetry.group import Group

_WIDTH = 1.3  # Times an atom's harmonic mean radius: midway, in ratio, between core and tail.
# The most, as a share of the distance to an edge. Narrower functions spend less of their range
# beyond it, so that more of them are independent, and they resolve the edge itself less well.
_WIDTH_WITHIN_EDGE = 0.45
_MINOR_WIDTH = 1.7  # The shells on a minor atom, which has no core, are so many times wider.
_MINOR_FINENESS = 1.9  # They count as so many times finer, since they add less to the energy.
_EMPTY = 5e-3  # Electrons. A region that holds fewer has next to no particles of a plan.
# A polynomial that is small on the density can grow like exp(phase) in an empty region, where the
# phase is the angle that its Chebyshev factor turns through there. A larger phase allows more
# functions, and makes the solves fail more often.
_HOLE_PHASES = (4.0, 7.0, 10.0, 14.0, 18.0)  # The most in an atom's empty middle, for each rung.
_TAIL_PHASE = 16.0  # The most beyond the density.
_FEW_ELECTRONS = 0.05  # So many more or fewer do not change what kind an atom is.
_MATRICES = 10  # How many N x N matrices are alive at once.
_SECOND_BASIS = (130, 40)  # About its functions on a main and on a minor atom.


class AtomProfile(NamedTuple):
    """The density around each of a set of equivalent atoms, as far as its shells depend on it.

    Attributes:
        width: The length scale of their test functions.
        hole: The radius of an atom's empty middle, and `reach` the distance to the density's end.
        minor: Whether it is like a bound hydrogen: less than a pair of electrons, loosely held.
        bare: Whether it has too few electrons to hold test functions, like a distant proton.
        spacing: The edge of the density's voxels; 0 if it has none.
    """

    width: float
    hole: float
    reach: float
    electrons: float
    minor: bool
    bare: bool
    spacing: float

    def fineness(self, order: int, degree: int) -> float:
        """How fine a shell is. In molecules of light atoms, equally fine ones add alike."""
        if self.minor:
            return _MINOR_FINENESS * (1 + degree + 1.3 * order)
        if order:
            return 0.72 * (1 + degree) + 2.2 * order
        # Each shell of electrons puts a kink in the potential.
        return (1 + degree) / (2 * max(0.75, math.sqrt(self.electrons / 8)))

    def num_degrees(self, order: int, rung: int) -> int:
        """The most radial functions that the density supports."""
        if self.bare:
            return 0
        # On a uniform grid, finer functions would resolve the voxels and not the density.
        voxels = 3 * self.width / self.spacing + 2 + 1e-9 if self.spacing else math.inf
        most = min(voxels, _TAIL_PHASE / (2 * math.atan2(self.width, self.reach)))
        if self.hole:
            phase = _HOLE_PHASES[min(rung, len(_HOLE_PHASES) - 1)]
            most = min(most, phase / (2 * math.atan(self.hole / self.width)))
        return int(most) if order <= voxels else 0


def atom_widths(density: Density) -> np.ndarray:
    """A length `(A,)` for each atom, before it is known which are alike."""
    cells = Cells.of(density.points, density.masses, density.nuclei)
    return _WIDTH * cells.radii(density.spacing)


def atom_profiles(density: Density, group: Group) -> list[AtomProfile]:
    """One for each orbit of `group`. A grid is less symmetric than its density, so it averages."""
    cells = Cells.of(density.points, density.masses, density.nuclei)
    spacing = density.spacing
    holes = (cells.radii_within(_EMPTY) - spacing / 2).clip(0)
    table = np.stack([cells.radii(spacing), cells.populations(), holes], axis=1)
    radii, populations, holes = np.stack([table[orbit].mean(0) for orbit in group.orbits]).T
    usual = _WIDTH * radii
    if density.has_edge():
        usual = usual.clip(max=_WIDTH_WITHIN_EDGE * cells.distances.max())
    # Wider functions have less of their phase in the hole.
    widths = np.clip(6 * holes, usual, 1.5 * usual).clip(2 * spacing)
    attractions = populations / radii
    minor = (populations < 2 - _FEW_ELECTRONS) & (attractions < attractions.max() / 2)
    widths[minor] *= _MINOR_WIDTH
    bare = populations < _FEW_ELECTRONS * min(1, populations.max())
    alone = (Cells.of(density.points, density.masses, group.nuclei[o[:1]]) for o in group.orbits)
    reaches = [each.radius_holding(1 - _EMPTY / density.num_electrons) for each in alone]
    spacings = [spacing] * len(widths)
    rows = zip(widths.tolist(), holes, reaches, populations, minor, bare, spacings, strict=True)
    return list(map(AtomProfile._make, rows))


def require_room(atoms: Atoms, num_electrons: int) -> None:
    """Raise a ValueError if two bases for these atoms, without symmetry, cannot fit in memory."""
    valence = np.minimum(atoms.numbers - atoms.cores, num_electrons)
    size = sum(
        _SECOND_BASIS[bool(electrons == 1 < valence.max())] for electrons in valence.tolist()
    )
    memory.require(
        _MATRICES * size**2 + 12 * num_electrons * (num_electrons + size),
        f"{len(valence):,} atoms with {num_electrons:,} electrons and some {size:,} test functions",
        "Use a smaller molecule or a machine with more memory.",
    )
