"""What a cube file does not say: the unit of its values, and what happens at the box's faces."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import constants, ndimage
from scipy.spatial import KDTree

from torch_mcot._support import memory
from torch_mcot.chem.density.electrons import Atoms, relative_miscount
from torch_mcot.chem.density.grids import UniformGrid

BOHR_PER_ANGSTROM = constants.angstrom / constants.value("Bohr radius")
# Electrons per bohr^3: between covalent bonds and hydrogen bonds, and above van der Waals contacts.
_BOND, _CONTACT = 0.05, 0.01
# Electrons that are too few to mention.
_NEGLIGIBLE = 1e-3
_IMAGES = np.array(list(product(range(-2, 3), repeat=3)))


def is_per_cubic_angstrom(
    grid: UniformGrid, values: np.ndarray, atoms: Atoms, stated: int | None
) -> bool:
    """Whether `values` `(P,)` give a plausible electron count in that unit, and not per bohr^3."""
    total = values.sum() * grid.voxel_volume
    ratio = BOHR_PER_ANGSTROM**3
    # A voxel on a heavy nucleus also multiplies the count.
    if not (total > 0.5 * ratio and values.max() < 0.25 * values.sum()):
        return False
    nearest = np.rint(_indices(grid, atoms.positions)).clip(0, np.array(grid.shape) - 1).astype(int)
    points = grid.origin + nearest @ grid.axes
    values = values.reshape(grid.shape)[tuple(nearest.T)]
    in_bohr, in_angstrom = (
        relative_miscount(total / r, atoms, atoms.lack_cores(points, values / r), stated)
        for r in (1, ratio)
    )
    if not (stated or len(atoms.numbers)):
        return in_angstrom < min(1e-3, in_bohr / 20)
    return in_angstrom < (0.2 if in_bohr > 1 else min(0.02, in_bohr / 5))


def isolate(
    grid: UniformGrid, values: np.ndarray, atoms: Atoms, stated: int | None
) -> tuple[UniformGrid, np.ndarray, Atoms, list[str]]:
    """Make a molecule whole that wraps around a periodic cell, or say what the box cuts off.

    Raises:
        ValueError: The system is extended, or too much is cut off to count the electrons.
    """
    box = values.reshape(grid.shape)
    # What is no density is refused later, with its cause.
    if min(grid.shape) < 4 or not -values[values < 0].sum() < 0.005 * values.sum():
        return grid, values, atoms, []
    seams = {_seam(grid, box, axis) for axis in range(3)}
    lost = _beyond_faces(grid, box)
    inside = values.sum() * grid.voxel_volume
    # A cell loses nothing where tails meet, and a box is seldom tight on some axes only.
    conserved = "empty" in seams and abs(inside - round(inside)) < 0.1 * lost < 0.05
    wraps = seams & {"smooth", "bond"} or ("tails" in seams and conserved)
    if "broken" not in seams and (wraps or _has_stray_atoms(grid, box, atoms)):
        if whole := _unwrap(*_without_repeated_faces(grid, box, atoms), atoms):
            return whole
        if "smooth" in seams:
            raise ValueError(
                "The density continues across the faces of a periodic cell, with no vacuum "
                "between a molecule and its images. Extended systems are not supported: give "
                "one molecule, in a cell with 5 bohr or more of vacuum on every side. If it is "
                "one already, the box cuts it: write it with a wider margin."
            )

    if lost < _NEGLIGIBLE:
        return grid, values, atoms, []
    cut = f"The box cuts the density: roughly {lost:.2g} electrons lie beyond its faces"
    cure = "Write it with a wider margin; a periodic cell needs vacuum around the molecule."
    # The estimate leaves out what lies beyond the edges.
    if stated is None and lost > 0.25 and round(inside + 1.5 * lost) != round(inside):
        raise ValueError(
            f"{cut} and {inside:.4g} within, so the grid is too coarse or too small to count "
            f"them. {cure}"
        )
    return grid, values, atoms, [f"{cut}. {cure}"]


def _heights(grid: UniformGrid) -> np.ndarray:
    """The distance between neighbouring planes of voxels, for each axis."""
    return 1 / np.linalg.norm(np.linalg.inv(grid.axes), axis=0)


def _seam(grid: UniformGrid, box: np.ndarray, axis: int) -> str:
    """Say how the density would continue from the last plane of `axis` into the first.

    It is "empty" there, "broken" by a jump, "smooth", or has a kinked minimum as between two
    cut "tails", which at the density of a "bond" may just be poorly resolved.
    """
    planes = np.moveaxis(box, axis, 0)[[-3, -2, -1, 0, 1, 2]].reshape(6, -1)
    if planes[2:4].sum() * grid.voxel_volume / _heights(grid)[axis] < _NEGLIGIBLE:
        return "empty"
    steps = np.abs(np.diff(planes, axis=0)).sum(axis=1)
    if steps[2] > 3 * max(steps[1], steps[3]) + 1e-3 * planes[2:4].sum():
        return "broken"
    line = planes[:, planes[2:4].sum(axis=0).argmax()]
    bends = np.diff(np.log(line.clip(1e-30)), 2)
    at_seam, beside = bends[1:3].sum(), bends[[0, 3]].sum()
    if at_seam < 0.02 * _heights(grid)[axis] or beside > 0.25 * at_seam:
        return "smooth"
    return "bond" if line[2:4].min() > _BOND else "tails"


def _indices(grid: UniformGrid, positions: np.ndarray) -> np.ndarray:
    return (positions - grid.origin) @ np.linalg.inv(grid.axes)


def _has_stray_atoms(grid: UniformGrid, box: np.ndarray, atoms: Atoms) -> bool:
    """Whether atoms are listed outside the box, and their periodic images all lie in density."""
    indices = np.rint(_indices(grid, atoms.positions)).astype(int)
    outside = indices[((indices < 0) | (indices >= grid.shape)).any(axis=1)]
    if not len(outside):
        return False
    # A pseudopotential leaves a hole at the nucleus.
    near = ndimage.maximum_filter(box, 2 * np.ceil(1 / _heights(grid)).astype(int) + 1, mode="wrap")
    return bool(near[tuple((outside % grid.shape).T)].min() > _CONTACT / 10)


def _without_repeated_faces(
    grid: UniformGrid, box: np.ndarray, atoms: Atoms
) -> tuple[UniformGrid, np.ndarray]:
    """Drop the last planes where they are the first again, as some programs close the cell."""

    def mirrored(axis: int, depth: int) -> bool:
        first, last = box.take(depth, axis), box.take(-1 - depth, axis)
        return bool(np.abs(first - last).sum() <= 1e-6 * np.abs(first).sum())

    # Equal faces also arise from a mirror plane half a voxel outside, but then no atom is on one.
    on_face = (np.abs(_indices(grid, atoms.positions)) < 0.01).any(axis=0)
    if all(mirrored(axis, 0) for axis in range(3)) and any(
        on_face[axis] or not mirrored(axis, 1) for axis in range(3)
    ):
        box = box[:-1, :-1, :-1]
    return replace(grid, shape=box.shape), box


def _unwrap(
    grid: UniformGrid, box: np.ndarray, atoms: Atoms
) -> tuple[UniformGrid, np.ndarray, Atoms, list[str]] | None:
    """Join the atoms, and move each voxel to its image nearest to them. None if it is extended."""
    shape = np.array(grid.shape)
    cell = shape[:, None] * grid.axes
    points = grid.points()
    centres = atoms.positions
    if not len(centres):
        peaks = (box == ndimage.maximum_filter(box, 3, mode="wrap")) & (box > 0.02 * box.max())
        centres = points[peaks.ravel()][np.argsort(-box[peaks])[:100]]
    centres = _join(centres, cell)

    home = np.floor(_indices(grid, centres) / shape).astype(int)
    shifts = (_IMAGES[:, None] - home).reshape(-1, 3)
    nearest = KDTree(np.tile(centres, (len(_IMAGES), 1)) + shifts @ cell).query(points)[1]
    indices = np.indices(grid.shape).reshape(3, -1).T - shifts[nearest] * shape
    low = indices.min(axis=0)
    extent = np.ptp(indices, axis=0) + 1
    memory.require(12 * int(extent.prod()), "The unwrapped cell", "Write it on a coarser grid.")
    whole = np.zeros(extent)
    filled = np.zeros(extent, dtype=bool)
    whole[tuple((indices - low).T)] = box.ravel()
    filled[tuple((indices - low).T)] = True

    border = whole[filled & ~ndimage.binary_erosion(filled)]
    touching = border.sum() * grid.voxel_volume / _heights(grid).mean()
    if border.max() > _CONTACT or touching > 0.15 * box.sum() * grid.voxel_volume:
        return None
    notes = ["The density wraps around a periodic cell, and was unwrapped into one molecule."]
    if touching > _NEGLIGIBLE:
        notes.append(
            f"Roughly {touching:.2g} electrons lie within a bohr of where the molecule's images "
            "meet. A larger cell would separate them better."
        )
    wider = UniformGrid(grid.origin + low @ grid.axes, grid.axes, whole.shape)
    moved = replace(atoms, positions=centres) if len(atoms.numbers) else atoms
    return wider, whole.ravel(), moved, notes


def _join(centres: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Move `centres` `(A, 3)` by lattice vectors, the nearest to those already placed first."""
    centres = centres.copy()
    waiting = np.ones(len(centres), dtype=bool)
    gaps = np.full(len(centres), np.inf)
    targets = centres.copy()
    latest = 0
    for _ in range(len(centres) - 1):
        waiting[latest] = False
        offsets = centres - centres[latest]
        offsets -= np.rint(offsets @ np.linalg.inv(cell)) @ cell
        offsets = offsets[:, None] + _IMAGES @ cell
        lengths = np.linalg.norm(offsets, axis=2)
        closer = np.flatnonzero(lengths.min(axis=1) < gaps)
        gaps[closer] = lengths.min(axis=1)[closer]
        targets[closer] = centres[latest] + offsets[closer, lengths.argmin(axis=1)[closer]]
        latest = int(np.where(waiting, gaps, np.inf).argmin())
        centres[latest] = targets[latest]
    return centres


def _beyond_faces(grid: UniformGrid, box: np.ndarray) -> float:
    """Estimate the electrons outside, by continuing the decay of the outermost planes."""
    lost = 0.0
    for axis, height in enumerate(_heights(grid)):
        planes = np.moveaxis(box, axis, 0)[[0, -1, 1, -2]].sum(axis=(1, 2)).clip(1e-300)
        # No bound density decays more slowly than over about two bohr.
        ratios = np.minimum(planes[:2] / planes[2:].clip(1e-100), np.exp(-height / 2))
        lost += float(planes[:2] @ (ratios / (1 - ratios)))
    return lost * grid.voxel_volume
