"""The exact solution in one dimension.

For a convex decreasing function of the distance, such as the built-in pair costs, the optimal plan
sends each point on by one M-th of the mass (Colombo, De Pascale and Di Marino, 2015).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.integrate import cubature
from torch import Tensor

from torch_mcot._support import checks
from torch_mcot._support.streams import generator_for
from torch_mcot.costs import Cost
from torch_mcot.costs.base import pair_up
from torch_mcot.costs.custom import as_cost
from torch_mcot.marginals import Marginal, Samples
from torch_mcot.marginals.inputs import as_law

__all__ = ["configurations", "cost"]

_NUM_DISTANCES = 512  # In each of two grids. More find narrower dents in a cost.
_NUM_PROBES = 32  # Configurations on which a cost must be its sum over pairs.
_ROUNDING = 1e-9  # Of a cost. A smaller dent or rise changes the optimum by less than that.
_ABSOLUTE_TOLERANCE = 1e-13  # Of a typical cost. With less, rounding keeps the integral unsettled.
_NOT_OPTIMAL = "The cyclic plan then need not be optimal. Use solve, or couple on quantiles."


def configurations(marginal: Any, num_marginals: int, levels: Any) -> Tensor:
    """The optimal configurations `(..., M, 1)`, in rising order, at `levels (...)` in `(0, 1)`.

    Uniform levels give the optimal plan. The cyclic map sends each point to the next in its row.
    """
    marginal = as_law(marginal)
    if marginal.dim != 1:
        raise ValueError(f"The exact solution is known in 1D only, not in {marginal.dim}D.")
    size = checks.whole_number("num_marginals", num_marginals, 2)
    levels = checks.finite_tensor("levels", levels)
    if ((levels < 0) | (levels > 1)).any():
        raise ValueError("levels must lie between 0 and 1.")
    cumulative = (levels[..., None] + torch.arange(size)) / size
    return marginal.quantile(cumulative.clamp(1e-300, 1 - 2**-53))[..., None]


@torch.no_grad()
def cost(marginal: Any, num_marginals: int, cost: Cost | Callable[[Tensor], Tensor]) -> float:
    """The cost of the cyclic plan: the optimal transport cost, which bounds MCOT from above.

    Raises:
        ValueError: The cost is seen not to be a sum over pairs of one convex, falling function of
            their distance.
    """
    marginal = as_law(marginal)
    cost = as_cost(cost)
    middle = configurations(marginal, num_marginals, np.array([0.5]))
    _require_repulsive(cost, marginal, middle.shape[1])

    def integrand(levels: np.ndarray) -> np.ndarray:
        return cost(configurations(marginal, num_marginals, levels[:, 0])).numpy()

    if isinstance(marginal, Samples) and marginal.dim == 1:
        # The integrand is constant between the levels at which some point jumps.
        cumulative = marginal.weights[marginal.points[:, 0].argsort()].cumsum(0).numpy()
        edges = np.unique(np.r_[0, (cumulative * num_marginals % 1).round(13), 1])
        return float(np.diff(edges) @ integrand((edges[1:] + edges[:-1])[:, None] / 2))
    # A cost of zero has no relative error. That of closer points gives the size of its rounding.
    closer = (middle + middle.mean(1, keepdim=True)) / 2
    rounding = _ABSOLUTE_TOLERANCE * float(cost(closer).abs().nan_to_num(0, 0, 0))
    result = cubature(integrand, [0.0], [1.0], rtol=1e-11, atol=rounding, max_subdivisions=2000)
    if not result.error <= 1e-7 * abs(result.estimate) + rounding:
        raise ValueError(
            f"The cost of the cyclic plan could not be integrated: {result.estimate:.6g} with an "
            f"error of {result.error:.1e}. It may be infinite."
        )
    return float(result.estimate)


def _require_repulsive(cost: Cost, law: Marginal, size: int) -> None:
    """Raise unless the theorem holds for `cost` on `size` points, at the distances within `law`."""
    levels = torch.tensor([1e-12, 0.01, 0.99, 1 - 1e-12], dtype=torch.float64)
    lowest, low, high, highest = law.quantile(levels).tolist()
    if lowest == highest:  # A single point has only one plan.
        return
    if low == high:
        low, high = lowest, highest
    shares = torch.rand(_NUM_PROBES, size, 1, generator=generator_for(0), dtype=torch.float64)
    probes = low + (high - low) * shares

    def of_distance(distances: Tensor) -> Tensor:
        return _pair_cost(cost, distances, size, high - low)

    first, second = pair_up(probes)
    sums = of_distance((first - second).abs().flatten()).view(_NUM_PROBES, -1).sum(1)
    if not _is_rising_line(sums, cost(probes)):
        raise ValueError(
            f"The cost is not a sum over pairs of one function of their distance. {_NOT_OPTIMAL}"
        )
    even = np.linspace(0, high - low, _NUM_DISTANCES)[1:]
    for grid in even, np.geomspace(1e-6 * (high - low), highest - lowest, _NUM_DISTANCES):
        distances = torch.from_numpy(grid)
        _require_convex_and_falling(distances, of_distance(distances))


def _pair_cost(cost: Cost, distances: Tensor, size: int, width: float) -> Tensor:
    """The cost of two points at each of `distances (n,)`, up to a constant."""
    pairs = torch.stack([distances / 2, -distances / 2], dim=1)[..., None]
    try:
        return cost(pairs)
    except (IndexError, RuntimeError, ValueError):
        # It takes only `size` points. The others go where the pair's distance is nothing to them.
        others = 1e6 * width * torch.arange(1, size - 1, dtype=torch.float64)
        return cost(torch.cat([pairs, others[:, None].expand(len(pairs), -1, -1)], dim=1))


def _is_rising_line(sums: Tensor, values: Tensor) -> bool:
    """Whether `values` are `a * sums + b` with `a > 0`, as for a mean over pairs."""
    is_finite = values.isfinite()
    if values.isnan().any() or not torch.equal(is_finite, sums.isfinite()):
        return False
    if not is_finite.any():
        return True
    x, y = (each[is_finite] - each[is_finite].mean() for each in (sums, values))
    slope = (x @ y / (x @ x)).nan_to_num(0).clamp_min(0)
    allowed = 1e-6 * y.abs().max() + _ROUNDING * values[is_finite].abs().max()
    return bool((y - slope * x).abs().max() <= allowed)


def _require_convex_and_falling(distances: Tensor, values: Tensor) -> None:
    """An infinite cost at short distances, as of hard rods, passes."""
    if values.isnan().any():
        raise ValueError(f"The cost is NaN at the distance {distances[values.isnan()][0]:.3g}.")
    slack = _ROUNDING * (values.abs().nan_to_num(posinf=0) + values[-1].abs().nan_to_num(posinf=0))
    faults = {"falling": distances[values > values.cummin(0).values + slack]}
    for step in (1, 8, 64):
        near, middle, far = slice(-2 * step), slice(step, -step), slice(2 * step, None)
        share = (distances[middle] - distances[near]) / (distances[far] - distances[near])
        chords = (1 - share) * values[near] + share * values[far]
        if (is_above := values[middle] > chords + slack[near]).any():
            faults.setdefault("convex", distances[middle][is_above])
    for wanted, places in faults.items():
        if len(places):
            raise ValueError(
                "The cost of a pair must be convex and falling in its distance, but near "
                f"{places.median():.3g} it is not {wanted}. {_NOT_OPTIMAL}"
            )
