"""What the far tails add to the mean cost of a plan of draws, which seldom reach them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcot.marginals import Marginal

Function = Callable[[Tensor], Tensor]

_DEEPEST = 1e-14  # The least mass in a tail that is looked at. Quantiles lose their digits beyond.
_PER_OCTAVE = 4  # Slices in each halving of the mass. More overstate the integral less.
_BLOCK = 4 * _PER_OCTAVE  # Slices. The decay from one such block to the next gives the rest.
_NEGLIGIBLE = 1e-9  # Of the whole integral. A last block below this is rounding, and has no decay.
_FAR = 1e3, 1e6  # Factors on an offset, between which a cost's order of growth is measured.


class _OuterPoint(NamedTuple):
    """Where a law's outermost draw is in a plan, and the `quantile` at each mass in its tail."""

    row: int
    slot: int
    quantile: Function


def outer_slices_correction(
    function: Function, positions: Tensor, laws: Sequence[Marginal], is_pooled: bool
) -> float:
    """What to add to the mean of `function` over `positions (K, M, 1)` for its two outer slices.

    The lowest and the highest draw of each law stand for a whole tail, at one random mass. One draw
    says little about a long tail or a rare payoff. So the configurations that hold those points
    are integrated over that mass instead, from above. The result is infinite if that diverges.
    """
    count, size, _ = positions.shape
    slice_mass = 1 / (count * size if is_pooled else count)
    num_slices = int(_PER_OCTAVE * math.log2(slice_mass / _DEEPEST))
    fractions = 2 ** (-torch.arange(num_slices + 1, dtype=torch.float64) / _PER_OCTAVE)
    outer = _outer_points(positions, laws, is_pooled)
    rows = sorted({point.row for point in outer})
    moved = positions[rows].repeat(len(fractions), 1, 1, 1)
    for row, slot, quantile in outer:
        moved[:, rows.index(row), slot, 0] = quantile(slice_mass * fractions).to(moved)
    sums = function(moved.flatten(0, 1)).view(len(fractions), -1).sum(1).cpu()
    rises = (sums - sums[0]).nan_to_num(math.inf, math.inf)
    terms = torch.maximum(rises[:-1], rises[1:]) * -fractions.diff()
    integral = float(sums[0] + terms.sum()) + _remainder(terms)
    return (integral - float(function(positions[rows]).sum())) / count


def _outer_points(
    positions: Tensor, laws: Sequence[Marginal], is_pooled: bool
) -> list[_OuterPoint]:
    """The lowest and the highest point of each slot or, if it `is_pooled`, of all together."""
    size = positions.shape[1]
    numbers = torch.arange(positions.numel()).view(-1, size)
    values = positions.flatten().cpu()
    found = []
    for law, own in zip(laws, [numbers.flatten()] if is_pooled else numbers.T, strict=False):
        ranked = own[values[own].argsort()]  # Its ends differ even if all values are equal.
        found.append(_OuterPoint(*divmod(int(ranked[0]), size), law.quantile))
        found.append(_OuterPoint(*divmod(int(ranked[-1]), size), law.upper_quantile))
    return found


def _remainder(terms: Tensor) -> float:
    """The sum of what would follow `terms`, if they go on falling as they do at their end."""
    before, last = terms[-2 * _BLOCK :].view(2, _BLOCK).sum(1).tolist()
    if last <= _NEGLIGIBLE * float(terms.abs().sum()):
        return 0.0
    return last * last / (before - last) if last < before else math.inf


def may_have_no_mean(cost: Function, positions: Tensor, laws: Sequence[Marginal]) -> bool:
    """Whether `cost` grows faster than the laws have moments, out from `positions (K, M, d)`.

    The mean over any draws is then finite, though the coupling's may be infinite.
    """
    order = min(law.highest_moment for law in laws)
    if order == math.inf:
        return False
    center = positions.median(0).values
    offsets = positions - center
    offsets = offsets[offsets.norm(dim=2).argmax(0)]  # For each slot, where it is farthest out.
    is_heavy = torch.tensor([law.highest_moment < math.inf for law in laws]).to(positions)
    # Each slot with heavy tails goes out alone, and then all of them together.
    masks = torch.stack([is_heavy.diag(), is_heavy.expand(len(laws), -1)])[..., None]
    near, far = (cost(center + offsets * (1 + factor * masks)) for factor in _FAR)
    most = (_FAR[1] / _FAR[0]) ** (order + 0.1)
    return bool(((far > 0) & (far > most * near.abs())).any())
