"""Blocks, one above the other. Nothing else knows the order of their rows."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_mcot._support.arrays import Array, join, like, zeros_like
from torch_mcot._support.kernel_switch import kernel_switch
from torch_mcot.constraints.block import Block, Columns
from torch_mcot.constraints.moments import MomentBlock
from torch_mcot.constraints.on_arrays import SlotGroup, ThroughTensors, group_key
from torch_mcot.constraints.products import Entry, Products
from torch_mcot.manifold.arrow import Gram


class Stack:
    """The rows of `blocks` on configurations of `num_marginals` points, each in units of its scale.

    Equalities come first, as `manifold.Constraint` asks.

    Attributes:
        target: The value `(R,)` that the mean of `features` must take.
    """

    def __init__(self, blocks: Iterable[Block], num_marginals: int) -> None:
        self.blocks: dict[str, Block] = {}
        self.num_marginals = num_marginals
        self._entries: list[Entry] = []
        size = 0
        for block in sorted(blocks, key=lambda block: block.is_inequality):
            if block.name in self.blocks:
                raise ValueError(f"Two constraints are named {block.name!r}.")
            self.blocks[block.name] = block
            slots = slice(*block.slots.indices(num_marginals)[:2])
            self._entries.append(Entry(block, slice(size, size + len(block)), slots))
            size += len(block)
        ordered = self.blocks.values()
        place = self._entries[0].block.target
        place = place.double() if place.is_cpu else place
        self.num_inequalities = sum(len(block) for block in ordered if block.is_inequality)
        self._sums = torch.cat([block.target.to(place) for block in ordered])
        self._scale = torch.cat([block.scale.to(place) for block in ordered])
        self.target = self._sums / self._scale
        self._products: Products | None = None
        self._on_arrays: list[tuple[Any, Entry]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Stack, (list(self.blocks.values()), self.num_marginals)

    def __len__(self) -> int:
        return self._sums.shape[0]

    @property
    def rows_per_slot(self) -> float:
        """The mean number of rows that touch a slot. A row that touches none counts as one."""
        pairs = (len(b) * (s.stop - s.start or self.num_marginals) for b, _, s in self._entries)
        return sum(pairs) / self.num_marginals

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        """The part of `vector (R,)` for each block's name."""
        return {entry.block.name: vector[entry.rows] for entry in self._entries}

    def by_block(self, multipliers: Tensor) -> dict[str, Tensor]:
        """For each block's name, the derivative of the optimal cost by its target."""
        return self.split(multipliers / self._scale.to(multipliers))

    def multipliers(self, by_block: Mapping[str, Tensor]) -> Tensor:
        """The inverse of `by_block`, with zeros for the blocks that are not named."""
        derivatives = torch.zeros_like(self._scale)
        for block, rows, _ in self._entries:
            if block.name in by_block:
                derivatives[rows] = by_block[block.name]
        return derivatives * self._scale

    def _of_slots(self, positions: Array, slots: slice) -> Array:
        return positions if slots.stop - slots.start == self.num_marginals else positions[:, slots]

    def _evaluators(self, positions: Array) -> Iterable[tuple[Any, Entry]]:
        """Pairs of an object with `sums` and `potential` for this kind of array, and its entry."""
        if isinstance(positions, Tensor):
            return zip(self.blocks.values(), self._entries, strict=True)
        if not kernel_switch.is_on():  # A kernel has failed to compile since the solve began.
            return [(ThroughTensors(entry.block), entry) for entry in self._entries]
        self._on_arrays = self._on_arrays or list(self._bind())
        return self._on_arrays

    def _bind(self) -> Iterator[tuple[Any, Entry]]:
        """Evaluators on NumPy arrays. Many neighbouring slots with like bases share one."""

        def kind(numbered: tuple[int, Entry]) -> object:
            index, (block, _, slots) = numbered
            alone = slots.stop - slots.start == 1 and not block.is_inequality
            own = group_key(block.basis) if alone and type(block) is MomentBlock else None
            return own and (own, slots.start - index)

        for shared, group in itertools.groupby(enumerate(self._entries), kind):
            entries: list[Any] = [entry for _, entry in group]
            # A group fills gradients for all slots, which only a large one repays.
            if shared and len(entries) > max(1, self.num_marginals // 8):
                first = entries[0]
                rows = slice(entries[0].rows.start, entries[-1].rows.stop)
                slot_group = SlotGroup([entry.block.basis for entry in entries], first.slots.start)
                yield slot_group, Entry(first.block, rows, slice(0, self.num_marginals))
            else:
                yield from ((entry.block.on_arrays(), entry) for entry in entries)

    def sums(self, positions: Array, weights: Array) -> Array:
        """The weighted sums `(R,)` that `residual` takes, once all ranks have added theirs."""
        pairs = self._evaluators(positions)
        return join([each.sums(self._of_slots(positions, e.slots), weights) for each, e in pairs])

    def residual(self, sums: Array) -> Array:
        """The error `(R,)` of each row."""
        return (sums - like(self._sums, sums)) / like(self._scale, sums)

    def features(self, positions: Tensor) -> Tensor:
        """Each configuration's contribution `(K, R)` to the rows, per unit of weight."""
        values = [
            block.values(self._of_slots(positions, slots)) for block, _, slots in self._entries
        ]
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
            value, gradient = each.potential(self._of_slots(positions, slots), own)
            values = value if values is None else values + value
            if gradients is None and gradient.shape == positions.shape:
                gradients = gradient
            elif slots.stop > slots.start:
                gradients = zeros_like(positions) if gradients is None else gradients
                part = self._of_slots(gradients, slots)
                part += gradient
        return values, gradients

    def jacobian(self, columns: Columns) -> Tensor:
        """The Jacobian `(R, d, K, M)` of all rows. It is formed whole, so pass few particles."""
        count, size, dim = columns.positions.shape
        jacobian = columns.positions.new_zeros(len(self), dim, count, size)
        for block, rows, slots in self._entries:
            if slots.stop > slots.start:
                jacobian[rows, ..., slots] = block.jacobian(columns.part(slots=slots))
        return jacobian.div_(self._scale.to(jacobian).view(-1, 1, 1, 1))

    def products(self, left: Columns, right: Columns, vector: Tensor | None = None) -> Gram:
        """The inner products `(R, R)` of the rows of two Jacobians by the positions.

        A `vector (K, M, d)` is one more row of both. Blocks without a common slot cost nothing.
        """
        self._products = self._products or Products(self._entries, self.num_marginals)
        return self._products(left, right, vector, self._scale, self._before_region)

    def _before_region(self) -> None:
        """Called before each slot's share of `products`. A subclass may raise to end the work."""
