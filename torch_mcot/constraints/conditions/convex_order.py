"""Whether a martingale can lead from one law to another.

By Strassen's theorem one can, exactly if no convex function has a lower mean under the second. In
1D all of that is tested; in more dimensions, what can be seen along some directions.
"""

import contextlib

import torch
from torch import Tensor

from torch_mcot._support.errors import InfeasibleError
from torch_mcot.marginals import Marginal, Samples
from torch_mcot.marginals.base import even_levels

_SAME = 1e-6  # Of a standard deviation. Quadrature and cut tails leave less between equal moments.
_ROUNDING = 16 * torch.finfo(torch.float64).eps
_NOISE = 3e-3  # Of a standard deviation. Sampling leaves as much, and few moments do not see it.
_LEVELS = 4096  # Quantiles that stand for a law. Their error in a call's price is below `_NOISE`.


def require_convex_order(name: str, slot: int, before: Marginal, after: Marginal) -> None:
    """Raise an InfeasibleError if no martingale leads from `before` to `after`, in `slot`."""
    if cause := obstacle(before, after):
        raise InfeasibleError(
            f"{name} cannot hold: no martingale leads from slot {slot - 1} to slot {slot}, since "
            f"{cause}"
        )


def joint_deviation(before: Marginal, after: Marginal) -> Tensor:
    """A unit `(d,)` for the step between two laws: the root of the sum of their variances."""
    center, deviation = before.mean_and_std()
    scales = [law.center_and_scale()[1] for law in (before, after)]
    # The scale of a point mass is a stand-in, which knows nothing of the other law's units.
    return scales[1] if (deviation <= _ROUNDING * center.abs()).all() else torch.hypot(*scales)


def obstacle(before: Marginal, after: Marginal) -> str:
    """Why no martingale leads from `before` to `after`; empty if no reason is seen."""
    first, second = (law.mean_and_std()[0] for law in (before, after))
    scale = joint_deviation(before, after)
    shifts = ((second - first).abs() - _ROUNDING * first.abs()) / scale
    if shifts.max() > _SAME:
        axis = int(shifts.argmax())
        where = f" along axis {axis}" if before.dim > 1 else ""
        return (
            f"their means{where} differ: {first[axis]:.8g} and {second[axis]:.8g}. Shift samples "
            "so that their means agree."
        )
    spreads = [law.mean_and_covariance()[1] / torch.outer(scale, scale) for law in (before, after)]
    growths, axes = torch.linalg.eigh(spreads[1] - spreads[0])
    directions = axes / scale[:, None]
    directions = torch.cat([directions / directions.norm(dim=0), torch.eye(before.dim)], dim=1)
    if growths[0] < -_SAME:
        units = directions[:, 0] * scale
        old, new = (float(units @ spread @ units) for spread in spreads)
        return (
            f"the variance{_along(directions[:, 0])} falls from {old:.6g} to {new:.6g}. The laws "
            "must spread out from each slot to the next."
        )
    atoms = [_atoms(law) for law in (before, after)]
    if atoms[0] is None or atoms[1] is None:
        return ""
    for direction in directions.T:
        sides = [(points @ direction, weights) for points, weights in (atoms[0], atoms[1])]
        strikes = torch.cat([values for values, _ in sides])
        excess = _calls(*sides[0], strikes) - _calls(*sides[1], strikes)
        if excess.max() > _NOISE * (direction * scale).norm():
            return (
                f"the mean of max(x - {strikes[excess.argmax()]:.4g}, 0){_along(direction)} falls, "
                f"by {excess.max():.3g}. The laws must rise in the convex order."
            )
    return ""


def _along(direction: Tensor) -> str:
    numbers = ", ".join(f"{each:.2g}" for each in direction.tolist())
    return f" along ({numbers})" if len(direction) > 1 else ""


def _atoms(law: Marginal) -> tuple[Tensor, Tensor] | None:
    """Weighted points that stand for `law` in the mean of a function with a kink, if any do."""
    if isinstance(law, Samples):
        return law.points, law.weights
    with contextlib.suppress(NotImplementedError):
        points = law.quantile(even_levels(_LEVELS))[:, None]
        # The outermost levels miss a part of a heavy tail, and the mean tells how much.
        missing = (law.mean_and_std()[0] - points.mean()) * _LEVELS
        points[-1 if missing > 0 else 0] += missing
        return points, points.new_full((_LEVELS,), 1 / _LEVELS)
    return None


def _calls(values: Tensor, weights: Tensor, strikes: Tensor) -> Tensor:
    """The mean of `max(values - strike, 0)` for each strike."""
    values, order = values.sort()
    table = torch.stack([weights[order], weights[order] * values])
    above = torch.nn.functional.pad(table.flip(1).cumsum(1).flip(1), (0, 1))
    mass, total = above[:, torch.searchsorted(values, strikes)]
    return total - strikes * mass
