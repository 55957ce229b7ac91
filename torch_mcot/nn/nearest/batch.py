"""The nearest clouds with given moments, and their derivative.

The cloud `y` nearest to `x` and the coefficients `c (N,)` of its potential solve

    y[p] - x[p] = weights[p] * grad (c . phi)(y[p])        sum_p weights[p] * phi(y[p]) = target

All tensors are float64 with one batch dimension, and each cloud's weights sum to 1.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcot._support import memory
from torch_mcot._support.dispatch import chunks
from torch_mcot._support.errors import ProjectionError
from torch_mcot.bases.base import Basis
from torch_mcot.bases.frames import frame_of_moments
from torch_mcot.bases.polynomial import is_polynomial
from torch_mcot.marginals.base import weighted_frame
from torch_mcot.nn.nearest import affine, outcomes
from torch_mcot.nn.nearest.batched_newton import settle
from torch_mcot.nn.nearest.compiled import passes_of
from torch_mcot.nn.nearest.descent import NoMinimumError, descend, uncrossed
from torch_mcot.nn.nearest.model import Model
from torch_mcot.nn.nearest.passes import Passes
from torch_mcot.nn.nearest.starts import fixes_spread, reframed

_TOLERANCE = 256 * torch.finfo(torch.float64).eps
_NEARBY = 0.5  # The residual up to which a cloud is its own best start.
_MOST_SORTS = 4


class Nearest(NamedTuple):
    """`points (B, P, d)`, `coefficients (B, N)`, and the `status` and `residual` `(B,)`."""

    points: Tensor
    coefficients: Tensor
    status: Tensor
    residual: Tensor


def _groups(chosen: Tensor, points: Tensor, rows: int) -> Iterator[Tensor | slice]:
    """The `chosen` elements, as many at a time as need little memory."""
    _, size, dim = points.shape
    memory.require(
        8 * rows**2,
        f"The N x N matrices of {rows:,} test functions",
        "Use a lower degree or fewer dimensions. Mean and covariance need none without weights.",
        points.device,
    )
    (places,) = chosen.nonzero().T
    for part in chunks(len(places), (6 * rows**2 + size * dim * (dim + 8)) // 16):
        if len(places):
            yield part if len(places) == len(chosen) else places[part]


def _residual(passes: Passes, points: Tensor, target: Tensor, weights: Tensor) -> Tensor:
    """The largest moment error `(B,)`, in units of each test function's size."""
    sums, squares = passes.sums(points, weights)
    norms = squares.sqrt().maximum(target.abs())
    return ((sums - target).abs() / norms.masked_fill(norms == 0, 1)).amax(1)


def _guessed(
    basis: Basis, x: Tensor, target: Tensor, weights: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """Starts for a basis that is not polynomial, and which `(B,)` are worth Newton's steps."""
    passes, solid = passes_of(basis, x), ~affine.is_flat(x, dtype)
    near = _residual(passes, x, target, weights) < _NEARBY
    far = (solid & ~near).nonzero()[:, 0].tolist()
    # Where the spread is left open, a guess at it can lead to a poor local minimum.
    if not far or not fixes_spread(basis, x):
        return x, solid & near
    start = x.clone()
    for i in far:
        start[i] = reframed(basis, x[i], target[i], weights[i])
    return start, solid


def _together(
    basis: Basis, x: Tensor, target: Tensor, weights: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    """The clouds, their coefficients and their residual, which is infinite if one is not found."""
    passes = passes_of(basis, x)
    if is_polynomial(basis):
        own = None if basis.terms.has_all_quadratics else weighted_frame(x, weights)
        start, promising = affine.moved_to(x, weights, frame_of_moments(basis, target, own), dtype)
    else:
        start, promising = _guessed(basis, x, target, weights, dtype)
    y, coefficients, settled = settle(passes, x, start, target, weights, promising)
    for round_ in range(_MOST_SORTS + 1 if basis.dim == 1 else 0):
        start, crossed = uncrossed(x, y, weights)
        crossed, settled = crossed & settled, settled & ~crossed
        if round_ == _MOST_SORTS or not crossed.any():
            break
        again = settle(passes, x, start, target, weights, crossed)
        for whole, part in zip((y, coefficients, settled), again, strict=True):
            whole[crossed] = part[crossed]
    return y, coefficients, _residual(passes, y, target, weights).masked_fill_(~settled, math.inf)


def _alone(
    basis: Basis, x: Tensor, target: Tensor, weights: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor, int, float]:
    """One element of `Nearest`, by the descent."""
    flat = bool(affine.is_flat(x, dtype))
    try:
        # Rounding must not decide how a flat cloud leaves its hyperplane.
        found = descend(basis, affine.flattened(x, dtype) if flat else x, target, weights, flat)
    except ProjectionError as error:
        if not math.isfinite(error.residual):
            return x, torch.zeros_like(target), outcomes.BAD_VALUES, math.inf
        status = outcomes.NO_MINIMUM if isinstance(error, NoMinimumError) else outcomes.UNREACHED
        return x, torch.zeros_like(target), outcomes.FLAT if flat else status, error.residual
    return found[0], found[1], outcomes.CONVERGED, found[2]


def nearest(
    basis: Basis, x: Tensor, target: Tensor, weights: Tensor, dtype: torch.dtype
) -> Nearest:
    """Local minima of the distance to clouds `x` that were given in `dtype`.

    An element that fails is its input, with coefficients of zero.
    """
    status = outcomes.first_status(x, target)
    residual, sound = x.new_full(status.shape, math.inf), status == outcomes.CONVERGED
    points, coefficients = x.clone(), torch.zeros_like(target)
    for rows in _groups(sound, x, basis.num_functions):
        found = _together(basis, x[rows], target[rows], weights[rows], dtype)
        points[rows], coefficients[rows], residual[rows] = found
    for i in (sound & ~(residual <= _TOLERANCE)).nonzero()[:, 0].tolist():
        one = _alone(basis, x[i], target[i], weights[i], dtype)
        points[i], coefficients[i], status[i], residual[i] = one
    return Nearest(points, coefficients, status, residual)


def adjoint(
    basis: Basis, found: tuple[Tensor, ...], weights: Tensor, force: Tensor, residual: Tensor
) -> tuple[Tensor, Tensor]:
    """`Model.solve` at the points, coefficients and status of `found`: the move and the change.

    For an element that failed, they are the force and zero.

    Raises:
        ProjectionError: A system is singular.
    """
    (points, coefficients, status), passes = found, passes_of(basis, force)
    moves, changes = force.clone(), torch.zeros_like(residual)
    for rows in _groups(status == outcomes.CONVERGED, points, basis.num_functions):
        own, given = points[rows], (force[rows], residual[rows])
        none, units = own.new_zeros(len(own)), torch.ones_like(own[:, 0])
        model = Model(passes, own, weights[rows], coefficients[rows], given[0], none, False)
        moves[rows], changes[rows], length = model.solve(given[1], units)
        # A loss scaler's infinite gradients must pass, for it to see them.
        lost = ~length.isfinite()
        if lost.any() and (outcomes.first_status(*given)[lost] == outcomes.CONVERGED).any():
            raise ProjectionError(
                "The projection has no derivative here, since the nearest cloud is not unique."
            )
    return moves, changes
