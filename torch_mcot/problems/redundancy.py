"""Finding the rows that others imply, and those that others contradict.

A row is redundant if its function is a constant plus a combination of other rows' functions, on
configurations in and around the marginals. Those rows then fix its mean.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_mcot._support import memory
from torch_mcot._support.errors import InfeasibleError
from torch_mcot.constraints.block import Block
from torch_mcot.constraints.conditions.joint import JointBlock

_DEPENDENT = 1e-7  # A smaller remainder would be lost in the rounding of a Gram matrix.
AGREEMENT = 1e-6  # Between a target and its implied value. Users type targets to about 7 digits.
_ROUNDING = 1e-13  # That of a projected column, relative to its norm.
_PANEL = 64  # Rows that are orthogonalised against the earlier ones in one matrix product.


def num_probes(num_rows: int) -> int:
    """How many configurations `independent_rows` needs, if they fit in memory."""
    count = 512 + 2 * num_rows
    memory.require(4 * count * num_rows, f"Comparing {num_rows:,} constraints", "Use fewer.")
    return count


def independent_rows(
    moments: Sequence[Block], blocks: Sequence[JointBlock], names: Sequence[str], probes: Tensor
) -> list[Tensor]:
    """For each of `blocks`, which rows neither the `moments` nor earlier equalities imply.

    Raises:
        InfeasibleError: They imply that a row fails. It is called by its block's entry in `names`.
    """
    errors = [(b.values(probes[:, b.slots]) - b.target) / b.scale for b in (*moments, *blocks)]
    table = torch.cat([torch.ones_like(probes[:, 0, :1]), *errors], dim=1)
    table = table[table.norm(dim=1).isfinite()]
    table = table / table.norm(dim=1, keepdim=True)  # Far probes would otherwise drown the rest.
    one, known, added = table.split([1, sum(map(len, moments)), sum(map(len, blocks))], dim=1)
    counts = [len(each) for each in blocks]
    sizes = (added.norm(dim=0) + _DEPENDENT * one.norm()).split(counts)
    rest = _without(torch.linalg.qr(known).Q.T, torch.cat([one, added], dim=1).T)
    one, columns = rest[0], rest[1:].split(counts)
    # Gram-Schmidt: the first `count` of these are orthonormal, and span the kept equalities.
    units = torch.empty_like(rest)
    count = 0
    kept = [torch.ones(each, dtype=torch.bool) for each in counts]
    others = ["the marginals"]
    for index in sorted(range(len(blocks)), key=lambda index: blocks[index].is_inequality):
        block = blocks[index]
        tolerances = AGREEMENT * block.row_resolution()
        for row in range(len(block)):
            if row % _PANEL == 0:
                panel = _without(units[:count], columns[index][row : row + _PANEL])
                earlier = count
            column = _without(units[earlier:count], panel[row % _PANEL])
            excess = column @ one / (one @ one)
            remainder = (column - excess * one).norm()
            if remainder <= _DEPENDENT * sizes[index][row]:
                kept[index][row] = False
                # Polynomials of high degree nearly span the constant too, which blurs the excess.
                doubt = (10 * remainder + _ROUNDING * sizes[index][row]) / one.norm()
                if (excess if block.is_inequality else excess.abs()) > tolerances[row] + doubt:
                    raise _contradiction(block, row, float(excess), names[index], others)
            elif not block.is_inequality:
                units[count] = column / column.norm()
                one = one - (units[count] @ one) * units[count]
                count += 1
        if kept[index].any() and not block.is_inequality and names[index] not in others:
            others.append(names[index])
    return kept


def _without(units: Tensor, vectors: Tensor) -> Tensor:
    """`vectors (..., P)` less their parts along the orthonormal `units (U, P)`."""
    for _ in range(2):  # The second pass removes the rounding of the first.
        vectors = vectors - vectors @ units.T @ units
    return vectors


def _contradiction(
    block: JointBlock, row: int, excess: float, name: str, others: list[str]
) -> InfeasibleError:
    wanted = float(block.target[row])
    unit = float(block.scale[row])
    digits = 7 - round(math.log10(block.row_resolution()[row]))
    bound = ("at most " if unit > 0 else "at least ") * block.is_inequality
    which = f"its function {block.offset + block.picks[row]}"
    which = which if block.basis.num_functions > 1 else "its function"
    implied = round(wanted / unit + excess, digits + 2) * unit + 0.0
    return InfeasibleError(
        f"{name} contradicts {' and '.join(each for each in others if each != name)}: it asks that "
        f"the mean of {which} be {bound}{wanted:.{digits}g}, but that is already fixed at "
        f"{implied:.{digits}g}.",
        abs(excess),
    )
