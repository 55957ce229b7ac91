"""Localised test functions in 3D, for atoms and for clustered samples."""

import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mcot import _checks
from torch_mcot._dispatch import as_array
from torch_mcot.bases.compiled import CompiledBasis
from torch_mcot.kernels import multipoles

_X, _Y, _Z, _R2 = range(4)


class Multipoles(CompiledBasis):
    """Shells of functions `S_lm(u) / (1 + |u| ** 2) ** (l + 1/2)`, `u = (x - center) / width`.

    `S_lm` are the real solid harmonics, m = -l..l. Far away each function decays like the potential
    of a point multipole. They are bounded, so give the problem a `Confinement`.

    Args:
        centers: Shape `(S, 3)`, a row for each shell. Keep shells with one center together: they
            then share work.
        widths: Shape `(S,)`.
        orders: Each shell's l, shape `(S,)`.
    """

    kernels = multipoles
    centers: Tensor
    widths: Tensor
    orders: Tensor

    def __init__(self, centers: Any, widths: Any, orders: Any) -> None:
        centers = _checks.finite_tensor("centers", centers)
        widths, orders = (
            _checks.finite_tensor("widths", widths),
            _checks.finite_tensor("orders", orders),
        )
        if (
            widths.ndim != 1
            or not len(widths)
            or (centers.shape, orders.shape) != ((len(widths), 3), widths.shape)
        ):
            raise ValueError(
                "centers, widths and orders must have shapes (S, 3), (S,) and (S,), not "
                f"{tuple(centers.shape)}, {tuple(widths.shape)} and {tuple(orders.shape)}."
            )
        if (widths <= 0).any() or (orders < 0).any() or (orders % 1).any():
            raise ValueError("widths must be positive, and orders whole numbers from 0.")
        super().__init__(3, int((2 * orders + 1).sum()))
        self.register_buffer("centers", centers)
        self.register_buffer("widths", widths)
        self.register_buffer("orders", orders.long(), persistent=False)
        self._orders = orders.long().numpy()
        edges = [0, *(centers.diff(dim=0).any(1).nonzero()[:, 0] + 1).tolist(), len(centers)]
        self._runs = [(a, b, int(orders[a:b].max())) for a, b in itertools.pairwise(edges)]
        self._terms = _solid_harmonics(int(orders.max()))
        links = np.array([[term[1:] for term in terms] for terms in self._terms], dtype=np.int64)
        factors = np.array([[term[0] for term in terms] for terms in self._terms])
        self._structure = (self._orders, np.array(self._runs, dtype=np.int64), links, factors)
        self._shell_orders: list[int] = self._orders.tolist()

    def _tables(self) -> tuple:
        return multipoles.Tables(as_array(self.centers), as_array(self.widths), *self._structure)

    def forward(self, points: Tensor) -> Tensor:
        """Points `(..., 3)` to values `(..., N)`."""
        self.check_points(points)
        centers, widths, columns = self.centers.to(points), self.widths.to(points), []
        for first, last, highest in self._runs:
            offsets = points - centers[first]
            variables = [*offsets.unbind(-1), offsets.square().sum(-1)]
            harmonics = [torch.ones_like(variables[0])]
            for (a, u, i), (b, v, j) in self._terms[1 : (highest + 1) ** 2]:
                harmonics.append(a * variables[u] * harmonics[i] + b * variables[v] * harmonics[j])
            table = torch.stack(harmonics, dim=-1)
            for shell in range(first, last):
                order, width = self._shell_orders[shell], widths[shell]
                radial = (1 + variables[_R2] / width**2) ** -(order + 0.5) / width**order
                columns.append(table[..., order**2 : (order + 1) ** 2] * radial[..., None])
        return torch.cat(columns, dim=-1)


def _solid_harmonics(highest: int) -> list[list[tuple[float, int, int]]]:
    """For each harmonic, two terms `(factor, variable, earlier harmonic)` that sum to it."""
    terms = [[(0.0, _X, 0)] * 2]
    for n in range(highest):
        middle, lower = n * n + n, n * n - n
        edge = math.sqrt((2 * n + 1) / (2 * n + 2)) if n else 1.0
        other = edge if n else 0.0
        terms.append([(edge, _Y, middle + n), (other, _X, middle - n)])
        for m in range(-n, n + 1):
            norm = math.sqrt((n + m + 1) * (n - m + 1))
            back = -math.sqrt((n + m) * (n - m)) / norm
            terms.append(
                [((2 * n + 1) / norm, _Z, middle + m), (back, _R2, lower + m if back else 0)]
            )
        terms.append([(edge, _X, middle + n), (-other, _Y, middle - n)])
    return terms
