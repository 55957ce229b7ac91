"""Finding the point group of a density. Its nuclei propose operations, and its moments decide."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree

from torch_mcot.bases import Multipoles
from torch_mcot.chem.law import ElectronLaw
from torch_mcot.chem.symmetry.group import Group, Operation, harmonic_rotation

# The moments that are compared. More find subtler asymmetry, and take longer.
_ORDERS = range(7)
# A ring of lumps about one centre shows only in the order of their number.
_LONE_ORDERS = range(11)
_DEGREES = range(3)
_NOISE = 3e-5  # What an SCF's convergence and a turned grid leave in moments of unit norm.
_MISPLACED = 3e-3  # In widths. Coordinates that were typed with three decimals are within it.
_LARGEST_GROUP = 120  # An icosahedron's.
_NUM_PROBES = 2000  # The points that give the moments their norms, which need not be exact.


def trivial_group(nuclei: np.ndarray) -> Group:
    """The identity alone."""
    identity = Operation(np.eye(3), np.arange(len(nuclei)))
    return Group(nuclei.mean(0), nuclei, (identity,), np.zeros((0, 3)))


def find_group(law: ElectronLaw, widths: np.ndarray) -> Group:
    """The largest group found that leaves `law` unchanged. Its atoms have these `widths (A,)`."""
    nuclei = law.nuclei.numpy()
    trivial = trivial_group(law.nuclei.numpy())
    offsets = nuclei - trivial.centre
    slack = _MISPLACED * widths.min()
    line = np.linalg.svd(offsets, full_matrices=len(offsets) < 3)[2][0]
    is_linear = np.abs(offsets - np.outer(offsets @ line, line)).max() < slack
    moments = _Moments(law, widths)
    if not is_linear:
        return _largest_finite(trivial, offsets, moments, slack)
    dipole, frame = _principal_axes(law, trivial.centre, line if len(nuclei) > 1 else None)
    for group in _continuous(trivial, [line] if len(nuclei) > 1 else [*frame, dipole], slack):
        if moments.allow(group):
            return replace(group, asymmetry=moments.asymmetry(group))
    # The nuclei fix no frame, so points on the density's principal axes stand in for more. Where
    # those are degenerate, the axes of its grid are the next guess.
    lengths = np.tile([2, 3, 4], 2)[:, None] * (np.abs(offsets).max() + widths.max())
    marked = (np.r_[offsets, np.r_[axes, -axes] * lengths] for axes in (frame, np.eye(3)))
    groups = (_largest_finite(trivial, points, moments, slack) for points in marked)
    return max(groups, key=lambda group: group.order)


def _largest_finite(trivial: Group, points: np.ndarray, moments: "_Moments", slack: float) -> Group:
    """The density's largest group among the symmetries of `points`, which begin with the nuclei."""
    kept = [
        each
        for each in _congruences(points, slack)
        if moments.allow(_finite(trivial, points, [each], exact=False))
    ]
    closed = _closure(kept)
    if not 1 < len(closed) <= _LARGEST_GROUP:
        return trivial
    group = _finite(trivial, points, closed, exact=True)
    return replace(group, asymmetry=moments.asymmetry(group)) if moments.allow(group) else trivial


def asymmetry(law: ElectronLaw, widths: np.ndarray, group: Group) -> float:
    """The most that `group` changes a moment of unit norm of a `law` with the same nuclei."""
    return _Moments(law, widths).asymmetry(group)


class _Moments:
    """Smooth multipole moments of a density about each of its nuclei, at unit norm."""

    def __init__(self, law: ElectronLaw, widths: np.ndarray) -> None:
        self._law = law
        self._nuclei = law.nuclei.numpy()
        self._orders = _ORDERS if len(self._nuclei) > 1 else _LONE_ORDERS
        # One width for all, since which atoms are alike is not known yet.
        self._width = 2 * float(np.exp(np.log(widths).mean()))
        self._moments = list[np.ndarray]()

    def _by_order(self) -> list[np.ndarray]:
        """For each l, the moments `(A, degrees, 2 l + 1)`. Most geometries never ask for them."""
        if not self._moments:
            law = self._law
            count = len(self._nuclei)
            atoms, orders, degrees = np.array(
                [*itertools.product(range(count), self._orders, _DEGREES)]
            ).T
            probes = Multipoles(
                self._nuclei[atoms], np.full(len(atoms), self._width), orders, degrees
            )
            means = probes.moments(law.points, law.weights).view(count, -1)
            squares = probes.values(law.even_points(_NUM_PROBES)).square().mean(0).view(count, -1)
            sizes = [len(_DEGREES) * (2 * order + 1) for order in self._orders]
            for mean, square in zip(means.split(sizes, 1), squares.split(sizes, 1), strict=True):
                self._moments.append(
                    (mean / square.mean().sqrt()).view(count, len(_DEGREES), -1).numpy()
                )
        return self._moments

    def asymmetry(self, group: Group) -> float:
        """The most that one of the group's generators changes a moment."""
        largest = 0.0
        for matrix, images in group.generators:
            if np.allclose(matrix, np.eye(3)):
                continue
            for order, table in zip(self._orders, self._by_order(), strict=True):
                changes = table[images] - table @ harmonic_rotation(matrix, order).T
                largest = max(largest, float(np.linalg.norm(changes, axis=2).max()))
        return largest

    def allow(self, group: Group) -> bool:
        """Whether the density is as symmetric as the rounding of its geometry lets it be."""
        offsets = self._nuclei - group.centre
        misfit = max(
            np.abs(offsets @ m.T - offsets[images]).max() for m, images in group.generators
        )
        return self.asymmetry(group) <= _NOISE + 5 * misfit / self._width


def _principal_axes(
    law: ElectronLaw, centre: np.ndarray, line: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The dipole's direction, and the rows `(3, 3)` of a frame, of which one is any `line`."""
    offsets = law.points - torch.from_numpy(centre)
    dipole = (law.weights @ offsets).numpy()
    spread = ((offsets.T * law.weights) @ offsets).numpy()
    size = np.trace(spread) ** 0.5
    # A weak field moves the dipole at first order, and the spread only at second.
    spread = spread + size * np.outer(dipole, dipole) / (np.linalg.norm(dipole) + _NOISE * size)
    if line is not None:
        across = np.eye(3) - np.outer(line, line)
        spread = across @ spread @ across
    frame = np.linalg.eigh(spread)[1].T
    return dipole / np.linalg.norm(dipole) if dipole.any() else frame[0], frame


def _continuous(trivial: Group, axes: list[np.ndarray], slack: float) -> Iterator[Group]:
    """The groups of a sphere and of a cylinder about each of `axes`, the larger ones first."""
    offsets = trivial.nuclei - trivial.centre
    identity = trivial.operations[0]
    if len(offsets) == 1:
        yield replace(trivial, axes=np.eye(3))
    distances, opposite = KDTree(offsets).query(-offsets)
    for axis in axes:
        along = np.outer(offsets @ axis, axis)
        if distances.max() < slack:
            operations = identity, Operation(-np.eye(3), opposite)
            yield Group(
                trivial.centre,
                trivial.centre + (along - along[opposite]) / 2,
                operations,
                axis[None],
            )
        yield Group(trivial.centre, trivial.centre + along, (identity,), axis[None])


def _congruences(points: np.ndarray, slack: float) -> Iterator[Operation]:
    """The orthogonal maps of `points (n, 3)` to themselves. They must not lie on one line."""
    lengths = np.linalg.norm(points, axis=1)
    tree = KDTree(points)
    first = lengths.argmax()
    second = np.linalg.norm(np.cross(points, points[first]), axis=1).argmax()
    apart = np.linalg.norm(points[first] - points[second])
    alike = (
        np.flatnonzero(np.abs(lengths - lengths[each]) < 2 * slack) for each in (first, second)
    )
    for i, j in itertools.product(*alike):
        if abs(np.linalg.norm(points[i] - points[j]) - apart) < 4 * slack:
            for sign in (1, -1):
                guess = _fit(points[[first, second]], points[[i, j]], sign)
                images = tree.query(points @ guess.T)[1]
                matrix = _fit(points, points[images], sign)
                is_permutation = len({*images}) == len(images)
                if is_permutation and np.abs(points @ matrix.T - points[images]).max() < slack:
                    yield Operation(matrix, images)


def _fit(points: np.ndarray, images: np.ndarray, sign: float) -> np.ndarray:
    """The orthogonal matrix of determinant `sign` that takes `points` nearest to `images`."""
    left, _, right = np.linalg.svd(images.T @ points)
    return left * [1, 1, np.sign(sign * np.linalg.det(left @ right))] @ right


def _closure(operations: list[Operation]) -> list[Operation]:
    """All products, the identity first. One within the tolerances may have been missed."""

    def key(each: Operation) -> tuple[bool, ...]:
        return np.linalg.det(each.matrix) < 0, *each.images

    found = {key(each): each for each in operations}
    pending = list(operations)
    while pending and len(found) <= _LARGEST_GROUP:
        matrix, images = pending.pop()
        for other in operations:
            product = Operation(matrix @ other.matrix, images[other.images])
            if found.setdefault(key(product), product) is product:
                pending.append(product)
    return [found[name] for name in sorted(found)]


def _finite(trivial: Group, points: np.ndarray, operations: list[Operation], exact: bool) -> Group:
    """The `operations` on `points`, the nuclei first. If `exact`, both are fitted to each other."""
    for _ in range(5 * exact):
        points = np.mean([points[images] @ matrix for matrix, images in operations], axis=0)
        operations = [
            Operation(_fit(points, points[i], np.linalg.det(m)), i) for m, i in operations
        ]
    count = len(trivial.nuclei)
    own = tuple(Operation(matrix, images[:count]) for matrix, images in operations)
    return replace(trivial, nuclei=trivial.centre + points[:count], operations=own)
