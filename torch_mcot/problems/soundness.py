"""Checks that a problem means what its author thinks: a sound cost, and moments of the bulk."""

import torch
from torch import Tensor

from torch_mcot._support.shards import Shards
from torch_mcot.bases import Basis
from torch_mcot.marginals import Marginal
from torch_mcot.problems.base import BaseProblem

# The configurations that are permuted, and their pairs in all. More find rarer asymmetries.
_MOST_PERMUTED = 64
_PERMUTED_PAIRS = 50_000
_OUTERMOST = 0.02  # Of the mass. It holds 14% of a Gaussian's variance, 34% of an exponential's.
_MOST_SHARE = 0.5  # Of the variance, in that mass. Any less would warn of ordinary skewed laws.


def require_sound_cost(problem: BaseProblem, positions: Tensor, shards: Shards) -> None:
    """Raise a ValueError unless the cost is finite, differentiable and, if need be, symmetric."""
    length = float(problem.scale.mean())
    values, gradients = problem.cost.values_and_gradients(
        positions, positions.new_ones(len(positions))
    )
    eps = torch.finfo(positions.dtype).eps
    # A constant added to the cost must not hide a change, and cancellation must not fake one.
    rounding = eps**0.5 * length * gradients.abs().amax((1, 2)) + 256 * eps * values.abs()
    varies = values.max() - values.min() > rounding.max()
    is_ordered = _differs_on_equivalents(problem, positions, values, rounding)
    faults = {
        "The cost is NaN or infinite at the start. It must be finite wherever the marginal has "
        "mass; for a singular pair cost, points must not coincide.": ~values.isfinite().all(),
        "The cost's gradient is NaN or infinite at the start. Select pairs before a square root "
        "or a division, not after it.": ~gradients.isfinite().all(),
        "The cost changes when the points of a configuration are permuted. It must be "
        "symmetric, or else use GeneralProblem, whose slots are told apart.": is_ordered,
        "The cost varies but has no gradient. Write it with differentiable PyTorch "
        "operations.": ~gradients.any() & varies,
    }
    found = shards.max(torch.stack(list(faults.values())).to(positions))
    if found.any():
        raise ValueError(list(faults)[int(found.argmax())])


def _differs_on_equivalents(
    problem: BaseProblem, positions: Tensor, values: Tensor, rounding: Tensor
) -> Tensor:
    """Whether the costs `values` change by more than `rounding` on the problem's `equivalents`."""
    count, size, _ = positions.shape
    rows = slice(None, None, -(-count // max(4, min(_MOST_PERMUTED, _PERMUTED_PAIRS // size**2))))
    equivalents = problem.equivalents(positions[rows])
    if not equivalents:
        return values.new_zeros((), dtype=torch.bool)
    permuted = torch.cat(list(equivalents))
    others = problem.cost.values_and_gradients(permuted, permuted.new_ones(len(permuted)))[0]
    others = others.view(len(equivalents), -1)
    return ~((others - values[rows]).abs() <= rounding[rows] + rounding.median()).all()


def outlier_advice(marginal: Marginal, basis: Basis) -> str:
    """What to tell the user if a few far points set the moments of `basis`; otherwise nothing."""
    for axis in range(marginal.dim):
        nodes, weights = marginal.quadrature(40, [axis])
        offsets = nodes[:, 0] - weights @ nodes[:, 0]
        order = offsets.abs().argsort(descending=True)
        far = order[weights[order].cumsum(0) <= _OUTERMOST * (1 + 1e-9)]
        squares = weights * offsets.square()
        share = float(squares[far].sum() / squares.sum())
        near = order[len(far) :]
        # A rare value of a binary column is no outlier: there is nothing else to resolve.
        if share > _MOST_SHARE and offsets[near].std() > 1e-9 * offsets[far[0]].abs():
            low, high = float(nodes[near].min()), float(nodes[near].max())
            if _follows(basis, marginal, axis, nodes[:, 0], weights, far):
                return (
                    f"A few outliers set the moments: along axis {axis}, "
                    f"{float(weights[far].sum()):.2%} of the mass holds {share:.0%} of the "
                    "variance. The test functions then hardly constrain the rest, and the cost can "
                    "lie far below the transport cost. Clip or drop the points outside "
                    f"[{low:.4g}, {high:.4g}], or use bounded test functions with a Confinement."
                )
    return ""


def _follows(
    basis: Basis, marginal: Marginal, axis: int, nodes: Tensor, weights: Tensor, far: Tensor
) -> bool:
    """Whether some test function grows along `axis` so that the `far` nodes set its variance."""
    stride = max(1, len(nodes) // 4096)
    is_far = torch.zeros_like(nodes, dtype=torch.bool).index_fill_(0, far, True)
    rows = torch.cat([far[::stride], (~is_far).nonzero()[::stride, 0]])
    points = marginal.mean_and_std()[0].repeat(len(rows), 1)
    points[:, axis], masses = nodes[rows], weights[rows] / weights[rows].sum()
    values = basis.values(points).nan_to_num(0, 0, 0)
    squares = masses[:, None] * (values - masses @ values).square()
    return bool((squares[is_far[rows]].sum(0) > _MOST_SHARE * squares.sum(0)).any())
