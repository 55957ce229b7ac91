"""A point group, acting on nuclei, on solid harmonics and on plans."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import eigh
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

from torch_mcot.bases import Multipoles
from torch_mcot.constraints.layout import Measure
from torch_mcot.problems.starts import subdivide
from torch_mcot.solvers.result import Result

# The extra particles that stand for a continuous group. More give a smoother, larger plan.
_TURNED_COPIES = 800
_WEIGHTLESS = 1e-13  # Particles of less weight are not worth their images.


class Operation(NamedTuple):
    """An orthogonal `matrix (3, 3)`, which takes nucleus `a` to nucleus `images[a]`."""

    matrix: np.ndarray
    images: np.ndarray


@dataclass(frozen=True, eq=False)
class Group:
    """The finite group of `operations` about `centre`, joined by all rotations about `axes`.

    Attributes:
        nuclei: Positions `(A, 3)` that have this symmetry exactly.
        axes: `(0, 3)` for a finite group, `(1, 3)` for an axial one and `(3, 3)` for a sphere's.
        asymmetry: The largest change of the density's moments, at unit norm, by an operation.
    """

    centre: np.ndarray
    nuclei: np.ndarray
    operations: tuple[Operation, ...]
    axes: np.ndarray
    asymmetry: float = 0.0
    _invariants: dict[tuple[int, int], np.ndarray] = field(
        default_factory=dict, init=False, repr=False
    )

    @property
    def order(self) -> float:
        """The number of operations, which is infinite for an atom or a linear molecule."""
        return math.inf if len(self.axes) else len(self.operations)

    @property
    def name(self) -> str:
        """Its Schoenflies symbol, with "Kh" for a sphere's and "Coov" and "Dooh" for axial ones."""
        if len(self.axes):
            return "Kh" if len(self.axes) == 3 else "Coov" if len(self.operations) == 1 else "Dooh"
        matrices = np.stack([each.matrix for each in self.operations])
        proper = np.linalg.det(matrices) > 0
        traces = np.trace(matrices, axis1=1, axis2=2)
        angles = np.arccos(((traces[proper] - 1) / 2).clip(-1, 1))
        fold = round(2 * np.pi / angles[angles > 1e-3].min(initial=2 * np.pi))
        turns = proper.sum()
        mirrors = np.isclose(traces[~proper], 1).sum()
        inverts = np.isclose(traces, -3).any()
        if turns > 2 * fold:
            return {3: "T", 4: "O", 5: "I"}[fold] + ("h" if inverts else "d" if mirrors else "")
        if turns == 2 * fold:
            return f"D{fold}" + ("h" if mirrors > fold else "d" if mirrors else "")
        if fold == 1:
            return "Cs" if mirrors else "Ci" if inverts else "C1"
        if not (mirrors or proper.all()):
            return f"S{2 * fold}"
        return f"C{fold}" + ("v" if mirrors > 1 else "h" if mirrors else "")

    @property
    def is_spherical(self) -> bool:
        """Whether it has all rotations."""
        return len(self.axes) == 3

    @property
    def is_polar(self) -> bool:
        """Whether it leaves any point but the centre in its place."""
        changes = np.concatenate([each.matrix - np.eye(3) for each in self.generators])
        return bool(np.linalg.matrix_rank(changes, tol=1e-6) < 3)

    @property
    def generators(self) -> list[Operation]:
        """Operations whose products fill the group: those of a turn by one radian are dense."""
        stay = np.arange(len(self.nuclei))
        turns = [Operation(Rotation.from_rotvec(axis).as_matrix(), stay) for axis in self.axes]
        return [*self.operations, *turns]

    @functools.cached_property
    def orbits(self) -> list[np.ndarray]:
        """The indices of each set of equivalent nuclei."""
        links = np.zeros((len(self.nuclei),) * 2, dtype=bool)
        for operation in self.operations:
            links[np.arange(len(links)), operation.images] = True
        count, labels = connected_components(links)
        return [np.flatnonzero(labels == label) for label in range(count)]

    def invariants(self, orbit: int, order: int) -> np.ndarray:
        """The symmetric sums of an orbit's harmonics: orthonormal rows `(n, atoms (2 l + 1))`."""
        if (orbit, order) not in self._invariants:
            self._invariants[orbit, order] = self._fixed_space(self.orbits[orbit], order)
        return self._invariants[orbit, order]

    def _fixed_space(self, orbit: np.ndarray, order: int) -> np.ndarray:
        size = len(orbit) * (2 * order + 1)
        if self.order == 1:
            return np.eye(size)
        misfit = np.zeros((size, size))
        for matrix, images in self.generators:
            action = np.kron(orbit[:, None] == images[orbit], harmonic_rotation(matrix, order))
            misfit += 2 * np.eye(size) - action - action.T
        values, vectors = eigh(misfit)
        span = vectors[:, values < 1e-8]
        # Rounding errors choose a basis of an eigenspace, and a checkpoint needs the same again.
        generic = np.random.default_rng(0).normal(size=span.shape)
        left, _, right = np.linalg.svd(span.T @ generic)
        return (span @ left @ right).T

    def unfold(self, plan: Measure, highest_order: int, seed: int) -> Measure:
        """The average of `plan` over the group, exact for harmonics up to `highest_order`."""
        matrices = np.stack([operation.matrix for operation in self.operations])
        centre = torch.from_numpy(self.centre)
        offsets = plan.positions - centre
        weights = plan.weights
        if len(self.axes):
            # Heavy particles get more copies, and each copy faces its own way.
            plan = subdivide(Measure(offsets, weights), len(weights) + _TURNED_COPIES)
            weights = plan.weights
            rng = np.random.default_rng(seed)
            if len(self.axes) == 1:
                steps = np.linspace(0, 2 * np.pi, max(3, highest_order + 1), endpoint=False)
                even = Rotation.from_rotvec(np.outer(steps, self.axes))
                random = Rotation.from_rotvec(
                    rng.uniform(0, 2 * np.pi, (len(weights), 1)) * self.axes
                )
            else:
                even = Rotation.create_group("T")
                random = Rotation.random(len(weights), rng)
            offsets = plan.positions @ torch.from_numpy(random.as_matrix())
            matrices = (even.as_matrix()[:, None] @ matrices).reshape(-1, 3, 3)
        images = offsets @ torch.from_numpy(matrices).mT[:, None]
        return Measure(images.flatten(0, 1) + centre, weights.repeat(len(images)) / len(images))

    def unfold_result(self, result: Result, highest_order: int) -> Result:
        """`result`, with its plan averaged as by `unfold`."""
        alive = result.weights.cpu() > _WEIGHTLESS
        plan = Measure(result.positions.cpu()[alive], result.weights.cpu()[alive])
        plan = self.unfold(plan, highest_order, result.settings["seed"])
        return replace(
            result,
            positions=plan.positions.to(result.positions),
            weights=plan.weights.to(result.weights),
        )


def harmonic_rotation(matrix: np.ndarray, order: int) -> np.ndarray:
    """The orthogonal `D (2 l + 1, 2 l + 1)` with `S_l(matrix @ u) = D @ S_l(u)`."""
    shell, directions, inverse = _samples(order)
    return (inverse @ shell.values(torch.from_numpy(directions @ matrix.T)).numpy()).T


@functools.cache
def _samples(order: int) -> tuple[Multipoles, np.ndarray, np.ndarray]:
    shell = Multipoles([[0.0, 0.0, 0.0]], [1.0], [order], [0])
    directions = np.random.default_rng(0).normal(size=(8 * order + 8, 3))
    return shell, directions, np.linalg.pinv(shell.values(torch.from_numpy(directions)).numpy())
