"""The Gram matrix of a stack's rows by the positions, summed slot by slot."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcot._support.dispatch import chunks
from torch_mcot.constraints.block import Block, Columns
from torch_mcot.manifold.arrow import Arrow, Gram

_FEWEST_SPARSE = 200  # With fewer rows, a dense matrix is the quicker.


class Entry(NamedTuple):
    """A block, with its place among the rows of a stack and among the slots."""

    block: Block
    rows: slice
    slots: slice

    def touches(self, slots: slice) -> bool:
        """Whether it depends on any of `slots`."""
        return max(self.slots.start, slots.start) < min(self.slots.stop, slots.stop)


class _Region(NamedTuple):
    """Slots whose share of a Gram matrix is summed at once.

    The `implicit` block sums its share with `Block.gram`, and never forms its Jacobian. The
    `explicit` ones form theirs, a chunk of particles at a time. `rows` are those of both, and then
    that of a bordering vector.
    """

    slots: slice
    implicit: Entry | None
    explicit: list[Entry]
    rows: Tensor


class Products:
    """Computes the inner products of the rows of two Jacobians, as `Stack.products` describes."""

    def __init__(self, entries: list[Entry], num_marginals: int) -> None:
        self._size = entries[-1].rows.stop
        self._regions = _divide(entries, num_marginals)
        self._explicit = {id(e.block): e for region in self._regions for e in region.explicit}
        implicit_entries = [region.implicit for region in self._regions if region.implicit]
        sizes = [len(implicit.block) for implicit in implicit_entries]
        self._head = sum(sizes)
        self._widest = max(sizes, default=0)
        self._places = None
        # Implicit blocks share no slot, so their rows are orthogonal.
        sparse = len(sizes) * self._widest**2 + 2 * self._size * (self._size - self._head)
        are_first = all(implicit.rows.stop <= self._head for implicit in implicit_entries)
        if are_first and self._size >= _FEWEST_SPARSE and sparse < self._size**2 / 2:
            self._places = torch.empty(self._head, dtype=torch.long)
            for index, (block, rows, _) in enumerate(implicit_entries):
                self._places[rows] = torch.arange(len(block)) + index * self._widest

    def __call__(
        self,
        left: Columns,
        right: Columns,
        vector: Tensor | None,
        scale: Tensor,
        before_region: Callable[[], None],
    ) -> Gram:
        parts = self._by_region(left, right, vector, before_region)
        scale = scale.to(left.positions)
        if vector is not None:
            scale = torch.cat([scale, scale.new_ones(1)])
        if self._places is not None:
            return self._arrow(parts, len(scale), self._places).scaled(1 / scale)
        total = scale.new_zeros(len(scale), len(scale))
        for region, part in zip(self._regions, parts, strict=True):
            index = region.rows[: len(part)].to(total.device)
            total.index_put_((index[:, None], index), part, accumulate=True)
        return total.div_(scale[:, None]).div_(scale)

    def _by_region(
        self,
        left: Columns,
        right: Columns,
        vector: Tensor | None,
        before_region: Callable[[], None],
    ) -> list[Tensor]:
        count, _, dim = left.positions.shape
        explicit = self._explicit.items()
        parts: list[Tensor] = []
        formed = sum(len(e.block) * (e.slots.stop - e.slots.start) for _, e in explicit)
        for rows in chunks(count, formed * dim // 4):
            sides = [side.part(rows) for side in ([left] if right is left else [left, right])]
            jacobians = [
                {key: e.block.jacobian(side.part(slots=e.slots)) for key, e in explicit}
                for side in sides
            ]
            border = None if vector is None else vector[rows].permute(2, 0, 1)[None]
            new = []
            for region in self._regions:
                before_region()
                new.append(_region_products(region, sides, jacobians, border))
            parts = list(map(torch.add, parts, new)) if parts else new
        return parts

    def _arrow(self, parts: list[Tensor], size: int, places: Tensor) -> Arrow:
        head = self._head
        zeros = parts[0].new_zeros
        device = parts[0].device
        blocks = zeros(sum(bool(each.implicit) for each in self._regions), *[self._widest] * 2)
        columns, rows = zeros(size, size - head), zeros(size - head, head)
        for index, (region, part) in enumerate(zip(self._regions, parts, strict=True)):
            own = len(region.implicit.block) if region.implicit else 0
            others = region.rows[own : len(part)].to(device)
            if region.implicit:
                blocks[index, :own, :own] = part[:own, :own]
            if region.implicit and len(others):
                columns[region.implicit.rows, others - head] = part[:own, own:]
                rows[others - head, region.implicit.rows] = part[own:, :own]
            if len(others):
                columns.index_put_((others[:, None], others - head), part[own:, own:], True)
        return Arrow(blocks, places.to(device), columns, rows, zeros(0, size), zeros(0, size))


def _divide(entries: list[Entry], num_marginals: int) -> list[_Region]:
    """A region for each of the largest blocks that have `gram`, and one for each other slot."""
    free = set(range(num_marginals))
    implicit_entries = []
    others = []
    for entry in sorted(entries, key=lambda entry: -len(entry.block)):
        slots = set(range(entry.slots.start, entry.slots.stop))
        if entry.block.has_gram and slots <= free:
            implicit_entries.append(entry)
            free -= slots
        else:
            others.append(entry)
    others.sort(key=lambda entry: entry.rows.start)
    areas: list[tuple[slice, Entry | None]] = [(each.slots, each) for each in implicit_entries]
    areas += [(slice(slot, slot + 1), None) for slot in sorted(free)]
    regions = []
    numbers = torch.arange(entries[-1].rows.stop + 1)
    for area, implicit in areas:
        explicit = [each for each in others if each.touches(area)]
        members = [implicit, *explicit] if implicit else explicit
        rows = torch.cat([*(numbers[each.rows] for each in members), numbers[-1:]])
        regions.append(_Region(area, implicit, explicit, rows))
    return regions


def _region_products(
    region: _Region, sides: list[Columns], jacobians: list[dict[int, Tensor]], border: Tensor | None
) -> Tensor:
    slots = region.slots
    extras = []
    parts = [side.part(slots=slots) for side in sides]
    count, size, dim = parts[0].positions.shape
    for formed in jacobians:
        rows = [parts[0].positions.new_zeros(0, dim, count, size)]
        for block, _, own in region.explicit:
            margins = own.start - slots.start, slots.stop - own.stop  # Negative ones crop.
            jacobian = formed[id(block)]
            rows.append(torch.nn.functional.pad(jacobian, margins) if any(margins) else jacobian)
        if border is not None:
            rows.append(border[..., slots])
        extras.append(torch.cat(rows).flatten(2))
    if region.implicit is None:
        return extras[0].flatten(1) @ extras[-1].flatten(1).T
    return region.implicit.block.gram(parts[0], parts[-1], (extras[0], extras[-1]))
