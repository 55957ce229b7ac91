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
from torch_mcot.nn.nearest import affine, batched_newton, outcomes
from torch_mcot.nn.nearest.compiled import passes_of
from torch_mcot.nn.nearest.descent import NoMinimumError, descend, uncrossed
from torch_mcot.nn.nearest.passes import Passes
from torch_mcot.nn.nearest.starts import fixes_spread, reframed
from torch_mcot.running.log import logger

_TOLERANCE = 256 * torch.finfo(torch.float64).eps  # The residual that rounding explains.
_NEARBY = 0.5  # The residual up to which a cloud is its own start. Seeking a better takes time.
_MOST_SORTS = 4  # Of a line's points. A cloud that needs more is left to the slower descent.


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
        8 * rows**2 + 4 * size * dim**2,
        f"The matrices of {rows:,} test functions on {size:,} points in {dim:,}D",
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


def _guessed_starts(
    basis: Basis, x: Tensor, target: Tensor, weights: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """Starts for a basis that is not polynomial, and which `(B,)` are worth Newton's steps."""
    solid = ~affine.is_flat(x, dtype)
    near = _residual(passes_of(basis, x), x, target, weights) < _NEARBY
    far = (solid & ~near).nonzero()[:, 0].tolist()
    # Where the spread is left open, a guess at it can lead to a poor local minimum.
    if not far or not fixes_spread(basis, x):
        return x, solid & near
    start = x.clone()
    for i in far:
        start[i] = reframed(basis, x[i], target[i], weights[i])
    return start, solid


def _by_batched_newton(
    basis: Basis, x: Tensor, target: Tensor, weights: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    """The clouds, their coefficients and their residual, which is infinite if one is not found."""
    passes = passes_of(basis, x)
    if is_polynomial(basis):
        own = None if basis.terms.has_all_quadratics else weighted_frame(x, weights)
        start, promising = affine.moved_to(x, weights, frame_of_moments(basis, target, own), dtype)
    else:
        start, promising = _guessed_starts(basis, x, target, weights, dtype)
    y, coefficients, converged = batched_newton.solve(passes, x, start, target, weights, promising)
    for round_ in range(_MOST_SORTS + 1 if basis.dim == 1 else 0):
        start, crossed = uncrossed(x, y, weights)
        crossed &= converged
        converged &= ~crossed
        if round_ == _MOST_SORTS or not crossed.any():
            break
        again = batched_newton.solve(passes, x, start, target, weights, crossed)
        for whole, part in zip((y, coefficients, converged), again, strict=True):
            whole[crossed] = part[crossed]
    return y, coefficients, _residual(passes, y, target, weights).masked_fill_(~converged, math.inf)


def _by_descent(
    basis: Basis, x: Tensor, target: Tensor, weights: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor, int, float]:
    """The nearest cloud to one `x (P, d)`, its coefficients, its status and its residual."""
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
    sound = status == outcomes.CONVERGED
    points = x.clone()
    coefficients = torch.zeros_like(target)
    residual = x.new_full(status.shape, math.inf)
    for rows in _groups(sound, x, basis.num_functions):
        found = _by_batched_newton(basis, x[rows], target[rows], weights[rows], dtype)
        points[rows], coefficients[rows], residual[rows] = found
    for i in (sound & ~(residual <= _TOLERANCE)).nonzero()[:, 0].tolist():
        logger.info("Newton's method did not project cloud %d; the descent takes over.", i)
        one = _by_descent(basis, x[i], target[i], weights[i], dtype)
        points[i], coefficients[i], status[i], residual[i] = one
    return Nearest(points, coefficients, status, residual)


def adjoint(
    basis: Basis, found: tuple[Tensor, ...], weights: Tensor, force: Tensor, residual: Tensor
) -> tuple[Tensor, Tensor]:
    """The move and the change that solve the linearised conditions for `force` and `residual`.

    `found` holds the points, coefficients and status of a `Nearest`. For an element that failed,
    the move is the force and the change is zero.

    Raises:
        ProjectionError: A system is singular.
    """
    points, coefficients, status = found
    passes = passes_of(basis, force)
    moves, changes = force.clone(), torch.zeros_like(residual)
    for rows in _groups(status == outcomes.CONVERGED, points, basis.num_functions):
        given = force[rows], residual[rows]
        _, model = passes.linearise(points[rows], weights[rows], coefficients[rows], given[0], None)
        move, changes[rows] = model.solve(given[1])
        moves[rows] = move
        # A loss scaler's infinite gradients must pass, for it to see them.
        lost = ~move.sum((1, 2)).isfinite()
        if lost.any() and (outcomes.first_status(*given)[lost] == outcomes.CONVERGED).any():
            raise ProjectionError(
                "The projection has no derivative here, since the nearest cloud is not unique."
            )
    return moves, changes
