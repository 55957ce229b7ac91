"""The passes of polynomial bases on the CPU, by kernels."""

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
from torch_mcot.nn.nearest.passes import Passes

_STRETCH = 1024
_TILE_VECTORS = 17


class _Compiled(Passes):
    def __init__(self, basis: Polynomials) -> None:
        super().__init__(basis)
        self._tables, self._size = basis._tables(), basis.num_functions
        self._length = max(_STRETCH, 2 * LANES * self._size)

    def _stretches(self, points: Tensor) -> tuple[int, int]:
        return len(points), -(-points.shape[1] // self._length)

    def _launch(self, kernel: Any, points: Tensor, weights: Tensor, work: int, *rest: Any) -> None:
        count, parts = self._stretches(points)
        arrays = as_array(points), as_array(weights, points.shape[:2])
        work *= min(self._length, points.shape[1])
        launch(kernel, (self._tables, *arrays, *rest), count * parts, work)

    def sums(self, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        out = np.empty((*self._stretches(points), 2, self._size))
        self._launch(sums.sums, points, weights, 4 + self._size // 2, self._length, out)
        total = _summed(out)
        return torch.from_numpy(total[:, 0]), torch.from_numpy(total[:, 1])

    def potential(self, points: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        count, parts = self._stretches(points)
        values, slopes = np.empty(points.shape[:2]), np.empty(points.shape)
        given = self._tables, as_array(points), as_array(coefficients, (count, self._size))
        work = (4 + self._size) * min(self._length, points.shape[1])
        launch(sums.potential, (*given, self._length, values, slopes), count * parts, work)
        return torch.from_numpy(values), torch.from_numpy(slopes)

    def linearise(
        self,
        points: Tensor,
        weights: Tensor,
        coefficients: Tensor,
        forces: Tensor,
        pulled: bool,
        damping: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor, Any]:
        (count, size, dim), rows = points.shape, self._size + 1
        vectors, padded = -(-size // LANES), -(-rows // BLOCK) * BLOCK
        saved = np.empty((count, vectors, dim * dim + 2 * dim, LANES))
        totals = np.zeros((*self._stretches(points), 2, rows, rows))
        out = np.zeros((*self._stretches(points), rows))
        most = min(vectors, self._length // LANES)
        width = LANES * (-(-most // -(-most // _TILE_VECTORS)) | 1)  # Odd, to spare cache sets.

        def kernel(*arguments: Any) -> None:
            room = aligned_zeros(padded, dim, width), np.zeros((padded, padded))
            newton.linearise(*arguments[:-2], *room, *arguments[-2:])

        given = as_array(coefficients, (count, self._size)), as_array(forces, points.shape)
        rest = float(pulled), as_array(damping, (count,)), self._length, saved, totals, out
        self._launch(kernel, points, weights, dim * rows**2 // 20, *given, *rest)
        out = _summed(out)
        moments, matrices, signs = map(torch.from_numpy, (out[:, :-1], _summed(totals), out[:, -1]))
        return moments, matrices, signs, saved

    def move(
        self,
        points: Tensor,
        weights: Tensor,
        saved: Any,
        change: Tensor,
        forced: bool,
        signed: Tensor,
        units: Tensor,
    ) -> tuple[Tensor, Tensor]:
        count, size, dim = points.shape
        out, squares = np.empty(points.shape), np.empty((count, size))
        given = as_array(change, (count, self._size)), float(forced), as_array(signed, (count,))
        rest = as_array(units, (count, dim)), self._length, saved, out, squares
        self._launch(newton.move, points, weights, 8 + self._size, *given, *rest)
        return torch.from_numpy(out), torch.from_numpy(np.sqrt(squares.max(1)))


def _summed(parts: np.ndarray) -> np.ndarray:
    """Over the stretches of each cloud."""
    return parts[:, 0] if parts.shape[1] == 1 else parts.sum(1)


def passes_of(basis: Basis, points: Tensor) -> Passes:
    """The fastest passes for clouds like `points`."""
    return _Compiled(basis) if fits_kernels(points) and is_polynomial(basis) else Passes(basis)
