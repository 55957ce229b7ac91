"""The laws and the cost that the sources and flags of `solve` and `bracket` name."""

import argparse
from typing import NamedTuple

from torch_mcot._support import checks
from torch_mcot.cli import costs, sources
from torch_mcot.costs import Cost
from torch_mcot.marginals import Marginal
from torch_mcot.marginals.presets import default_eps

_DEFAULT_NUM_MARGINALS = 10


class Named(NamedTuple):
    """A law for each slot and the cost. It `is_symmetric` with one law and a cost without order."""

    laws: list[Marginal]
    cost: Cost
    is_symmetric: bool

    def picture(self) -> dict[str, object]:
        """The arguments with which `plots.coupling` draws a plan for these laws."""
        marginal = self.laws[0] if self.is_symmetric else None
        return {"marginal": marginal, "symmetric": self.is_symmetric}


def named(arguments: argparse.Namespace) -> Named:
    """Read the sources, and choose the cost."""
    laws = sources.laws(arguments)
    size = arguments.num_marginals
    is_alone = len(laws) == 1
    if not is_alone and size not in (None, len(laws)):
        raise ValueError(f"-M is {size}, but there are {len(laws)} sources, one for each marginal.")
    size = (_DEFAULT_NUM_MARGINALS if is_alone else len(laws)) if size is None else size
    checks.whole_number("num_marginals", size, 2)
    name = arguments.cost or ("coulomb" if is_alone else "barycenter")
    cost = costs.chosen(name, arguments, size, default_eps(laws[0]))
    is_symmetric = is_alone and name in ("coulomb", "barycenter") and arguments.shares is None
    return Named(laws * (size // len(laws)), cost, is_symmetric)
