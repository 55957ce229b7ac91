"""Newton's method on the optimality conditions of a whole batch, each cloud stopping on its own.

The iterates meet the constraint only at the end, which makes them several times cheaper than a
descent along it. They carry no guarantee, so a cloud that does not settle is left for that descent.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcot.nn.nearest.model import Model
from torch_mcot.nn.nearest.passes import Passes

_MOST_STEPS = 100
_LAST_MOVE = 1e-6  # In units of the cloud's spread. Newton's error after it is about its square.
_LONGEST_MOVE = 0.4
_MOST_BEND = 0.55  # A step ends where its term of second order is this share of its first.
_STRAIGHT = 0.25
_FIRST_DAMPING, _MOST_DAMPING, _DAMPING_FACTOR = 0.2, 4.0, 1.4


class _Clouds(NamedTuple):
    """The clouds still at work: their `places` in the batch, and the state of each."""

    places: Tensor
    x: Tensor
    target: Tensor
    weights: Tensor
    units: Tensor
    y: Tensor
    coefficients: Tensor
    damping: Tensor

    def among(self, chosen: Tensor) -> "_Clouds":
        (rows,) = chosen.nonzero().T
        return _Clouds(*(each.index_select(0, rows) for each in self))


def spread_of(points: Tensor) -> Tensor:
    """The unit of length `(..., d)` along each axis, kept above the rounding of the coordinates."""
    columns = points.mT.contiguous()
    spread = (columns - columns.mean(-1, keepdim=True)).square_().mean(-1).sqrt()
    least = 1e-7 * columns.abs().amax((-2, -1))
    return spread.maximum(least.masked_fill(least == 0, 1)[..., None])


def _step(passes: Passes, clouds: _Clouds) -> tuple[_Clouds, Tensor, Tensor]:
    """The clouds after one step, its full length, and whether it had the true curvature."""
    _, x, target, weights, units, y, coefficients, damping = clouds
    # Each point is damped by the force on it, which bounds its move where its block is nearly
    # singular, without slowing the others or the final quadratic convergence.
    model = Model(passes, y, weights, coefficients, x - y, damping / units.norm(dim=1), True)
    move, change, length = model.solve(model.sums - target, units)
    share = (_LONGEST_MOVE / length).clamp_max_(1)
    reached = passes.sums(y.addcmul(move, share[:, None, None]), weights)[0]
    # What the step missed is of second order. Removing it bends the step along the constraint.
    missed = torch.lerp(reached - model.sums, reached - target, share[:, None])
    bend, turn, depth = model.solve(missed, units, forced=False)
    ratio = depth / (share * length).clamp_min_(_LAST_MOVE)
    part = (_MOST_BEND / ratio).clamp_max_(1)
    share, square = share * part, part * part
    y = y.addcmul(move, share[:, None, None]).addcmul_(bend, square[:, None, None])
    coefficients = coefficients.addcmul(change, share[:, None]).addcmul_(turn, square[:, None])
    eased = torch.where(ratio < _STRAIGHT, damping / _DAMPING_FACTOR, damping)
    damping = torch.where(share < 1, damping * _DAMPING_FACTOR, eased).clamp_max_(_MOST_DAMPING)
    return clouds._replace(y=y, coefficients=coefficients, damping=damping), length, model.signed


def settle(
    passes: Passes, x: Tensor, start: Tensor, target: Tensor, weights: Tensor, chosen: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The clouds nearest to `x (B, P, d)`, their coefficients, and which `(B,)` are at a minimum.

    Only the `chosen (B,)` leave their `start`.
    """
    points, coefficients, settled = (
        start.clone(),
        torch.zeros_like(target),
        torch.zeros_like(chosen),
    )
    places, damping = torch.arange(len(x), device=x.device), x.new_full((len(x),), _FIRST_DAMPING)
    clouds = _Clouds(places, x, target, weights, spread_of(start), start, coefficients, damping)
    clouds = clouds if chosen.all() else clouds.among(chosen)
    for _ in range(_MOST_STEPS):
        if not len(clouds.places):
            break
        clouds, length, convex = _step(passes, clouds)
        going = (length > _LAST_MOVE) & (length < torch.inf)
        if not going.all():
            points[clouds.places], coefficients[clouds.places] = clouds.y, clouds.coefficients
            settled[clouds.places] = convex & (length <= _LAST_MOVE)
            clouds = clouds.among(going)
    return points, coefficients, settled
