"""The Newton step of a constrained minimisation whose Hessian is block diagonal.

Particles, like the points of a cloud, meet only in the R constraints. So the Hessian `H` of the
Lagrangian has one small block for each, and the linearised optimality (KKT) conditions

    H @ move = force + J.T @ change        J @ move = -residual

reduce to one R x R system for the `change` of the multipliers, with the Schur complement
`J @ inverse(H) @ J.T`. Here `force` is the Lagrangian's gradient, negated.

Each block is factored as `inverse(H) = W.T @ diag(signs) @ W`, and `W` is called its root. Leaving
out the signs *reflects* the negative curvature, which makes a step lead away from a saddle.
"""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg.lapack import dsytrf, dsytrs
from torch import Tensor

from torch_mcot._support.arrays import Array
from torch_mcot._support.dispatch import CHUNK
from torch_mcot._support.shards import WHOLE, Shards

GOOD, FAIR, POOR, WRONG = range(4)

# For each grade but the last, the error that it allows: a share of the block's own predicted gain,
# plus a share of the mean one. Stricter shares give safer but shorter steps.
_ALLOWED_ERRORS = ((0.4, 0.02), (0.75, 0.05), (1.0, 0.3))
# Of a second-order correction, relative to the move. More gives longer steps that miss more often.
_LARGEST_CORRECTION = 0.55
_MOST_KEPT = 8 * CHUNK  # Entries of `W @ J.T`. The rest is computed again, to bound the memory.


class NewtonModel(ABC):
    """The linearised conditions of a batch of separate problems. A subclass factors the blocks.

    The arguments are tensors with one batch axis. For a single problem they may be NumPy arrays
    with none, whose small operations start sooner.

    Args:
        gram: The Gram matrices `(..., R + 1, R + 1)` of the columns of `W @ [J.T, force]`.
        negative_gram: The part of `gram` that comes from rows of negative sign.
        num_negative: How many such rows each problem has.
        must_descend: Whether to reflect the negative curvature of the problems whose `H` is not
            positive definite along their constraints.

    Attributes:
        is_exact: Which problems keep their true curvature.
        reflected_sign: What stands for a sign of -1 in the others. Above 1, it lengthens the step
            along negative curvature.
    """

    reflected_sign = 1

    def __init__(
        self, gram: Array, negative_gram: Array, num_negative: Array, must_descend: bool = True
    ) -> None:
        diagonal = gram.diagonal(0, -2, -1)[..., :-1]
        self._scale = (diagonal + (diagonal == 0)) ** -0.5
        self.is_exact = num_negative == 0
        is_definite = self.is_exact.all()
        exact = gram
        if not is_definite:
            exact = -2 * negative_gram
            exact += gram
        self._lower, self._swaps = _factorise(exact, self._scale)
        self._drift = exact[..., :-1, -1]  # `J @ inverse(H) @ force`.
        if is_definite or not must_descend:
            self.is_exact |= True
            return
        # The inertia test: `H` is positive definite along the constraints exactly when the Schur
        # complement has as many negative eigenvalues as `H`. Each pivot of two rows holds one.
        is_paired = self._swaps < 0
        is_negative = (self._lower.diagonal(0, -2, -1) < 0) & ~is_paired
        self.is_exact |= is_paired.sum(-1) + 2 * is_negative.sum(-1) == 2 * num_negative
        if not self.is_exact.all():
            rows: Any = (~self.is_exact).nonzero()[:, 0] if gram.ndim > 2 else ...
            reflected = gram[rows]
            if self.reflected_sign != 1:
                reflected = reflected + (self.reflected_sign - 1) * negative_gram[rows]
            self._lower[rows], self._swaps[rows] = _factorise(reflected, self._scale[rows])
            self._drift[rows] = reflected[..., :-1, -1]

    def solve(self, residual: Array, with_force: bool = True) -> tuple[Array, Array]:
        """The move and the multipliers' change `(..., R)` that remove `residual (..., R)`.

        Without the force, the move is a pure correction towards the constraints.
        """
        right = ((residual + self._drift if with_force else residual) * self._scale)[..., None]
        if isinstance(right, np.ndarray):
            solution = dsytrs(self._lower, self._swaps, right, lower=1)[0]
        else:
            solution = torch.linalg.ldl_solve(self._lower, self._swaps, right)
        change = -solution[..., 0] * self._scale
        return self._move(change, with_force), change

    @abstractmethod
    def _move(self, change: Array, with_force: bool) -> Array:
        """`inverse(H) @ J.T @ change`, plus `inverse(H) @ force` if `with_force`."""


def _factorise(bordered: Array, scale: Array) -> tuple[Array, Array]:
    """The Bunch-Kaufman factors of the Schur complements in `bordered`, scaled on both sides."""
    matrix = bordered[..., :-1, :-1] * scale[..., None]
    matrix *= scale[..., None, :]
    # A rounding's worth on the diagonal lets redundant constraints through.
    if isinstance(matrix, np.ndarray):
        matrix.flat[:: len(matrix) + 1] += 4 * sys.float_info.epsilon
        return dsytrf(matrix, lower=1)[:2]
    matrix.diagonal(0, -2, -1).add_(4 * torch.finfo(matrix.dtype).eps)
    # The transpose is in LAPACK's order. NaN would give pivots that the solve refuses.
    return torch.linalg.ldl_factor_ex(matrix.nan_to_num_(0, 0, 0).mT)[:2]


class Blocks(NamedTuple):
    """Some of the blocks of B problems: P of each, with n coordinates.

    Attributes:
        hessians: Shape `(B, P, n, n)`, damping included.
        least: In an indefinite block, no eigenvalue counts as smaller than this `(B, P)`.
        force: Shape `(B, P, n)`.
        jacobian: Computes their rows `(B, P, n, R)` of `J.T`.
    """

    hessians: Tensor
    least: Tensor
    force: Tensor
    jacobian: Callable[[], Tensor]


class BlockModel(NewtonModel):
    """The model in plain PyTorch, from blocks that come in `chunks` and may be on several ranks.

    Its moves have shape `(B, P, n)`.
    """

    def __init__(
        self, chunks: Iterable[Blocks], must_descend: bool = True, shards: Shards = WHOLE
    ) -> None:
        self._chunks = []
        totals: list[Tensor] = []
        size = 0
        for hessians, least, force, jacobian in chunks:
            roots, signs = _roots(hessians, least)
            columns = roots @ torch.cat([jacobian(), force[..., None]], dim=3)
            flat = columns.flatten(1, 2)
            is_negative = (signs < 0).flatten(1)
            (rows,) = is_negative.any(0).nonzero(as_tuple=True)
            negative = flat[:, rows] * is_negative[:, rows, None]
            parts = [flat.mT @ flat, negative.mT @ negative, is_negative.sum(1)]
            totals = list(map(torch.add, totals, parts)) if totals else parts
            size += columns.numel()
            kept = columns if size <= _MOST_KEPT else None
            self._chunks.append((roots, signs, force, jacobian, kept))
        gram, negative_gram, num_negative = map(shards.sum, totals)
        super().__init__(gram, negative_gram, num_negative, must_descend)

    def _move(self, change: Tensor, with_force: bool) -> Tensor:
        mix = torch.nn.functional.pad(change, (0, 1), value=float(with_force))[..., None]
        moves = []
        for roots, signs, force, jacobian, columns in self._chunks:
            if columns is None:
                pull = (jacobian().flatten(1, 2) @ change[..., None]).view(force.shape)
                total = (roots * (pull + with_force * force)[..., None, :]).sum(3)
            else:
                total = (columns.flatten(1, 2) @ mix).view(force.shape)
            total = torch.where(self.is_exact[:, None, None], signs * total, total)
            moves.append((roots * total[..., None]).sum(2))
        return torch.cat(moves, dim=1)


def _roots(hessians: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """The roots `(..., n, n)` and signs `(..., n)`: by Cholesky's method, or else eigenvectors."""
    lower, failures = torch.linalg.cholesky_ex(hessians)
    identity = torch.eye(hessians.shape[-1]).to(hessians)
    roots = torch.linalg.solve_triangular(lower, identity, upper=False)
    signs = torch.ones_like(hessians[..., 0])
    indefinite = failures != 0
    if indefinite.any():
        own = hessians[indefinite]
        values, axes = torch.linalg.eigh(own.nan_to_num(0, 0, 0))
        sizes = values.abs().maximum(least[indefinite][:, None]) + 0 * own.sum(2)  # NaN stays NaN.
        roots[indefinite] = axes.mT * sizes.rsqrt()[..., None]
        signs[indefinite] = 1 - 2 * (values < 0).to(signs)
    return roots, signs


def grade(excess: Array, predicted: Array, typical: Array) -> Array:
    """How well the model predicted each block's share of the Lagrangian, from `GOOD` to `WRONG`.

    It is a trust region's ratio test for each block, so that a few hard ones do not slow the rest.

    Args:
        excess: By how much each share came out above the prediction.
        predicted: The size of each predicted change.
        typical: The mean of `predicted` over all blocks.
    """
    return WRONG - sum(excess < own * predicted + mean * typical for own, mean in _ALLOWED_ERRORS)


def arc_length(move_size: Array, correction_size: Array) -> Array:
    """The `t <= 1` at which to end the step `t * move + t ** 2 * correction`.

    The second-order correction removes the residual that the straight move leaves, and so bends
    the step along the constraints. It holds only while it is smaller than the move.
    """
    return (_LARGEST_CORRECTION * move_size / correction_size).clip(max=1)
