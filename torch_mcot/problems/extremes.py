"""Configurations far out in the tails, for functions that are flat nearly everywhere.

A stop-loss or a far out-of-the-money option is zero on almost all independent draws, and there it
has no gradient to follow. Far enough out it does vary, and its gradient then tells which way each
slot must go. The draws of all slots, sorted along those directions, reach their extremes together.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_mcot._support.streams import generator_for
from torch_mcot.constraints.layout import Measure
from torch_mcot.costs import Cost

Function = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From configurations `(P, M, d)` to values `(P,)` and gradients `(P, M, d)`."""

NUM_PROBES = 256  # As dear as one step on a small plan. Fewer would miss narrow payoffs.
_FARTHEST = 1e3  # Standard deviations. A loss of probability 1e-6 lies within them.
_MOST_NUMBERS = 2**18  # In all probes together, which bounds their work with many slots.
_FLAT_SHARE = 0.8  # Of the draws. Where more of them have a slope, a descent finds its own way.
_STEEPER = 1e3  # Than the draws. Quadratic and cubic costs never count as flat with this factor.
_NUM_DIRECTIONS = 4  # Each costs an evaluation of a plan, and may find another payoff.


def cost_function(cost: Cost, like: Tensor) -> Function:
    """`cost` as a `Function` on the CPU, which is evaluated on the device of `like`."""

    def function(positions: Tensor) -> tuple[Tensor, Tensor]:
        moved = positions.to(like)
        values, gradients = cost.values_and_gradients(moved, moved.new_ones(len(moved)))
        return values.to(positions), gradients.to(positions)

    return function


def far_probes(center: Tensor, scale: Tensor, farthest: float = _FARTHEST) -> Tensor:
    """Fixed configurations `(P, M, d)`, from one to `farthest` times `scale` off `center (M, d)`.

    The distances rise, slowly at first. The directions are corners of a cube, in turn: all
    coordinates up, all down, all slots alike, neighbouring slots opposed, and four at random.
    """
    size, dim = center.shape
    count = max(32, min(NUM_PROBES, _MOST_NUMBERS // (size * dim)))
    noise = torch.randn(2, count, size, dim, generator=generator_for(0), dtype=torch.float64)
    signs = noise[0].sign()
    signs[0::8] = 1
    signs[1::8] = -1
    signs[2::8] = signs[2::8, :1].clone()
    signs[3::8] = signs[3::8, :1] * (-1) ** torch.arange(size)[:, None]
    radii = farthest ** (torch.linspace(0, 1, count, dtype=torch.float64) ** 2)
    # The noise keeps points from coinciding, where a pair cost may be singular.
    return center + scale * radii[:, None, None] * (signs + noise[1] / 10)


def evaluate_anywhere(function: Function, positions: Tensor) -> tuple[Tensor, Tensor]:
    """`function(positions)`, or NaN if it refuses points that its laws never reach."""
    try:
        return function(positions)
    except (ValueError, RuntimeError, IndexError, AssertionError):
        nothing = torch.full_like(positions, torch.nan)
        return nothing[:, 0, 0], nothing


def grows_at_most_quadratically(
    function: Function, probes: Tensor, center: Tensor, scale: Tensor
) -> Tensor:
    """Whether `function` does so `(P,)` on the ray from `center` through each of `probes`."""
    center = center.to(probes)
    rays = probes - center
    rays = rays / (rays / scale.to(probes)).abs().amax((1, 2), keepdim=True)
    points = torch.cat([center + factor * _FARTHEST * rays for factor in (1, 2, 4)])
    near, middle, far = evaluate_anywhere(function, points)[0].view(3, -1)
    # The ratio of these differences is 4 for a square, and 8 for a cube.
    return far.isfinite() & ((far - middle).abs() <= 5 * (middle - near).abs())


def directed_plans(
    function: Function, draws: Tensor, center: Tensor, scale: Tensor
) -> Sequence[Tensor]:
    """Rearrangements of independent `draws (K, M, d)` that lower the mean of a flat `function`.

    There are none unless it is flat on most draws, and lower somewhere far out. If even the best
    rearrangement stays where it is flat, a copy comes first whose last configuration is moved out.
    """
    few = draws[:: -(-len(draws) // NUM_PROBES)]
    values, gradients = function(few)
    level = values.median()
    typical = (gradients * scale).flatten(1).norm(dim=1).quantile(_FLAT_SHARE)
    probes = far_probes(center, scale)
    values, gradients = evaluate_anywhere(function, probes)
    slopes = (gradients * scale).flatten(1).norm(dim=1)
    squared_radii = ((probes - center) / scale).square().mean((1, 2))
    is_steep = slopes.isfinite() & (slopes > _STEEPER * squared_radii * typical)
    # On the plateau of a capped payoff there is no slope, and the probe itself shows the way.
    is_plateau = (slopes == 0) & (typical == 0)
    lower = ((values < level) & (is_steep | is_plateau)).nonzero()[:, 0]
    if not len(lower):
        return []
    # The nearest probes may lie by chance in a payoff of few slots, so the farthest has a say too.
    lower = torch.cat([lower[: _NUM_DIRECTIONS - 1], lower[-1:]])
    outwards = (probes[lower] - center) / scale**2
    directions = torch.where(is_plateau[lower, None, None], outwards, -gradients[lower])
    plans = [sorted_along(draws, direction) for direction in directions]
    means = torch.stack([function(plan)[0].mean() for plan in plans]).nan_to_num(torch.inf)
    best = int(means.argmin())
    plan = plans[best]
    if function(plan[-1:])[1].any() or means[best] < level - 1e-12 * level.abs():
        return [plan] if means[best] < function(draws)[0].mean() else []
    # From the center, the descent direction is the shortest way to where the function is lower.
    ray = directions[best] * scale**2
    ray = ray / (ray / scale).abs().max()
    distances = torch.logspace(0, 3, 97, dtype=torch.float64)[:, None, None]
    line = torch.cat([center + distances * ray, probes[lower[best]][None]])
    first = int((evaluate_anywhere(function, line)[0] < level).int().argmax())
    return [torch.cat([plan[:-1], line[first][None]]), plan]


def sorted_along(draws: Tensor, directions: Tensor) -> Tensor:
    """`draws (K, M, d)`, each slot in rising order along its entry of `directions (M, d)`.

    A slot whose direction is zero keeps its order.
    """
    ranks = (draws * directions).sum(2, keepdim=True).argsort(dim=0, stable=True)
    return draws.take_along_dim(ranks, 0)


def flatness_warning(cost: Function, plan: Measure, center: Tensor, scale: Tensor) -> str:
    """What to tell the user if `plan` is stationary only because the cost is flat; else nothing.

    A flat plan is supported if the cost is higher somewhere far out, and nowhere lower.
    """
    values, gradients = cost(plan.positions)
    if gradients[plan.weights > 0].any():
        return ""
    level = values[plan.weights > 0].max()
    far = evaluate_anywhere(cost, far_probes(center, scale).to(plan.positions))[0]
    if (far < level).any():
        return (
            "The cost is flat at every particle, but lower far out, where no particle could go. "
            'The result may not be the optimum. Use weights="squared" or more particles, which '
            "reach rarer events."
        )
    if (far > level).any():
        return ""
    return (
        f"The cost was {float(level):g} at every configuration that was tried, so nothing shows "
        "that the result is the optimum. If the cost varies somewhere, pass a start with "
        "particles there: start=Start(positions=...)."
    )
