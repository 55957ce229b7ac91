"""A first cloud with given moments, near a cloud that may be far from having them."""

import contextlib
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcot._support.dispatch import chunks
from torch_mcot._support.errors import ProjectionError
from torch_mcot.bases.base import Basis
from torch_mcot.bases.frames import Frame, frame_of_moments
from torch_mcot.bases.polynomial import is_polynomial
from torch_mcot.manifold.feasibility import gauss_newton, reach
from torch_mcot.marginals.base import weighted_frame
from torch_mcot.nn.nearest.affine import moved_to
from torch_mcot.nn.nearest.cloud import Cloud

_SEARCH_POINTS = 256  # On which frames are compared. More ranks them more surely, in more time.
_STEPS = 300  # Of Gauss-Newton, before a start is given up for the next.
_SIDE_STEPS = 15  # The same for a start that could only improve on a cloud already found.


class Feasible(NamedTuple):
    """The flat coordinates `point (P d,)` of a cloud that meets the constraints `cloud`."""

    cloud: Cloud
    point: Tensor


def cloud_constraint(basis: Basis, points: Tensor, target: Tensor, weights: Tensor) -> Cloud:
    """The constraints on clouds like `points (P, d)`, each in units of its test function's size.

    That size is the root mean square over `points`, or the target if it is larger.
    """
    squares = torch.zeros_like(target)
    for rows in chunks(len(points), 8 * len(target)):
        squares += weights[rows] @ basis.values(points[rows]).square()
    norms = squares.sqrt().maximum(target.abs())
    return Cloud(basis, target, norms.masked_fill(norms == 0, 1), weights)


def _transport(points: Tensor, weights: Tensor, frame: Frame) -> Tensor:
    """`points` under the Gaussian optimal transport map to `frame`, or unmoved if there is none."""
    moved, usable = moved_to(points[None], weights[None], (frame[0][None], frame[1][None]))
    return moved[0] if usable else points


def _search_frame(basis: Basis, points: Tensor, target: Tensor, weights: Tensor) -> Frame:
    """The mean and covariance, its own or a round one, at which a cloud best fits `target`."""
    stride = -(-len(points) // _SEARCH_POINTS)
    own = weighted_frame(points, weights)
    identity = torch.eye(basis.dim).to(points)
    origin = torch.zeros_like(own[0])
    white = _transport(points, weights, (origin, identity))[::stride]
    round_frames = [(mean, 2.0**power) for mean in (origin, own[0]) for power in range(-24, 25)]
    clouds = torch.stack(
        [points[::stride], *(mean + scale * white for mean, scale in round_frames)]
    )
    shares = weights[::stride] / weights[::stride].sum()
    misfits = []
    for rows in chunks(len(clouds), len(white) * len(target)):
        values = basis.values(clouds[rows].flatten(0, 1)).reshape(-1, len(white), len(target))
        sizes = (shares @ values.square()).sqrt() + target.abs()
        errors = (shares @ values - target) / sizes.masked_fill(sizes == 0, 1)
        misfits.append(errors.norm(dim=1).nan_to_num(torch.inf))
    # Bounded test functions fit at any large enough scale, so each octave away has a small price.
    spread = own[1].diagonal().mean().sqrt()
    octaves = (points.new_tensor([scale for _, scale in round_frames]) / spread).log2().abs()
    prices = torch.cat([octaves.new_zeros(1), 0.01 * octaves.clamp_max(30)])
    best = int((torch.cat(misfits) + prices).argmin())
    return (round_frames[best - 1][0], round_frames[best - 1][1] ** 2 * identity) if best else own


def _reach_moments(
    basis: Basis, points: Tensor, target: Tensor, weights: Tensor, steps: int = _STEPS
) -> Feasible:
    """`points (P, d)` after Gauss-Newton steps to the moments `target`.

    Raises:
        ProjectionError: The steps ended elsewhere.
    """
    cloud = cloud_constraint(basis, points, target, weights)
    point = reach(cloud, islice(gauss_newton(cloud, points.reshape(-1)), steps))
    # The sizes of the test functions at the start may have flattered the residual.
    cloud = cloud_constraint(basis, point.view(points.shape), target, weights)
    return Feasible(cloud, reach(cloud, islice(gauss_newton(cloud, point), steps)))


def fixes_spread(basis: Basis, like: Tensor) -> bool:
    """Whether the moments of `basis` include each coordinate's mean and variance, in any form."""
    shape = 4 * basis.num_functions + 32, basis.dim
    generator = torch.Generator().manual_seed(0)
    probes = torch.randn(shape, generator=generator, dtype=torch.float64)
    values = basis.values(probes.to(like)).cpu()
    if not values.isfinite().all():
        return False
    values = torch.nn.functional.normalize(values - values.mean(0), dim=0)
    powers = torch.cat([probes, probes.square()], dim=1)
    powers -= powers.mean(0)
    fitted = values @ torch.linalg.lstsq(values, powers, driver="gelsd").solution
    return bool(fitted.dist(powers) < 1e-8 * powers.norm())


def reframed(basis: Basis, points: Tensor, target: Tensor, weights: Tensor) -> Tensor:
    """`points (P, d)`, moved to the mean and the covariance that `target` gives or suggests."""
    if is_polynomial(basis):
        frame = frame_of_moments(basis, target, weighted_frame(points, weights))
    else:
        frame = _search_frame(basis, points, target, weights)
    return _transport(points, weights, frame)


def _starts(basis: Basis, points: Tensor, target: Tensor, weights: Tensor) -> Iterator[Tensor]:
    moved = reframed(basis, points, target, weights)
    yield moved
    if moved is not points:
        # Outliers swamp the moments of high degree. Ranks keep the arrangement and have none.
        ranks = moved.argsort(dim=0, stable=True).argsort(dim=0).to(points) * moved.std(0)
        yield reframed(
            basis, _transport(ranks, weights, weighted_frame(moved, weights)), target, weights
        )
        yield points


def feasible_cloud(basis: Basis, points: Tensor, target: Tensor, weights: Tensor) -> Feasible:
    """A cloud with the moments `target`, arranged like `points (P, d)`.

    Gauss-Newton steps alone scramble a cloud of the wrong place, size or shape, so they start from
    its image under the affine map that puts those right.

    Raises:
        ProjectionError: No start led to the moments.
    """
    errors = []
    for start in _starts(basis, points, target, weights):
        try:
            found = _reach_moments(basis, start, target, weights)
            break
        except ProjectionError as error:
            errors.append(error)
    else:
        raise errors[0]
    if is_polynomial(basis):
        return found
    # The search only guessed the frame. The cloud just found reveals it, unless the basis leaves it
    # open, and then `points` themselves are the better start.
    candidates = [found]
    revealed = weighted_frame(found.point.view(points.shape), weights)
    for start in (_transport(points, weights, revealed), points):
        with contextlib.suppress(ProjectionError):
            candidates.append(_reach_moments(basis, start, target, weights, _SIDE_STEPS))
    return min(candidates, key=lambda each: float(each.point.dist(points.reshape(-1))))
