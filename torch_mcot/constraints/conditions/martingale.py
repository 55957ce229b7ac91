"""The martingale condition, tested against polynomials of the past."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_mcot._support import checks
from torch_mcot.bases import TotalDegree
from torch_mcot.bases.polynomial import Polynomials
from torch_mcot.constraints.conditions.convex_order import joint_deviation, require_convex_order
from torch_mcot.constraints.conditions.joint import Condition, JointBlock
from torch_mcot.marginals import Marginal, Samples

_MOST_ROWS = 5000  # Their Gram matrix is dense, and factorising it then takes seconds at each use.
# Limits on the default degree. Higher ones would give a tighter bound, and need more particles.
_DEFAULT_DEGREE = 8
_DEFAULT_ROWS = 200


class Martingale(Condition):
    """`E[x_{m+1} - x_m | x_0 .. x_m] = 0`, for each slot and the next.

    `couple` imposes it exactly. For `solve`, each increment is made orthogonal to all polynomials
    of the past up to a total degree.

    Args:
        degree: That degree, which `couple` does not use. The default is the highest up to 8 that
            gives at most 200 rows, and at least 1.
        memory: How many of the last slots count as the past; by default all. With 1 the rows grow
            linearly in M, and the optimum is the same if the cost couples only neighbouring slots.
    """

    def __init__(self, degree: int | None = None, *, memory: int | None = None) -> None:
        super().__init__()
        self.degree = None if degree is None else checks.whole_number("degree", degree, 0)
        self.memory = None if memory is None else checks.whole_number("memory", memory)

    def extra_repr(self) -> str:
        return f"degree={self.degree}, memory={self.memory}"

    def blocks(self, name: str, marginals: Sequence[Marginal], probes: Tensor) -> list[JointBlock]:
        size, dim = probes.shape[1:]
        firsts = [max(0, slot - (self.memory or size)) for slot in range(size)]
        widths = [(slot - firsts[slot]) * dim for slot in range(1, size)]
        degree = _default_degree(widths, dim) if self.degree is None else self.degree
        rows = _num_rows(widths, dim, degree)
        if rows > _MOST_ROWS:
            raise ValueError(
                f"{name} would have {rows:,} rows, and at most {_MOST_ROWS:,} can be solved. Use a "
                "lower degree, or Martingale(degree, memory=1)."
            )
        for slot in range(1, size):
            require_convex_order(name, slot, marginals[slot - 1], marginals[slot])
        axes = [_axis(law, axis, degree) for law in marginals[:-1] for axis in range(dim)]
        blocks: list[JointBlock] = []
        for slot in range(1, size):
            spread = joint_deviation(marginals[slot - 1], marginals[slot])
            basis = _increments_times(axes[firsts[slot] * dim : slot * dim], spread, degree)
            block = JointBlock(
                basis,
                picks=torch.arange(basis.num_functions),
                target=spread.new_zeros(basis.num_functions),
                scale=spread.new_ones(basis.num_functions),
                name=f"{name} to slot {slot}",
                offset=sum(map(len, blocks)),
                increments=True,
                slots=slice(firsts[slot], slot + 1),
            )
            blocks.append(block)
        return blocks

    def rows_in_doubt(self, dim: int) -> slice:
        """The mean increments. Each other row holds a product of two slots that no other has."""
        return slice(dim)


def _num_rows(widths: list[int], dim: int, degree: int) -> int:
    """Those of all steps, whose pasts have `widths` coordinates."""
    return sum(dim * math.comb(width + degree, width) for width in widths)


def _default_degree(widths: list[int], dim: int) -> int:
    degrees = range(1, _DEFAULT_DEGREE + 1)
    return max((n for n in degrees if _num_rows(widths, dim, n) <= _DEFAULT_ROWS), default=1)


def _axis(law: Marginal, axis: int, degree: int) -> Polynomials | None:
    """The orthonormal polynomials of one coordinate, as far as it has distinct values for them."""
    rule = Samples(*law.quadrature(2 * degree, [axis]))
    degree = min(degree, len(rule.points.unique()) - 1)
    return TotalDegree(rule, degree) if degree else None


def _increments_times(past: list[Polynomials | None], spread: Tensor, degree: int) -> Polynomials:
    """On `(past, increment)`: each product of the `past` polynomials, times each increment."""
    width, dim = len(past), len(spread)
    center = spread.new_zeros(width + dim)
    scale = torch.cat([spread.new_ones(width), spread])
    recurrence = spread.new_tensor([1, 0, 0]).repeat(width + dim, max(1, degree), 1)
    for index, axis in enumerate(past):
        if axis is not None:
            center[index], scale[index] = axis.center[0], axis.scale[0]
            recurrence[index, : axis.degree] = axis.recurrence[0]
    most = [axis.degree if axis else 0 for axis in past]
    rows = []
    for total in range(degree + 1):
        for factors in itertools.combinations_with_replacement(range(width), total):
            powers = [factors.count(index) for index in range(width)]
            if all(power <= limit for power, limit in zip(powers, most, strict=True)):
                rows += [powers + [int(i == j) for j in range(dim)] for i in range(dim)]
    return Polynomials(center, scale, recurrence, torch.tensor(rows))
