"""Choosing atom-centred test functions for a density: a ladder of ever larger bases."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mcot.bases import Multipoles
from torch_mcot.bases.base import Side
from torch_mcot.chem.density.cloud import Density
from torch_mcot.chem.law import ElectronLaw

# For each rung, the number of radial functions of order l = 0, 1, ...
_MAIN_ATOM = ((6, 2, 1), (12, 5, 3, 1), (20, 8, 6, 4, 2), (32, 12, 10, 8, 6, 4, 2))
_BOUND_HYDROGEN = ((2, 1), (4, 2), (6, 3, 2), (9, 5, 4, 2))

_WIDTH = 1.3  # Bohr, over the root of Z: midway, in ratio, between the core and the tail.
_INDEPENDENT = 1e-6  # The least eigenvalue of the normalised Gram matrix.
_NUM_PROBES = 8000
_SPHERICAL = 1e-6


class _Shell(NamedTuple):
    atom: int
    order: int
    degree: int


def bases(density: Density, law: ElectronLaw, num_rungs: int) -> list[Multipoles]:
    """Nested bases, without the shells that are all but combinations of simpler ones.

    Whole shells are kept or dropped, so that turning the molecule changes nothing.
    """
    widths = _widths(density)

    def build(shells: list[_Shell]) -> Multipoles:
        atoms, orders, degrees = (list(column) for column in zip(*shells, strict=True))
        return Multipoles(density.nuclei[atoms], widths[atoms], orders, degrees)

    rungs: dict[_Shell, int] = {}
    for rung in range(num_rungs):
        for shell in sorted(_shells(density, widths, rung), key=lambda s: s.degree + 3 * s.order):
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


def _widths(density: Density) -> np.ndarray:
    # Without its core, an atom's density has no short length scale.
    charges = np.where(density.core_electrons > 0, 2, density.atomic_numbers)
    return np.maximum(_WIDTH / np.sqrt(charges), 2 * density.spacing)


def _shells(density: Density, widths: np.ndarray, rung: int) -> list[_Shell]:
    shells, numbers = [], density.atomic_numbers
    for atom in np.argsort(-numbers, kind="stable").tolist():
        counts = list((_BOUND_HYDROGEN if numbers[atom] == 1 < numbers.max() else _MAIN_ATOM)[rung])
        # Each shell of electrons puts a kink in the potential.
        electrons = min(numbers[atom] - density.core_electrons[atom], density.num_electrons)
        counts[0] = round(
            counts[0] * max(0.7, math.sqrt(electrons / 7)) * (1 + 0.3 * (len(numbers) == 1))
        )
        # On a uniform grid, finer functions would resolve the voxels and not the density.
        finest = 3 * widths[atom] / density.spacing + 2 if density.spacing else math.inf
        for order, count in enumerate(counts):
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
