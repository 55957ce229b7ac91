"""Newton's method on the optimality conditions of a whole batch, each cloud stopping on its own.

The iterates meet the constraint only at the end, which makes them several times cheaper than those
of `descent`. They carry no guarantee, so a cloud that does not converge is left for that module.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcot.manifold.newton import arc_length
from torch_mcot.nn.nearest.passes import Passes

# The move, in units of the cloud's spread, that ends Newton's method. The error after it is about
# its square, so a smaller one would buy only rounding.
LAST_MOVE = 1e-6

_MOST_STEPS = 100  # Beyond these, the descent is likely to arrive sooner.
_LONGEST_MOVE = 0.4  # In spreads. Longer moves save steps, and more often jump to a poorer minimum.
# The damping falls after a step whose correction is below this share of its move, and rises after
# one that was cut short. More damping gives safer but shorter steps.
_STRAIGHT = 0.25
_FIRST_DAMPING, _MOST_DAMPING, _DAMPING_FACTOR = 0.2, 4.0, 1.4


class _Clouds(NamedTuple):
    """The clouds still at work: their `places` in the batch, and the state of each.

    Attributes:
        metric: The inverse squares `(B, 1, d)` of the spread along each axis.
        unit_damping: The argument `(B, 2)` of `Passes.linearise` for a `damping` of 1.
    """

    places: Tensor
    x: Tensor
    target: Tensor
    weights: Tensor
    metric: Tensor
    unit_damping: Tensor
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


def longest(move: Tensor, metric: Tensor) -> Tensor:
    """The length `(B,)` of each cloud's longest `move (B, P, d)`, in its `metric (B, 1, d)`."""
    return torch.bmm(metric, move.square().mT).amax((1, 2)).sqrt_()


def _step(passes: Passes, clouds: _Clouds) -> tuple[_Clouds, Tensor, Tensor]:
    """The clouds after one step, its full length, and whether it had the true curvature."""
    _, x, target, weights, metric, unit_damping, y, coefficients, damping = clouds
    # Each point is damped by the force on it, which bounds its move where its block is nearly
    # singular, without slowing the others or the final quadratic convergence.
    by_force = damping[:, None] * unit_damping
    moments, model = passes.linearise(y, weights, coefficients, x - y, by_force)
    move, change = model.solve(moments - target)
    length = longest(move, metric)
    share = (_LONGEST_MOVE / length).clamp_max_(1)
    reached = passes.sums(y.addcmul(move, share[:, None, None]), weights)[0]
    missed = torch.lerp(reached - moments, reached - target, share[:, None])
    correction, further_change = model.solve(missed, with_force=False)
    sizes = (share * length).clamp_min_(LAST_MOVE), longest(correction, metric)
    t = arc_length(*sizes)
    share, square = share * t, t * t
    y = y.addcmul(move, share[:, None, None]).addcmul_(correction, square[:, None, None])
    coefficients = coefficients.addcmul(change, share[:, None])
    coefficients.addcmul_(further_change, square[:, None])
    eased = torch.where(sizes[1] < _STRAIGHT * sizes[0], damping / _DAMPING_FACTOR, damping)
    damping = torch.where(share < 1, damping * _DAMPING_FACTOR, eased).clamp_max_(_MOST_DAMPING)
    return clouds._replace(y=y, coefficients=coefficients, damping=damping), length, model.is_exact


def solve(
    passes: Passes, x: Tensor, start: Tensor, target: Tensor, weights: Tensor, chosen: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The clouds nearest to `x (B, P, d)`, their coefficients, and which `(B,)` are at a minimum.

    Only the `chosen (B,)` leave their `start`.
    """
    points = start.clone()
    coefficients = torch.zeros_like(target)
    converged = torch.zeros_like(chosen)
    places = torch.arange(len(x), device=x.device)
    damping = x.new_full((len(x),), _FIRST_DAMPING)
    spread = spread_of(start)
    units = spread[:, None] ** -2, torch.nn.functional.pad(1 / spread.norm(dim=1)[:, None], (0, 1))
    clouds = _Clouds(places, x, target, weights, *units, start, coefficients, damping)
    clouds = clouds if chosen.all() else clouds.among(chosen)
    for _ in range(_MOST_STEPS):
        if not len(clouds.places):
            break
        clouds, length, is_convex = _step(passes, clouds)
        going = (length > LAST_MOVE) & (length < torch.inf)
        if not going.all():
            points[clouds.places] = clouds.y
            coefficients[clouds.places] = clouds.coefficients
            converged[clouds.places] = is_convex & (length <= LAST_MOVE)
            clouds = clouds.among(going)
    return points, coefficients, converged
