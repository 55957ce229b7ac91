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
_MINOR_WIDTH = 1.7  # The shells on a minor atom, which has no core, are so much wider,
_MINOR_FREQUENCY = 1.9  # and count as so many times finer.
_EMPTY = 5e-3  # Electrons. A region that holds fewer has next to no particles of a plan.
# Polynomials grow exponentially into an empty region, by their phase across it. These are the
# most that each rung allows in an atom's middle, and the most beyond the density.
_HOLE_PHASES, _TAIL_PHASE = (4.0, 7.0, 10.0, 14.0, 18.0), 16.0
_SLIVER = 0.05  # Electrons. Fewer than this open no new shell.
_MATRICES = 10  # How many N x N matrices are alive at once.
_SECOND_BASIS = (130, 40)  # About its functions on a main and on a minor atom.


class Centre(NamedTuple):
    """A set of equivalent atoms.

    Attributes:
        width: That of their test functions.
        hole: The radius of an atom's empty middle, and `reach` the distance to the density's end.
        minor: Whether it is like a bound hydrogen: less than a pair of electrons, loosely held.
        bare: Whether it has too few electrons to hold test functions, like a distant proton.
        spacing: That of the density's voxels, if it has any.
    """

    width: float
    hole: float
    reach: float
    electrons: float
    minor: bool
    bare: bool
    spacing: float

    def frequency(self, order: int, degree: int) -> float:
        """How fine a shell is. In molecules of light atoms, those of one frequency add alike."""
        if self.minor:
            return _MINOR_FREQUENCY * (1 + degree + 1.3 * order)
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


def centres(density: Density, group: Group) -> list[Centre]:
    """One for each orbit of `group`. A grid is less symmetric than its density, so it averages."""
    cells, spacing = Cells.of(density.points, density.masses, density.nuclei), density.spacing
    holes = (cells.radii_within(_EMPTY) - spacing / 2).clip(0)
    table = np.stack([cells.radii(spacing), cells.populations(), holes], axis=1)
    radii, populations, holes = np.stack([table[orbit].mean(0) for orbit in group.orbits]).T
    # A wider atom has less of its phase in the hole.
    widths = np.clip(6 * holes, _WIDTH * radii, 1.5 * _WIDTH * radii).clip(2 * spacing)
    attractions = populations / radii
    minor = (populations < 2 - _SLIVER) & (attractions < attractions.max() / 2)
    widths[minor] *= _MINOR_WIDTH
    bare = populations < _SLIVER * min(1, populations.max())
    alone = (Cells.of(density.points, density.masses, group.nuclei[o[:1]]) for o in group.orbits)
    reaches = [each.radius_holding(1 - _EMPTY / density.num_electrons) for each in alone]
    spacings = [spacing] * len(widths)
    rows = zip(widths.tolist(), holes, reaches, populations, minor, bare, spacings, strict=True)
    return list(map(Centre._make, rows))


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
