"""Compiled snapshots of the parts of a problem that a user wrote in plain PyTorch."""

import copy
from typing import NamedTuple

import torch

from torch_mcot._support.shards import WHOLE, Shards
from torch_mcot._support.streams import generator_for
from torch_mcot.bases import Basis
from torch_mcot.constraints.block import Block
from torch_mcot.constraints.conditions.joint import JointBlock
from torch_mcot.constraints.moments import MomentBlock
from torch_mcot.costs import Cost
from torch_mcot.problems.base import BaseProblem
from torch_mcot.running.budget import is_overdue
from torch_mcot.running.log import logger
from torch_mcot.tracing import traced_basis, traced_cost

_NUM_PROBES = 1024  # Points on which a trace is checked. More would catch rarer disagreements.


class Parts(NamedTuple):
    """A cost and the blocks of its constraints."""

    cost: Cost
    blocks: list[Block]


def _is_slow(block: Block) -> bool:
    """Whether it has test functions with neither kernels nor faster methods of a user's own."""
    if not isinstance(block, MomentBlock | JointBlock) or block.basis.on_arrays() is not None:
        return False
    methods = (getattr(block.basis, name) for name in ("moments", "potential"))
    return all(method.__module__.startswith("torch_mcot.") for method in methods)


def traced(problem: BaseProblem, parts: Parts, shards: Shards = WHOLE) -> Parts | None:
    """`parts` with whatever can be traced replaced, or None if that is nothing.

    Once the budget is spent, the remaining parts are left as they are.
    """
    slow = [_is_slow(block) for block in parts.blocks]
    if not (any(slow) or parts.cost.needs_autograd()):
        return None
    count = max(16, _NUM_PROBES // problem.num_marginals)
    probes = problem.draw(count, True, generator_for(0)).to(torch.float64)
    cost = None
    if parts.cost.needs_autograd() and not is_overdue(shards, probes.device):
        cost = traced_cost(parts.cost, probes)
        logger.info("The cost is %s.", "traced" if cost else "left to PyTorch")
    blocks = list(parts.blocks)
    traces: dict[int, Basis | None] = {}
    for index, block in enumerate(parts.blocks):
        if not (slow[index] and isinstance(block, MomentBlock | JointBlock)):
            continue
        key = id(block.basis)
        if key not in traces and not is_overdue(shards, probes.device):
            own = probes[:, block.slots]
            points = block.points(own) if isinstance(block, JointBlock) else own.flatten(0, 1)
            traces[key] = traced_basis(block.basis, points)
            logger.info("%r is %s.", block.name, "traced" if traces[key] else "left to PyTorch")
        if (basis := traces.get(key)) is not None:
            blocks[index] = twin = copy.copy(block)
            twin.basis = basis
    return Parts(cost or parts.cost, blocks) if cost or blocks != parts.blocks else None
