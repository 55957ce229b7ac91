"""Finding the rows that others imply, and those that others contradict.

A row is redundant if its function is a constant plus a combination of other rows' functions, on
configurations in and around the marginals. Those rows then fix its mean.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_mcot._support import memory
from torch_mcot._support.errors import InfeasibleError
from torch_mcot.constraints.block import Block
from torch_mcot.constraints.conditions.joint import JointBlock

_DEPENDENT = 1e-7  # A smaller remainder would be lost in the rounding of a Gram matrix.
AGREEMENT = 1e-6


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
    table = table[table.isfinite().all(1)]
    table = table / table.norm(dim=1, keepdim=True)  # Far probes would otherwise drown the rest.
    one, known, added = table.split([1, sum(map(len, moments)), sum(map(len, blocks))], dim=1)
    spanned = torch.linalg.qr(known).Q
    rest = torch.cat([one, added], dim=1)
    sizes = (added.norm(dim=0) + _DEPENDENT * one.norm()).split([len(each) for each in blocks])
    for _ in range(2):
        rest = rest - spanned @ (spanned.T @ rest)
    one, columns = rest[:, 0], rest.T[1:].split([len(each) for each in blocks])
    units, count = torch.empty_like(rest.T), 0
    kept, others = [torch.ones(len(each), dtype=torch.bool) for each in blocks], ["the marginals"]
    for index in sorted(range(len(blocks)), key=lambda index: blocks[index].is_inequality):
        block, before = blocks[index], count
        for row, column in enumerate(columns[index]):
            for _ in range(2):
                column = column - (units[:count] @ column) @ units[:count]
            excess = column @ one / (one @ one)
            if (column - excess * one).norm() <= _DEPENDENT * sizes[index][row]:
                kept[index][row] = False
                if (excess if block.is_inequality else excess.abs()) > AGREEMENT:
                    raise _contradiction(block, row, float(excess), names[index], others)
            elif not block.is_inequality:
                units[count] = column / column.norm()
                one, count = one - (units[count] @ one) * units[count], count + 1
        if count > before and names[index] not in others:
            others.append(names[index])
    return kept


def _contradiction(
    block: JointBlock, row: int, excess: float, name: str, others: list[str]
) -> InfeasibleError:
    wanted, unit = float(block.target[row]), float(block.scale[row])
    bound = ("at most " if unit > 0 else "at least ") * block.is_inequality
    which = f"its function {block.offset + block.picks[row]}"
    which = which if block.basis.num_functions > 1 else "its function"
    implied = round(wanted / unit + excess, 9) * unit + 0.0
    return InfeasibleError(
        f"{name} contradicts {' and '.join(each for each in others if each != name)}: it asks that "
        f"the mean of {which} be {bound}{wanted:.7g}, but that is already fixed at {implied:.7g}.",
        abs(excess),
    )
