"""The exact solution in one dimension.

For a convex decreasing function of the distance, such as the built-in pair costs, the optimal plan
sends each point on by one M-th of the mass (Colombo, De Pascale and Di Marino, 2015).
"""

from typing import Any

import numpy as np
import torch
from scipy.integrate import cubature
from torch import Tensor

from torch_mcot._support import checks
from torch_mcot.costs import Cost
from torch_mcot.marginals import Samples
from torch_mcot.marginals.inputs import as_law

__all__ = ["configurations", "cost"]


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
def cost(marginal: Any, num_marginals: int, cost: Cost) -> float:
    """The cost of the cyclic plan: the optimal transport cost, which bounds MCOT from above."""
    marginal = as_law(marginal)

    def integrand(levels: np.ndarray) -> np.ndarray:
        return cost(configurations(marginal, num_marginals, levels[:, 0])).numpy()

    if isinstance(marginal, Samples) and marginal.dim == 1:
        # The integrand is constant between the levels at which some point jumps.
        cumulative = marginal.weights[marginal.points[:, 0].argsort()].cumsum(0).numpy()
        edges = np.unique(np.r_[0, (cumulative * num_marginals % 1).round(13), 1])
        return float(np.diff(edges) @ integrand((edges[1:] + edges[:-1])[:, None] / 2))
    result = cubature(integrand, [0.0], [1.0], rtol=1e-11, max_subdivisions=2000)
    if not result.error <= 1e-7 * abs(result.estimate):
        raise ValueError(
            f"The cost of the cyclic plan could not be integrated: {result.estimate:.6g} with an "
            f"error of {result.error:.1e}. It may be infinite."
        )
    return float(result.estimate)
