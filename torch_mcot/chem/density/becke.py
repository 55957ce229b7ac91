"""An atom-centred integration grid that follows the size of a density. It needs PySCF."""

import math
from collections.abc import Iterator

import numpy as np
from pyscf import gto
from pyscf.dft import gen_grid, radi
from scipy.integrate import lebedev_rule
from scipy.spatial import KDTree

from torch_mcot.chem.density.extent import Cells

_VALUES_PER_BLOCK = 2_000_000  # It bounds the memory.
# The Lebedev rules with negative weights, and the next larger ones without.
_POSITIVE_RULES = {74: 86, 230: 302, 266: 302}
_PROBE_STEP = 0.1  # In the logarithm of the radius.
_NEGLECTED = 1e-9  # The share of the electrons beyond the density's reach.
_REACH = 13.0  # In Treutler's unit of length. His last shell lies at 15 to 20.
_USUAL_RANGE = 40.0  # The reach over the mean radius, for which PySCF's numbers of shells suffice.
# A lone atom has so many times the radial shells, and at most so many directions: its density has
# few harmonics, and is given many radial test functions.
_LONE_REFINEMENT = 3
_LONE_DIRECTIONS = 194


def becke_grid(
    basis: gto.Mole, matrix: np.ndarray, elements: np.ndarray, level: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return points `(P, 3)` and positive weights `(P,)` for the density `matrix` over `basis`.

    The grid is PySCF's at `level`, with every length taken from the density and the geometry. The
    `elements` `(C,)` set only numbers of points and ratios. Ghosts carry density, so get points.
    """
    centres = basis.atom_coords()
    exponents = np.concatenate([basis.bas_exp(shell) for shell in range(basis.nbas)])
    shortest, longest = exponents.max() ** -0.5, exponents.min() ** -0.5
    # The partition divides by the distance between centres, and a ghost may sit on an atom.
    order = np.argsort(-elements, kind="stable")
    places = (centres[order] / longest).round(5) + 0.0
    distinct = order[np.unique(places, axis=0, return_index=True)[1]]
    centres = centres[distinct]
    numbers = np.clip(elements[distinct], 1, 103).astype(int)

    cells = _rough_quadrature(basis, matrix, centres, shortest / 10, 8 * longest)
    reach = cells.radius_holding(1 - _NEGLECTED)
    gaps = KDTree(centres).query(centres, [2])[0][:, 0]
    frame = gto.M(
        atom=[(f"{gto.elements.ELEMENTS[z]}{i}", centres[i]) for i, z in enumerate(numbers)],
        basis={"default": [[0, [1.0, 1.0]]]},
        unit="bohr",
        spin=None,
        verbose=0,
    )
    spheres = {
        frame.atom_symbol(atom): _sphere(number, level, reach, radius, gap)
        for atom, (number, radius, gap) in enumerate(zip(numbers, cells.radii(), gaps, strict=True))
    }
    return gen_grid.get_partition(frame, spheres, radi.treutler_atomic_radii_adjust)


def orbitals_on(basis: gto.Mole, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Rows of `points` `(P, 3)`, each with the values `(rows, n)` of the basis functions there."""
    block = max(1, _VALUES_PER_BLOCK // basis.nao_nr())
    for start in range(0, len(points), block):
        rows = slice(start, start + block)
        yield rows, basis.eval_gto("GTOval", points[rows])


def density_on(basis: gto.Mole, matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The values `(P,)` of the density `matrix` over `basis`."""
    return np.concatenate([((f @ matrix) * f).sum(axis=1) for _, f in orbitals_on(basis, points)])


def _rough_quadrature(
    basis: gto.Mole, matrix: np.ndarray, centres: np.ndarray, inner: float, outer: float
) -> Cells:
    """A rough quadrature of the density along a few rays from each centre."""
    directions, angles = lebedev_rule(7)
    radii = outer * np.exp(-np.arange(0, math.log(outer / inner), _PROBE_STEP))
    offsets = (radii[:, None, None] * directions.T).reshape(-1, 3)
    points = (centres[:, None] + offsets).reshape(-1, 3)
    volumes = np.tile(np.outer(_PROBE_STEP * radii**3, angles).ravel(), len(centres))
    own = KDTree(centres).query(points)[1] == np.arange(len(centres)).repeat(len(offsets))
    points, volumes = points[own], volumes[own]
    return Cells.of(points, volumes * np.abs(density_on(basis, matrix, points)), centres)


def _sphere(
    element: int, level: int, reach: float, radius: float, gap: float
) -> tuple[np.ndarray, np.ndarray]:
    """Offsets `(P, 3)` and volumes `(P,)` around a centre that is `gap` from the nearest other."""
    period = np.searchsorted([2, 10, 18, 36, 54, 86], element)
    shells = gen_grid.RAD_GRIDS[level]
    size = gen_grid.LEBEDEV_ORDER[gen_grid.ANG_ORDER[level, period]]
    # Near the centre the radius grows like the cube of the shell's index.
    count = max(shells[period], round(shells[1] * np.cbrt(reach / radius / _USUAL_RANGE)))
    lone = math.isinf(gap)
    radii, steps = radi.treutler_ahlrichs(count * (_LONE_REFINEMENT if lone else 1), 0)
    radii, steps = radii * reach / _REACH, steps * reach / _REACH
    if lone:
        sizes = np.full(len(radii), min(size, _LONE_DIRECTIONS))
    else:
        stretch = radi.BRAGG_RADII[element] / min(gap / 2, reach / 8)
        sizes = gen_grid.nwchem_prune(element, stretch * radii, size)
    offsets = []
    volumes = []
    for each in np.unique(sizes):
        rule = gen_grid.MakeAngularGrid(_POSITIVE_RULES.get(each, each))
        chosen = sizes == each
        offsets.append((radii[chosen, None, None] * rule[:, :3]).reshape(-1, 3))
        volumes.append(np.outer(4 * np.pi * (radii**2 * steps)[chosen], rule[:, 3]).ravel())
    return np.concatenate(offsets), np.concatenate(volumes)
