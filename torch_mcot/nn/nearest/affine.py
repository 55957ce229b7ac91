"""The nearest cloud with a given mean and covariance, which is an affine image of the cloud.

With the covariance `L @ L.T`, the centred cloud times `L` has the polar form `white @ root`, and
the nearest cloud is `mean + white @ L.T`. It is the optimal transport map between Gaussians.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcot.bases.frames import Frame

_EPS = torch.finfo(torch.float64).eps
WORST_CONDITION = 1e7  # Of a matrix whose eigenvectors still give the result to 1e-9.


class Transport(NamedTuple):
    """Clouds `points (B, P, d)`, centred on their new mean, and how they came about.

    With `axes = factor @ turn`, the map's matrix is `axes @ diag(1 / widths) @ axes.T`.

    Attributes:
        factor: The Cholesky factor `L` of the new covariance.
        turn: An orthogonal matrix.
        flat: Which clouds `(B,)` lie in a hyperplane.
        possible: Which new covariances `(B,)` are positive definite.
    """

    points: Tensor
    factor: Tensor
    turn: Tensor
    widths: Tensor
    flat: Tensor
    possible: Tensor


def rounding(points: Tensor, dtype: torch.dtype) -> Tensor:
    """The most thickness `(..., d)` that computing a flat cloud in `dtype` gives it, by axis."""
    limits = torch.finfo(dtype)
    if limits.bits > 16:
        return (4 * limits.eps * points.abs().amax(-2)).clamp_min(limits.tiny)
    # Half precision sums in float32 and rounds once. That error is a fifth of `eps` on average,
    # and a margin as wide as above would swallow ordinary clouds.
    return (0.35 * limits.eps * points.square().mean(-2).sqrt()).clamp_min(limits.tiny * limits.eps)


def is_flat(points: Tensor, dtype: torch.dtype) -> Tensor:
    """Which clouds `(..., P, d)` lie in a hyperplane, up to the rounding of `dtype`."""
    units = (points - points.mean(-2, keepdim=True)) / rounding(points, dtype)[..., None, :]
    thin = torch.linalg.svdvals(units)[..., -1] <= points.shape[-2] ** 0.5
    return thin | (points.shape[-2] <= points.shape[-1])


def may_be_flat(points: Tensor, covariance: Tensor, dtype: torch.dtype) -> Tensor:
    """Which clouds `(B, P, d)` of that `covariance` may lie in a hyperplane. The rest do not."""
    # A cloud that is not flat stays definite without its rounding, and that of its covariance.
    noise = covariance.diagonal(0, 1, 2) * (1e3 * points.shape[2] * _EPS)
    floor = rounding(points, dtype).square() + noise
    return torch.linalg.cholesky_ex(covariance - floor.diag_embed()).info != 0


def flattened(points: Tensor, dtype: torch.dtype) -> Tensor:
    """A flat cloud `(P, d)` without the thickness that rounding gave it."""
    mean = points.mean(0)
    unit = rounding(points, dtype)
    left, sizes, right = torch.linalg.svd((points - mean) / unit, full_matrices=False)
    return mean + (left * sizes * (sizes > len(points) ** 0.5)) @ right * unit


def transport(
    points: Tensor, weights: Tensor | None, covariance: Tensor, dtype: torch.dtype
) -> Transport:
    """Map finite clouds `(B, P, d)`, that were given in `dtype`, to `covariance (B, d, d)`.

    Where there is no such map, the result means nothing and may not be finite.
    """
    size, dim = points.shape[1:]
    identity = torch.eye(dim, dtype=points.dtype, device=points.device)
    shares = points.new_full((1, 1), 1 / size) if weights is None else weights[..., None]

    def covariance_of(cloud: Tensor) -> Tensor:
        return cloud.mT @ cloud / size if weights is None else cloud.mT @ (shares * cloud)

    centred = points - (shares * points).sum(1, keepdim=True)
    centred -= (shares * centred).sum(1, keepdim=True)  # What rounding left of a large mean.
    own = covariance_of(centred)
    factor, failed = torch.linalg.cholesky_ex(covariance)
    possible = (failed == 0) & factor.sum((1, 2)).isfinite()
    factor = torch.where(possible[:, None, None], factor, identity)
    squares, turn = torch.linalg.eigh((factor.mT @ own @ factor).nan_to_num_(0, 0, 0))
    widths = squares.sqrt()
    white = centred @ (factor @ turn / widths[:, None])
    flat = may_be_flat(points, own, dtype)
    hard = flat | ~(squares[:, 0] * WORST_CONDITION > squares[:, -1])
    if hard.any():
        flat[hard] = is_flat(points[hard], dtype)
        if (hard := hard & ~flat).any():
            # Going through the covariance of a nearly flat cloud squares its condition number.
            weighed = (shares.sqrt() * centred)[hard]
            triangle = torch.linalg.qr(weighed, mode="r").R
            left, widths[hard], right = torch.linalg.svd(
                (triangle @ factor[hard]).nan_to_num(0, 0, 0)
            )
            solved = torch.linalg.solve_triangular(triangle, centred[hard], upper=True, left=False)
            white[hard] = solved @ left
            turn[hard] = right.mT
            white[hard] -= (shares * white).sum(1, keepdim=True)[hard]
    # A Newton step to the nearest white cloud brings the covariance to rounding.
    polish = torch.add(1.5 * identity, covariance_of(white), alpha=-0.5)
    return Transport(white @ (polish @ turn.mT @ factor.mT), factor, turn, widths, flat, possible)


def moved_to(
    points: Tensor, weights: Tensor, frame: Frame, dtype: torch.dtype = torch.float64
) -> tuple[Tensor, Tensor]:
    """`points (B, P, d)` under the map to `frame`, or unmoved; and which `(B,)` have such a map."""
    found = transport(points, weights, frame[1], dtype)
    moved = frame[0][:, None] + found.points
    usable = found.possible & ~found.flat & moved.sum((1, 2)).isfinite()
    return moved if usable.all() else moved.where(usable[:, None, None], points), usable
