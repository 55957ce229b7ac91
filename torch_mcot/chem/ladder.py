"""Choosing atom-centred test functions for a density: a ladder of ever larger bases."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support import memory
from torch_mcot.bases import Multipoles
from torch_mcot.bases.base import Side
from torch_mcot.chem.density.cloud import Density
from torch_mcot.chem.density.electrons import Atoms
from torch_mcot.chem.density.extent import Cells
from torch_mcot.chem.law import ElectronLaw

# For each rung, the number of radial functions of order l = 0, 1, ...
_MAIN_ATOM = ((6, 2, 1), (12, 5, 3, 1), (20, 8, 6, 4, 2), (32, 12, 10, 8, 6, 4, 2))
_MINOR_ATOM = ((2, 1), (4, 2), (6, 3, 2), (9, 5, 4, 2))

_WIDTH = 1.3  # Times an atom's harmonic mean radius: midway, in ratio, between core and tail.
_HOLE = 5e-3  # Electrons. A ball that holds fewer has next to no particles of a plan.
# Polynomials that are fitted outside a hole grow exponentially into it, by their phase across it.
_PHASES = (3.0, 5.5, 7.5, 8.5)
_SLIVER = 0.05  # Electrons. Fewer than this open no new shell.
_MATRICES = 10  # How many N x N matrices are alive at once.
_INDEPENDENT = 1e-6  # The least eigenvalue of the normalised Gram matrix.
_NUM_PROBES = 8000
_SPHERICAL = 1e-6


class _Shell(NamedTuple):
    atom: int
    order: int
    degree: int


class _Centre(NamedTuple):
    """A `minor` one is like a bound hydrogen: less than a pair of electrons, and loosely held.

    `hole` is the phase that each degree of a radial function gains across the atom's empty middle.
    """

    atom: int
    width: float
    hole: float
    electrons: int
    minor: bool


def bases(density: Density, law: ElectronLaw, num_rungs: int) -> list[Multipoles]:
    """Nested bases, without the shells that are all but combinations of simpler ones.

    Whole shells are kept or dropped, so that turning the molecule changes nothing.
    """
    centres = _centres(density)
    widths = np.array([centre.width for centre in sorted(centres)])

    def build(shells: list[_Shell]) -> Multipoles:
        atoms, orders, degrees = (list(column) for column in zip(*shells, strict=True))
        return Multipoles(density.nuclei[atoms], widths[atoms], orders, degrees)

    rungs: dict[_Shell, int] = {}
    for rung in range(num_rungs):
        shells = _shells(centres, density.spacing, rung)
        for shell in sorted(shells, key=lambda s: s.degree + 3 * s.order):
            rungs.setdefault(shell, rung)
    if len(density.nuclei) == 1 and _is_spherical(build([s for s in rungs if s.order]), law):
        rungs = {shell: rung for shell, rung in rungs.items() if not shell.order}
    grouped = sorted(rungs)
    points = law.even_points(_NUM_PROBES)
    side = Side(
        points, law.length_scales(points).expand(-1, 3), points.new_zeros(0, 3, len(points))
    )
    gram = build(grouped).gram(side, side)
    indices = torch.arange(len(gram)).split([2 * shell.order + 1 for shell in grouped])
    rows = dict(zip(grouped, indices, strict=True))
    verdicts = _independent(gram, [rows[shell] for shell in rungs])
    kept = sorted(shell for shell, keep in zip(rungs, verdicts, strict=True) if keep)
    return [build([shell for shell in kept if rungs[shell] <= rung]) for rung in range(num_rungs)]


def require_room(atoms: Atoms, num_electrons: int, num_rungs: int) -> None:
    """Raise a ValueError if the ladder for these atoms cannot fit in memory."""
    valence = np.minimum(atoms.numbers - atoms.cores, num_electrons)
    size = sum(
        (2 * order + 1) * count
        for electrons in valence.tolist()
        for order, count in enumerate(
            _counts(num_rungs - 1, electrons, electrons == 1 < valence.max(), len(valence) == 1)
        )
    )
    memory.require(
        _MATRICES * size**2 + 12 * num_electrons * (num_electrons + size),
        f"{len(valence):,} atoms with {num_electrons:,} electrons and some {size:,} test functions",
        ("Use --accuracy fast (accuracy='fast'), " if num_rungs > 2 else "Use ")
        + "a smaller molecule or a machine with more memory.",
    )


def _centres(density: Density) -> list[_Centre]:
    """What the density looks like around each nucleus, the most tightly bound first."""
    cells = Cells.of(density.points, density.masses, density.nuclei)
    radii, populations = cells.radii(density.spacing), cells.populations()
    holes = (cells.radii_within(_HOLE) - density.spacing / 2).clip(0)
    # A wider atom has less of its phase in the hole.
    widths = np.clip(6 * holes, _WIDTH * radii, 1.5 * _WIDTH * radii).clip(2 * density.spacing)
    phases = 2 * np.arctan(holes / widths)
    attractions = populations / radii
    minor = (populations < 2 - _SLIVER) & (attractions < attractions.max() / 2)
    electrons = np.ceil(populations - _SLIVER).astype(int)
    return [
        _Centre(atom, widths[atom], phases[atom], electrons[atom], minor[atom])
        for atom in np.lexsort((-electrons, minor)).tolist()
    ]


def _counts(rung: int, electrons: int, minor: bool, lone: bool) -> list[int]:
    """The number of radial functions of each order on one atom."""
    spherical, *others = (_MINOR_ATOM if minor else _MAIN_ATOM)[rung]
    # Each shell of electrons puts a kink in the potential.
    return [round(spherical * max(0.7, math.sqrt(electrons / 7)) * (1 + 0.3 * lone)), *others]


def _shells(centres: list[_Centre], spacing: float, rung: int) -> list[_Shell]:
    shells = []
    for atom, width, hole, electrons, minor in centres:
        # On a uniform grid, finer functions would resolve the voxels and not the density.
        finest = 3 * width / spacing + 2 + 1e-9 if spacing else math.inf
        if hole:
            finest = min(finest, _PHASES[rung] / hole)
        for order, count in enumerate(_counts(rung, electrons, minor, len(centres) == 1)):
            shells += [_Shell(atom, order, degree) for degree in range(int(min(count, finest)))]
    return shells


def _is_spherical(anisotropic: Multipoles, law: ElectronLaw) -> bool:
    """Whether these moments vanish. Averaging any plan over rotations then meets them for free."""
    means, norms = anisotropic.statistics(law)
    return bool((means.abs() <= _SPHERICAL * norms).all())


def _independent(gram: Tensor, blocks: list[Tensor]) -> list[bool]:
    """For each block of rows in turn, whether it adds to those kept before it.

    It grows the inverse Cholesky factor, whose large entries betray a small eigenvalue even where
    no pivot is small.
    """
    root = gram.diagonal().rsqrt()
    gram = gram * torch.outer(root, root)
    inverse, kept, verdicts = torch.zeros_like(gram), blocks[0][:0], []
    for block in blocks:
        known, size = inverse[: len(kept), : len(kept)], len(kept) + len(block)
        shared = known @ gram[:, block][kept]
        factor, failed = torch.linalg.cholesky_ex(gram[block][:, block] - shared.T @ shared)
        mixing = torch.cat([-shared.T @ known, torch.eye(len(block), dtype=gram.dtype)], dim=1)
        rows = torch.linalg.solve_triangular(factor, mixing, upper=False)
        verdicts.append(not failed and bool(rows.square().sum() < 1 / _INDEPENDENT))
        if verdicts[-1]:
            inverse[len(kept) : size, :size] = rows
            kept = torch.cat([kept, block])
    return verdicts
