"""The passes of polynomial bases on the CPU, by kernels."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support.dispatch import as_array, fits_kernels
from torch_mcot.bases.base import Basis
from torch_mcot.bases.polynomial import Polynomials, is_polynomial
from torch_mcot.kernels.clouds import newton, sums
from torch_mcot.kernels.gram import BLOCK, aligned_zeros
from torch_mcot.kernels.polynomials import LANES
from torch_mcot.kernels.threads import launch
from torch_mcot.manifold.newton import NewtonModel
from torch_mcot.nn.nearest.passes import Passes
from torch_mcot.running import work

# The least points in one item of work. Each has its own Gram matrices to fill and to add up, and
# longer ones leave fewer to share among threads.
_STRETCH = 1024
_TILE_VECTORS = 17  # Of a tile of the Jacobian. More saves calls, until it outgrows the cache.


class _Compiled(Passes):
    def __init__(self, basis: Polynomials) -> None:
        super().__init__(basis)
        self._tables = basis._tables()
        self._size = basis.num_functions
        self._length = max(_STRETCH, 2 * LANES * self._size)

    def _stretches(self, points: Tensor) -> tuple[int, int]:
        """How many clouds there are, and into how many stretches each is cut."""
        return len(points), -(-points.shape[1] // self._length)

    def _launch(
        self, kernel: Any, points: Tensor, weights: Tensor, per_point: float, *rest: Any
    ) -> None:
        count, parts = self._stretches(points)
        arrays = as_array(points), as_array(weights, points.shape[:2])
        each = per_point * min(self._length, points.shape[1])
        launch(kernel, (self._tables, *arrays, *rest), count * parts, each)

    def sums(self, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        out = np.empty((*self._stretches(points), 2, self._size))
        self._launch(sums.sums, points, weights, work.basis_at_point(self._size), self._length, out)
        total = _summed(out)
        return torch.from_numpy(total[:, 0]), torch.from_numpy(total[:, 1])

    def potential(self, points: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        count, parts = self._stretches(points)
        values, slopes = np.empty(points.shape[:2]), np.empty(points.shape)
        given = self._tables, as_array(points), as_array(coefficients, (count, self._size))
        each = work.basis_at_point(self._size, passes=2) * min(self._length, points.shape[1])
        launch(sums.potential, (*given, self._length, values, slopes), count * parts, each)
        return torch.from_numpy(values), torch.from_numpy(slopes)

    def linearise(
        self,
        points: Tensor,
        weights: Tensor,
        coefficients: Tensor,
        forces: Tensor,
        damping: Tensor | None,
    ) -> tuple[Tensor, NewtonModel]:
        count, size, dim = points.shape
        rows = self._size + 1
        vectors = -(-size // LANES)
        roots = np.empty((count, vectors, dim * dim + 2 * dim, LANES))
        grams = np.zeros((*self._stretches(points), 2, rows, rows))
        totals = np.zeros((*self._stretches(points), rows))
        most = min(vectors, self._length // LANES)
        width = LANES * (-(-most // -(-most // _TILE_VECTORS)) | 1)  # Odd, to spare cache sets.
        padded = -(-rows // BLOCK) * BLOCK

        def kernel(*arguments: Any) -> None:
            room = aligned_zeros(padded, dim, width), np.zeros((padded, padded))
            newton.linearise(*arguments[:-2], *room, *arguments[-2:])

        def move(change: Tensor, with_force: bool, is_exact: Tensor) -> Tensor:
            out = np.empty(points.shape)
            arrays = as_array(change, (count, self._size)), as_array(is_exact, (count,))
            rest = float(with_force), self._length, roots, out
            self._launch(
                newton.move,
                points,
                weights,
                work.basis_at_point(self._size, passes=2),
                *arrays,
                *rest,
            )
            return torch.from_numpy(out)

        is_step = damping is not None
        shifts = np.zeros((count, 2)) if damping is None else as_array(damping, (count, 2))
        given = as_array(coefficients, (count, self._size)), as_array(forces, points.shape)
        rest = float(is_step), shifts, self._length, roots, grams, totals
        self._launch(kernel, points, weights, 1.5 * work.gram_of_point(dim, rows), *given, *rest)
        gram, negative_gram = torch.from_numpy(_summed(grams)).unbind(1)
        total = torch.from_numpy(_summed(totals))
        return total[:, :-1], _CompiledModel(move, gram, negative_gram, total[:, -1], is_step)


class _CompiledModel(NewtonModel):
    """The model whose moves are `move(change, with_force, is_exact)`."""

    def __init__(self, move: Callable[[Tensor, bool, Tensor], Tensor], *arguments: Any) -> None:
        super().__init__(*arguments)
        self._kernel = move

    def _move(self, change: Tensor, with_force: bool) -> Tensor:
        return self._kernel(change, with_force, self.is_exact)


def _summed(parts: np.ndarray) -> np.ndarray:
    """The sums `(B, ...)` of `parts (B, S, ...)` over the stretches of each cloud."""
    return parts[:, 0] if parts.shape[1] == 1 else parts.sum(1)


def passes_of(basis: Basis, points: Tensor) -> Passes:
    """The fastest passes for clouds like `points`."""
    return _Compiled(basis) if fits_kernels(points) and is_polynomial(basis) else Passes(basis)
