"""A general problem's further constraints, between what users give and the blocks of a stack."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from torch_mcot._support.errors import InfeasibleError
from torch_mcot.constraints.block import Block
from torch_mcot.constraints.conditions.expectation import Expectation
from torch_mcot.constraints.conditions.joint import Condition, JointBlock, named_conditions
from torch_mcot.constraints.layout import Measure
from torch_mcot.marginals import Marginal
from torch_mcot.problems.redundancy import AGREEMENT, independent_rows, num_probes
from torch_mcot.running.log import logger

_PROBES = 2048  # They give a function's size to a few per cent.
# How many standard deviations out rows are compared. Further out, high powers would drown the rest,
# so the larger reach serves only to confirm a contradiction.
_REACH = 8.0
_FULL_REACH = 1e3
_NOTABLE = 1e-3  # Of the largest error. Least squares spreads a contradiction over its rows.


class Conditions(nn.Module):
    """The rows of the `given` constraints, less those that the `moments` or other rows imply.

    Args:
        draw: Gives about a number of configurations. With a reach above 0, some lie beyond the
            marginals, up to that many standard deviations.
    """

    def __init__(
        self,
        given: Condition | Iterable[Condition] | None,
        marginals: Sequence[Marginal],
        moments: Sequence[Block],
        draw: Callable[[int, float], Tensor],
    ) -> None:
        super().__init__()
        named = named_conditions(given)
        listed = list(named.values())
        self._names = list(named)
        self._parts: list[tuple[int, JointBlock]] = []
        probes = draw(_PROBES, 0) if listed else torch.zeros(0)
        for index, (name, each) in enumerate(named.items()):
            self._parts += [(index, block) for block in each.blocks(name, marginals, probes)]
        self.given = nn.ModuleList(listed)
        self._kept: list[Tensor] = []
        if listed:
            try:
                self._kept = self._independent(moments, draw, _REACH)
            except InfeasibleError:  # A far payoff looks constant until a probe reaches it.
                self._kept = self._independent(moments, draw, _FULL_REACH)
            total = sum(map(len, self._kept))
            logger.info("Of %d further rows, others imply %d.", total, total - self.num_rows)

    def _independent(
        self, moments: Sequence[Block], draw: Callable[[int, float], Tensor], reach: float
    ) -> list[Tensor]:
        """For each block, which of its rows no others imply."""
        rows = slice(None)
        if len(self.given) == 1:
            rows = cast(Condition, self.given[0]).rows_in_doubt(draw(1, 0).shape[2])
        blocks = [block.keeping(rows) for _, block in self._parts]
        names = [self._names[index] for index, _ in self._parts]
        probes = draw(num_probes(sum(map(len, (*moments, *blocks)))), reach)
        kept = [torch.ones(len(block), dtype=torch.bool) for _, block in self._parts]
        for whole, part in zip(kept, independent_rows(moments, blocks, names, probes), strict=True):
            whole[rows] = part
        return kept

    @property
    def num_rows(self) -> int:
        """How many rows are imposed."""
        return sum(int(kept.sum()) for kept in self._kept)

    def _each(self) -> Iterable[tuple[int, JointBlock, Tensor]]:
        return ((*part, kept) for part, kept in zip(self._parts, self._kept, strict=True))

    def blocks(self, device: torch.device) -> list[JointBlock]:
        """The rows to impose."""
        return [block.keeping(kept, device) for _, block, kept in self._each() if kept.any()]

    def users_blocks(self) -> list[JointBlock]:
        """The imposed rows whose functions a user wrote, on the CPU."""
        return [
            block.keeping(kept)
            for index, block, kept in self._each()
            if kept.any() and isinstance(self.given[index], Expectation)
        ]

    def _bases(self, index: int) -> Iterable[JointBlock]:
        """One block for each basis of a constraint."""
        return {block.offset: block for i, block in self._parts if i == index}.values()

    def functions(self, positions: Tensor) -> tuple[Tensor, ...]:
        """For each constraint, all of its functions `(K, R)`."""
        return tuple(
            torch.cat([b.basis(b.points(positions[:, b.slots])) for b in self._bases(index)], 1)
            for index in range(len(self._names))
        )

    def multipliers(self, derivatives: Mapping[str, Tensor], like: Tensor) -> tuple[Tensor, ...]:
        """For each constraint, those `(R,)` of its functions. A redundant one has 0."""
        found = tuple(
            like.new_zeros(sum(block.basis.num_functions for block in self._bases(index)))
            for index in range(len(self._names))
        )
        for index, block, kept in self._each():
            if kept.any():
                places = (block.offset + block.picks[kept]).to(like.device)
                found[index].index_add_(0, places, derivatives[block.name])
        return found

    def missed(self, errors: Mapping[str, Tensor], beside: float) -> list[str]:
        """The constraints whose `errors` are notable, among themselves and `beside` another."""
        own = [(i, float(errors[b.name].max())) for i, b, kept in self._each() if kept.any()]
        least = _NOTABLE * max([beside, *(error for _, error in own)])
        return list(dict.fromkeys(self._names[index] for index, error in own if error > least))

    def implied_error(self, plan: Measure) -> float:
        """The largest error that the solver's residual does not show; 0 if it is negligible.

        It is that of a redundant row, or of one whose function is far from zero.
        """
        worst = 0.0
        for _, whole, kept in self._each():
            unseen = ~kept | (whole.row_resolution() < 1)
            if unseen.any():
                block = whole.keeping(unseen, plan.positions.device)
                sums = block.sums(plan.positions[:, block.slots], plan.weights)
                units = (block.scale * block.row_resolution()).to(sums)
                errors = (sums - block.target.to(sums)) / units
                errors = errors if block.is_inequality else errors.abs()
                worst = max(worst, float(errors.nan_to_num(torch.inf).max()))
        return worst if worst > 10 * AGREEMENT else 0.0
