"""Blocks, one above the other. Nothing else knows the order of their rows."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_mcot._support.arrays import Array, join, like, zeros_like
from torch_mcot._support.dispatch import chunks
from torch_mcot.constraints.block import Block, Columns


class _Entry(NamedTuple):
    block: Block
    rows: slice
    slots: slice

    def touches(self, slots: slice) -> bool:
        return max(self.slots.start, slots.start) < min(self.slots.stop, slots.stop)


class _Region(NamedTuple):
    """Slots whose share of a Gram matrix is summed at once.

    The `leader` never forms its Jacobian. The `followers` do, a chunk of particles at a time.
    `rows` are those of both, and then that of a bordering vector.
    """

    slots: slice
    leader: Block | None
    followers: list[_Entry]
    rows: Tensor


class Stack:
    """The rows of `blocks` on configurations of `num_marginals` points, each in units of its scale.

    Equalities come first, as `manifold.Constraint` asks.

    Attributes:
        target: The value `(R,)` that the mean of `features` must take.
    """

    def __init__(self, blocks: Iterable[Block], num_marginals: int) -> None:
        self.blocks: dict[str, Block] = {}
        self.num_marginals = num_marginals
        self._entries: list[_Entry] = []
        size = 0
        for block in sorted(blocks, key=lambda block: block.is_inequality):
            if block.name in self.blocks:
                raise ValueError(f"Two constraints are named {block.name!r}.")
            self.blocks[block.name] = block
            slots = slice(*block.slots.indices(num_marginals)[:2])
            self._entries.append(_Entry(block, slice(size, size + len(block)), slots))
            size += len(block)
        ordered, place = self.blocks.values(), self._entries[0].block.target
        place = place.double() if place.is_cpu else place
        self.num_inequalities = sum(len(block) for block in ordered if block.is_inequality)
        self._sums = torch.cat([block.target.to(place) for block in ordered])
        self._scale = torch.cat([block.scale.to(place) for block in ordered])
        self.target = self._sums / self._scale
        self._regions: list[_Region] = []
        self._on_arrays: list[tuple[Any, _Entry]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Stack, (list(self.blocks.values()), self.num_marginals)

    def __len__(self) -> int:
        return self._sums.shape[0]

    def by_block(self, multipliers: Tensor) -> dict[str, Tensor]:
        """For each block's name, the derivative of the optimal cost by its target."""
        derivatives = multipliers / self._scale.to(multipliers)
        return {entry.block.name: derivatives[entry.rows] for entry in self._entries}

    def multipliers(self, by_block: Mapping[str, Tensor]) -> Tensor:
        """The inverse of `by_block`, with zeros for the blocks that are not named."""
        derivatives = torch.zeros_like(self._scale)
        for block, rows, _ in self._entries:
            if block.name in by_block:
                derivatives[rows] = by_block[block.name]
        return derivatives * self._scale

    def _own(self, positions: Array, slots: slice) -> Array:
        return positions if slots.stop - slots.start == self.num_marginals else positions[:, slots]

    def _evaluators(self, positions: Array) -> Iterable[tuple[Any, _Entry]]:
        """Each entry, after what evaluates it on this kind of array."""
        if isinstance(positions, Tensor):
            return zip(self.blocks.values(), self._entries, strict=True)
        self._on_arrays = self._on_arrays or [(e.block.on_arrays(), e) for e in self._entries]
        return self._on_arrays

    def sums(self, positions: Array, weights: Array) -> Array:
        """The weighted sums `(R,)` that `residual` takes, once all ranks have added theirs."""
        pairs = self._evaluators(positions)
        return join([each.sums(self._own(positions, e.slots), weights) for each, e in pairs])

    def residual(self, sums: Array) -> Array:
        """The error `(R,)` of each row."""
        return (sums - like(self._sums, sums)) / like(self._scale, sums)

    def features(self, positions: Tensor) -> Tensor:
        """Each configuration's contribution `(K, R)` to the rows, per unit of weight."""
        values = [block.values(self._own(positions, slots)) for block, _, slots in self._entries]
        return torch.cat(values, dim=1) / self._scale.to(positions)

    def potential(self, positions: Array, multipliers: Array) -> tuple[Array, Array]:
        """`features(positions) @ multipliers`, shape `(K,)`, and its gradient `(K, M, d)`."""
        coefficients = multipliers / like(self._scale, positions)
        values = gradients = None
        for each, (block, rows, slots) in self._evaluators(positions):
            own = coefficients[rows]
            may_skip = block.is_inequality and not getattr(own, "is_meta", False)
            if may_skip and values is not None and not own.any():
                continue
            value, gradient = each.potential(self._own(positions, slots), own)
            values = value if values is None else values + value
            if gradients is None and gradient.shape == positions.shape:
                gradients = gradient
            elif slots.stop > slots.start:
                gradients = zeros_like(positions) if gradients is None else gradients
                part = self._own(gradients, slots)
                part += gradient
        return values, gradients

    def jacobian(self, columns: Columns) -> Tensor:
        """All rows, shape `(R, d, K, M)`. The caller chunks."""
        count, size, dim = columns.positions.shape
        jacobian = columns.positions.new_zeros(len(self), dim, count, size)
        for block, rows, slots in self._entries:
            if slots.stop > slots.start:
                jacobian[rows, ..., slots] = block.jacobian(columns.part(slots=slots))
        return jacobian.div_(self._scale.to(jacobian).view(-1, 1, 1, 1))

    def products(self, left: Columns, right: Columns, vector: Tensor | None = None) -> Tensor:
        """The inner products `(R, R)` of the rows of two Jacobians by the positions.

        A `vector (K, M, d)` is one more row of both. Blocks without a common slot cost nothing.
        """
        self._regions = self._regions or self._divide()
        count, size, dim = left.positions.shape
        total = left.positions.new_zeros(len(self) + 1, len(self) + 1)
        followers = {id(each.block): each for area in self._regions for each in area.followers}
        formed = sum(len(each.block) for each in followers.values())
        for rows in chunks(count, formed * size * dim // 4):
            sides = [side.part(rows) for side in ([left] if right is left else [left, right])]
            jacobians = [
                {key: e.block.jacobian(side.part(slots=e.slots)) for key, e in followers.items()}
                for side in sides
            ]
            border = None if vector is None else vector[rows].permute(2, 0, 1)[None]
            for region in self._regions:
                block = _region_products(region, sides, jacobians, border)
                index = region.rows[: len(block)].to(total.device)
                total.index_put_((index[:, None], index), block, accumulate=True)
        total[:-1] /= self._scale.to(total)[:, None]
        total[:, :-1] /= self._scale.to(total)
        return total[:-1, :-1] if vector is None else total

    def _divide(self) -> list[_Region]:
        """The largest blocks that can lead get their slots; every other slot is a region alone."""
        leaders: list[_Entry] = []
        for entry in sorted(self._entries, key=lambda entry: -len(entry.block)):
            if entry.block.has_gram and not any(each.touches(entry.slots) for each in leaders):
                leaders.append(entry)
        singles = (slice(slot, slot + 1) for slot in range(self.num_marginals))
        areas: list[tuple[slice, _Entry | None]] = [(each.slots, each) for each in leaders]
        areas += [(one, None) for one in singles if not any(e.touches(one) for e in leaders)]
        regions, numbers = [], torch.arange(len(self) + 1)
        for slots, leader in areas:
            followers = [e for e in self._entries if e is not leader and e.touches(slots)]
            members = [leader, *followers] if leader else followers
            rows = torch.cat([*(numbers[each.rows] for each in members), numbers[-1:]])
            regions.append(_Region(slots, leader.block if leader else None, followers, rows))
        return regions


def _region_products(
    region: _Region, sides: list[Columns], jacobians: list[dict[int, Tensor]], border: Tensor | None
) -> Tensor:
    slots, extras = region.slots, []
    parts = [side.part(slots=slots) for side in sides]
    count, size, dim = parts[0].positions.shape
    for formed in jacobians:
        rows = [parts[0].positions.new_zeros(0, dim, count, size)]
        for block, _, own in region.followers:
            margins = own.start - slots.start, slots.stop - own.stop  # Negative ones crop.
            jacobian = formed[id(block)]
            rows.append(torch.nn.functional.pad(jacobian, margins) if any(margins) else jacobian)
        if border is not None:
            rows.append(border[..., slots])
        extras.append(torch.cat(rows).flatten(2))
    if region.leader is None:
        return extras[0].flatten(1) @ extras[-1].flatten(1).T
    return region.leader.gram(parts[0], parts[-1], (extras[0], extras[-1]))
