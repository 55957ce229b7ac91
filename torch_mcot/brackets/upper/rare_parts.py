"""An allowance for the parts of the laws that are too rare for any draw to have met them.

The scatter of replicates says nothing of a mode or an outlier that all of them miss. A quadrature
rule of the law has points in every part, with the right weights. Each such point is put in the
place of the draw nearest to it, and the rises of the cost are added up, the highest first, over as
much mass as the draws could have missed.
"""

from collections.abc import Sequence

import torch
from scipy.spatial import KDTree
from torch import Tensor

from torch_mcot.brackets.upper.tails import Function
from torch_mcot.marginals import Marginal
from torch_mcot.marginals.inputs import distinct_laws

_DEGREE = 15  # Of the rules: eight points along each axis of each mode.
_MARGIN = 1.25  # So few points integrate a kink within a mode only roughly.
# A part that should get so many draws gets none once in 3,000 times. More would widen all brackets.
_MISSED_DRAWS = 8
# Points of a rule, the farthest from any draw. Each is an evaluation of the cost.
_MOST_TRIED = 1024
_SLACK = 1.0  # A draw may be this much farther than the nearest. The search is then quick in 10D.


def rare_parts_allowance(
    function: Function,
    positions: Tensor,
    laws: Sequence[Marginal],
    is_pooled: bool,
    is_sliced: bool,
) -> float:
    """What unmet parts of the laws may add to the mean of `function` over `positions (K, M, d)`.

    Args:
        is_sliced: Whether the laws are on the line, with a draw in every slice of equal mass. Then
            only a mode in a gap between two draws can have been missed.
    """
    count, size, _ = positions.shape
    numbers = torch.arange(count * size).view(count, size)
    rules = {id(law): law.rule(_DEGREE) for law in distinct_laws(laws)}
    total = 0.0
    for law, own in zip(laws, [numbers.flatten()] if is_pooled else numbers.T, strict=False):
        draws = positions.flatten(0, 1)[own].cpu()
        points, masses = rules[id(law)]
        if is_sliced:
            is_in_gap = _is_in_a_gap(points[:, 0].contiguous(), draws[:, 0].sort().values)
            points, masses = points[is_in_gap], masses[is_in_gap]
        if not len(points):
            continue
        tried, nearest = _farthest(points, draws)
        rises = _rises(function, positions, own[nearest], points[tried])
        rises, order = rises.sort(descending=True)
        cumulative = masses[tried][order].cumsum(0).clamp_max(_MISSED_DRAWS / len(draws))
        total += float(rises @ cumulative.diff(prepend=cumulative.new_zeros(1)))
    return _MARGIN * total * (size if is_pooled else 1)


def _is_in_a_gap(points: Tensor, draws: Tensor) -> Tensor:
    """Whether each of `points (P,)` lies between two of the rising `draws` that are far apart.

    They are if the gap is wider than the stretch that holds the next few draws on either side.
    """
    right = torch.searchsorted(draws, points)
    is_within = (right > 0) & (right < len(draws))

    def at(offset: int) -> Tensor:
        return draws[(right + offset).clamp(0, len(draws) - 1)]

    beside = torch.maximum(at(-1) - at(-1 - _MISSED_DRAWS), at(_MISSED_DRAWS) - at(0))
    return is_within & (at(0) - at(-1) > beside)


def _farthest(points: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
    """The indices of the `points` that are farthest from the `draws`, and of a draw near each."""
    center = draws.mean(0)
    scale = draws.std(0)
    scale = scale.masked_fill(scale == 0, 1)
    tree = KDTree(((draws - center) / scale).numpy())
    distances, nearest = map(torch.from_numpy, tree.query((points - center) / scale, eps=_SLACK))
    tried = distances.topk(min(_MOST_TRIED, len(points))).indices
    return tried, nearest[tried]


def _rises(function: Function, positions: Tensor, numbers: Tensor, points: Tensor) -> Tensor:
    """How `function` rises if `points (T, d)` replace those of `positions` with the `numbers`.

    A fall counts as zero. So does a value that is not finite, which a real plan would avoid.
    """
    size = positions.shape[1]
    before = positions[numbers // size]
    after = before.clone()
    after[torch.arange(len(after)), numbers % size] = points.to(after)
    return (function(after) - function(before)).nan_to_num(0, 0, 0).clamp_min(0).cpu()
