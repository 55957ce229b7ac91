"""The size of an error in the potential, measured by what it does to the energy.

A force `f` that the potential lacks lets an electron of stiffness `k` gain `f ** 2 / 2 k`.
"""

import math

import numpy as np
import torch
from scipy.linalg import null_space
from torch import Tensor

from torch_mcot._support.dispatch import chunks
from torch_mcot.bases.base import Side
from torch_mcot.chem.law import ElectronLaw
from torch_mcot.chem.symmetry.invariants import Invariants, SymmetricBasis
from torch_mcot.solvers.result import Result

_STEP = 1e-5  # For finite differences, as a share of the narrowest test functions' width.


def _inverse_gram(basis: SymmetricBasis, result: Result) -> Tensor:
    """The inverse `(N, N)` of the test functions' inner products, under the plan of `result`."""
    positions, weights = result.positions.cpu(), result.weights.cpu()
    size = positions.shape[1]
    itself = torch.diag(weights.new_full((size,), math.inf))
    pieces = (positions[rows] for rows in chunks(len(positions), size**2))
    stiffness = torch.cat([(torch.cdist(x, x) + itself).pow(-3).sum(2) for x in pieces])
    factors = (weights[:, None] / stiffness).sqrt().view(-1, 1).expand(-1, 3)
    side = Side(positions.flatten(0, 1), factors, weights.new_zeros(0, 3, len(factors)))
    gram = basis.gram(side, side)
    gram.diagonal().mul_(1 + 1e-11)
    return torch.cholesky_inverse(torch.linalg.cholesky(gram))


def losses_without(basis: SymmetricBasis, result: Result, blocks: list[Tensor]) -> np.ndarray:
    """For each block of functions, how far the cost would fall without them, up to one factor.

    It is the squared norm of the part of the potential that only the block can give.
    """
    multipliers = result.multipliers.cpu()
    inverse = _inverse_gram(basis, result)
    parts = ((multipliers[rows], inverse[rows][:, rows]) for rows in blocks)
    return np.array([float(own @ torch.linalg.solve(block, own)) for own, block in parts])


def without_net_force(basis: SymmetricBasis, law: ElectronLaw, result: Result) -> Tensor:
    """The nearest multipliers `(N,)` whose potential exerts no force and no torque on `law`.

    The true potential exerts none, since moving a density rigidly keeps its energy. So this
    projection can only bring them closer to it.
    """
    group = basis.group
    multipliers = result.multipliers.cpu()
    offsets = law.points - torch.from_numpy(group.centre)
    reach = float(law.weights @ offsets.norm(dim=1))

    def kept_by_group(axial: bool) -> Tensor:
        """The directions of force, or if `axial` of torque, that symmetry does not rule out."""
        changes = [m * (np.linalg.det(m) if axial else 1) - np.eye(3) for m, _ in group.generators]
        free = null_space(np.concatenate([*changes, group.axes[: 3 * axial]]).round(9), 1e-6)
        return torch.from_numpy(free.T.copy())

    turns = (offsets.cross(axis[None], 1) / reach for axis in kept_by_group(axial=True))
    motions = [*kept_by_group(axial=False), *turns]
    if not (motions and isinstance(basis, Invariants)):
        return multipliers
    step = _STEP * float(basis.whole.widths.min())

    def moved(motion: Tensor) -> Tensor:
        return basis.moments(law.points + step * motion, law.weights)

    rates = torch.stack([moved(each) - moved(-each) for each in motions]) / (2 * step)
    responses = rates @ _inverse_gram(basis, result)
    amounts = torch.linalg.pinv(responses @ rates.T, 1e-12) @ (rates @ multipliers)
    return multipliers - amounts @ responses
