"""Gram matrices of many separate slots, whose time and memory are linear in the slots."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_mcot._support.shards import Shards

_LARGEST_BATCHED = 128  # MKL can hang on a batch of larger factorisations.
_LARGEST_DIAGONALISED = 512  # Beyond it that takes tenths of a second, and Cholesky a twentieth.


@dataclass(frozen=True)
class Arrow:
    """A matrix `(R, R)` of diagonal blocks and E full last rows and columns, plus `left.T @ right`.

    Attributes:
        blocks: Shape `(B, n, n)`, padded with zeros.
        places: Where each of the first S = R - E rows lies among the `B n` of the blocks.
        columns: The last E columns, `(R, E)`.
        rows: The last E rows without their corner, `(E, S)`.
        left: Shape `(K, R)`, like `right`. Adaptive weights give these, and otherwise K is 0.
    """

    blocks: Tensor
    places: Tensor
    columns: Tensor
    rows: Tensor
    left: Tensor
    right: Tensor

    def __len__(self) -> int:
        return self.columns.shape[0]

    def _entries(self, function: Callable[[Tensor], Tensor]) -> "Arrow":
        parts = {name: function(getattr(self, name)) for name in ("blocks", "columns", "rows")}
        return replace(self, **parts)

    def __add__(self, other: "Arrow") -> "Arrow":
        names = "blocks", "columns", "rows"
        parts = {name: getattr(self, name) + getattr(other, name) for name in names}
        parts |= {n: torch.cat([getattr(self, n), getattr(other, n)]) for n in ("left", "right")}
        return replace(self, **parts)

    def __truediv__(self, number: float) -> "Arrow":
        return replace(self._entries(lambda part: part / number), left=self.left / number)

    def summed(self, shards: Shards) -> "Arrow":
        """The sum over ranks of all but `left` and `right`."""
        return self._entries(shards.sum)

    def pad(self, head: Tensor) -> Tensor:
        """Columns `(S, C)` by block, shape `(B, n, C)`."""
        count, size, _ = self.blocks.shape
        if len(head) < count * size:
            head = head.new_zeros(count * size, head.shape[1]).index_copy_(0, self.places, head)
        return head.reshape(count, size, head.shape[1])

    def unpad(self, padded: Tensor) -> Tensor:
        """The inverse of `pad`."""
        flat = padded.flatten(0, 1)
        return flat if len(flat) == len(self.places) else flat.index_select(0, self.places)

    def diagonal(self) -> Tensor:
        """The matrix's diagonal `(R,)`."""
        head = self.unpad(self.blocks.diagonal(0, 1, 2)[..., None])[:, 0]
        own = torch.cat([head, self.columns[len(head) :].diagonal()])
        return own + (self.left * self.right).sum(0)

    def __matmul__(self, vector: Tensor) -> Tensor:
        head, tail = vector[: len(self.places)], vector[len(self.places) :]
        inner = self.unpad(self.blocks @ self.pad(head[:, None]))[:, 0]
        own = torch.cat([inner, self.rows @ head]) + self.columns @ tail
        return own + (self.right @ vector) @ self.left

    def scaled(self, factors: Tensor, shift: Tensor | None = None) -> "Arrow":
        """With `shift (R,)` added to the diagonal, and then rows and columns times `factors`."""
        size = len(self.places)
        blocks, columns = self.blocks.clone(), self.columns.clone()
        if shift is not None:
            blocks.diagonal(0, 1, 2).add_(self.pad(shift[:size, None])[..., 0])
            columns[size:].diagonal().add_(shift[size:])
        by_block = self.pad(factors[:size, None])
        left = self.left * factors
        return Arrow(
            blocks.mul_(by_block).mul_(by_block.mT),
            self.places,
            columns.mul_(factors[:, None]).mul_(factors[size:]),
            self.rows * factors[size:, None] * factors[:size],
            left,
            left if self.right is self.left else self.right * factors,
        )

    def keeping(self, rows: slice | Tensor) -> "Arrow":
        """With only these of the last E rows and columns."""
        size = len(self.places)
        own = torch.arange(len(self), device=self.places.device)
        index = torch.cat([own[:size], own[size:][rows]])
        left = self.left[:, index]
        right = left if self.right is self.left else self.right[:, index]
        columns = self.columns[index][:, rows]
        return Arrow(self.blocks, self.places, columns, self.rows[rows], left, right)

    def dense(self) -> Tensor:
        """The matrix as a tensor `(R, R)`."""
        size = len(self.places)
        matrix = self.left.T @ self.right
        inner = torch.block_diag(*self.blocks)
        matrix[:size, :size] += inner if len(inner) == size else inner[self.places][:, self.places]
        matrix[:, size:] += self.columns
        matrix[size:, :size] += self.rows
        return matrix

    def bordered(self) -> tuple[Tensor, Tensor, Tensor]:
        """The columns, rows and corner of the matrix `[[A, left.T], [right, -1]]`.

        Solving with it takes `left.T @ right` into account, as Woodbury's formula does.
        """
        size = len(self.places)
        minus = -torch.eye(len(self.left)).to(self.left)
        columns = torch.cat([self.columns, self.left.T], dim=1)
        corner = torch.cat([columns[size:], torch.cat([self.right[:, size:], minus], dim=1)])
        return columns[:size], torch.cat([self.rows, self.right[:, :size]]), corner


Gram = Tensor | Arrow


def split(matrix: Gram, count: int) -> tuple[Gram, Tensor, Tensor]:
    """All but the last `count` rows and columns; the last columns `(R, count)`; the last rows."""
    size = len(matrix) - count
    if isinstance(matrix, Tensor):
        return matrix[:size, :size], matrix[:, size:], matrix[size:]
    kept = size - len(matrix.places)
    columns = matrix.columns[:, kept:] + matrix.left.T @ matrix.right[:, size:]
    rows = torch.cat([matrix.rows[kept:], matrix.columns[size:]], dim=1)
    rows = rows + matrix.left[:, size:].T @ matrix.right
    return matrix.keeping(slice(kept)) if count else matrix, columns, rows


def as_dense(matrix: Gram) -> Tensor:
    """`matrix` as a tensor `(R, R)`."""
    return matrix if isinstance(matrix, Tensor) else matrix.dense()


class Elimination:
    """Solves with an `Arrow` of unit diagonal: block by block, and then for the full rows."""

    def __init__(self, matrix: Arrow) -> None:
        self._matrix = matrix
        blocks = matrix.blocks.clone()
        padding = 1 - matrix.pad(blocks.new_ones(len(matrix.places), 1))[..., 0]
        # Where weights make up for singular blocks, their inverses would cancel catastrophically.
        ridge = torch.finfo(blocks.dtype).eps ** 0.7 if len(matrix.left) else 0
        blocks.diagonal(0, 1, 2).add_(padding + ridge)
        self._blocks: Any
        if blocks.shape[1] <= _LARGEST_BATCHED:
            self._blocks = torch.linalg.lu_factor_ex(blocks)[:2]
        else:
            each = [torch.linalg.lu_factor_ex(block)[:2] for block in blocks]
            self._blocks = [torch.stack(part) for part in zip(*each, strict=True)]
        columns, self._rows, corner = matrix.bordered()
        self._coupling = self._by_blocks(columns)
        schur = corner.addmm_(self._rows, self._coupling, alpha=-1)
        self._corner: Any = torch.linalg.lu_factor_ex(schur)[:2]

    def _by_blocks(self, head: Tensor) -> Tensor:
        return self._matrix.unpad(torch.linalg.lu_solve(*self._blocks, self._matrix.pad(head)))

    def solve(self, columns: Tensor) -> Tensor:
        """The `x (R, C)` with `matrix @ x = columns`."""
        size = len(self._matrix.places)
        head = self._by_blocks(columns[:size])
        if not len(self._rows):
            return head
        rest = -self._rows @ head
        full = len(columns) - size
        rest[:full] += columns[size:]
        tail = torch.linalg.lu_solve(*self._corner, rest)
        return torch.cat([head.addmm(self._coupling, tail, alpha=-1), tail[:full]])


def whitening(matrix: Gram) -> Callable[[Tensor], Tensor]:
    """A linear map of rows `(P, R)`, whose squared norms become `row . matrix^-1 row`."""
    lengths = matrix.diagonal().sqrt()
    factors = 1 / lengths.masked_fill(lengths == 0, 1)
    if isinstance(matrix, Tensor):
        root = _inverse_root(matrix * factors * factors[:, None]) * factors[:, None]
        return lambda rows: rows @ root
    unit = matrix.scaled(factors)
    size = len(matrix.places)
    least = torch.finfo(factors.dtype).eps ** (0.7 if len(unit.left) else 1)
    roots = _inverse_root(unit.blocks, least)

    def by_blocks(rows: Tensor) -> Tensor:
        return (roots.mT @ unit.pad(rows.T)).flatten(0, 1).T

    across = by_blocks(unit.rows)
    corner = _inverse_root(unit.columns[size:] - across @ across.T, least)

    def without_weights(rows: Tensor) -> Tensor:
        head = by_blocks(rows[:, :size])
        return torch.cat([head, (rows[:, size:] - head @ across.T) @ corner], dim=1)

    _, values, axes = torch.linalg.svd(without_weights(unit.left).nan_to_num(0, 0, 0), False)
    shrinking = (1 + values**2).rsqrt() - 1

    def whiten(rows: Tensor) -> Tensor:
        white = without_weights(rows * factors)
        return white.addmm(white @ axes.T * shrinking, axes)

    return whiten


def _inverse_root(matrix: Tensor, least: float | None = None) -> Tensor:
    """A `W` with `W W.T = matrix^-1`, where eigenvalues are at least `least` or a rounding."""
    size = matrix.shape[-1]
    if size > _LARGEST_DIAGONALISED:
        if matrix.ndim > 2:
            return torch.stack([_inverse_root(each, least) for each in matrix])
        identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
        ridge = max(least or 0, size * torch.finfo(matrix.dtype).eps)
        factor, failed = torch.linalg.cholesky_ex(matrix + ridge * identity, upper=True)
        if not failed:
            return torch.linalg.solve_triangular(factor, identity, upper=True)
    values, vectors = torch.linalg.eigh(matrix.nan_to_num(0, 0, 0))
    floor = torch.finfo(matrix.dtype).eps * values[-1] if least is None else least
    return vectors * values.clamp_min(floor).rsqrt()[..., None, :]
