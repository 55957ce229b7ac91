"""Localised test functions in 3D, for atoms and for clustered samples."""

import itertools
import math
from types import ModuleType
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_mcot._support import checks
from torch_mcot._support.precision import built_on_cpu
from torch_mcot.bases.compiled import CompiledBasis
from torch_mcot.kernels import multipoles

_X, _Y, _Z, _R2 = range(4)


class Multipoles(CompiledBasis):
    """Shells of functions `S_lm(u) * q ** (l + 1) * T_n(2 q ** 2 - 1)`, for m = -l..l.

    Here `u = (x - center) / width`, `q = 1 / sqrt(1 + |u| ** 2)`, `S_lm` are the real solid
    harmonics and `T_n` the Chebyshev polynomials. The functions decay like `1 / |x|`, and resolve
    distances from far below the width to far above it while staying well conditioned. Since they
    are bounded, give the problem a `Confinement`.

    Args:
        centers: Shape `(S, 3)`, a row for each shell. Neighbouring shells with the same center and
            width share their work.
        widths: Shape `(S,)`. Like `centers`, a tensor or an `nn.Parameter` receives gradients.
        orders: Each shell's l, shape `(S,)`.
        degrees: Each shell's n, shape `(S,)`.
    """

    kernels: ClassVar[ModuleType] = multipoles
    is_bounded = True
    centers: Tensor
    widths: Tensor
    orders: Tensor
    degrees: Tensor

    @built_on_cpu
    def __init__(self, centers: Any, widths: Any, orders: Any, degrees: Any) -> None:
        tracked = {"centers": checks.tracked(centers), "widths": checks.tracked(widths)}
        given = {"centers": centers, "widths": widths, "orders": orders, "degrees": degrees}
        centers, widths, orders, degrees = (checks.finite_tensor(*each) for each in given.items())
        shapes = [tuple(each.shape) for each in (centers, widths, orders, degrees)]
        if not widths.numel() or shapes != [(widths.numel(), 3)] + [(widths.numel(),)] * 3:
            raise ValueError(f"{', '.join(given)} must have shapes (S, 3) and (S,), not {shapes}.")
        indices = torch.stack([orders, degrees])
        if (widths <= 0).any() or (indices < 0).any() or (indices % 1).any():
            raise ValueError("widths must be positive; orders and degrees whole numbers from 0.")
        super().__init__(3, int((2 * orders + 1).sum()))
        for name, values in ("centers", centers), ("widths", widths):
            if isinstance(own := tracked[name], nn.Parameter):
                self.register_parameter(name, own)
            else:
                self.register_buffer(name, values if own is None else own)
        self.orders, self.degrees = orders.long(), degrees.long()
        # Shells that are learned share no work: each needs its own gradient, and they may part.
        is_learned = any(each is not None for each in tracked.values())
        differs = torch.column_stack([centers, widths]).diff(dim=0).any(1) | is_learned
        changes = differs.nonzero()[:, 0] + 1
        edges = itertools.pairwise([0, *changes.tolist(), len(centers)])
        self._runs = [(a, b, int(orders[a:b].max()), int(degrees[a:b].max())) for a, b in edges]
        self._shells: list[list[int]] = indices.long().T.tolist()
        self._terms = _solid_harmonics(int(orders.max()))
        links = [[term[1:] for term in terms] for terms in self._terms]
        integers = (self.orders.tolist(), self.degrees.tolist(), self._runs, links)
        factors = np.array([[term[0] for term in terms] for terms in self._terms])
        self._structure = [*(np.array(each, dtype=np.int64) for each in integers), factors]

    def _tables(self) -> tuple:
        centers, widths = self._arrays("centers", "widths")
        return multipoles.Tables(centers, widths, *self._structure)

    def forward(self, points: Tensor) -> Tensor:
        """Points `(..., 3)` to values `(..., N)`."""
        self.check_points(points)
        centers = self.centers.to(points)
        widths = self.widths.to(points)
        columns = []
        for first, last, highest_order, highest_degree in self._runs:
            u = (points - centers[first]) / widths[first]
            variables = [*u.unbind(-1), u.square().sum(-1)]
            q = (1 + variables[_R2]).rsqrt()
            harmonics = [torch.ones_like(q)]
            chebyshev = [torch.ones_like(q), 2 * q**2 - 1]
            for (a, v, i), (b, w, j) in self._terms[1 : (highest_order + 1) ** 2]:
                harmonics.append(a * variables[v] * harmonics[i] + b * variables[w] * harmonics[j])
            for _ in range(highest_degree - 1):
                chebyshev.append(2 * chebyshev[1] * chebyshev[-1] - chebyshev[-2])
            table = torch.stack(harmonics, dim=-1)
            for order, degree in self._shells[first:last]:
                radial = q ** (order + 1) * chebyshev[degree]
                columns.append(table[..., order**2 : (order + 1) ** 2] * radial[..., None])
        return torch.cat(columns, dim=-1)


def _solid_harmonics(highest: int) -> list[list[tuple[float, int, int]]]:
    """For each harmonic, two terms `(factor, variable, earlier harmonic)` that sum to it."""
    terms = [[(0.0, _X, 0)] * 2]
    for n in range(highest):
        middle = n * n + n
        lower = n * n - n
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
