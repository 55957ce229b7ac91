"""Products of one-dimensional polynomials that follow a three-term recurrence."""

from collections import defaultdict
from types import ModuleType
from typing import ClassVar, TypeGuard

import torch
from torch import Tensor

from torch_mcot._formats import declared
from torch_mcot._formats.objects import Versioned
from torch_mcot._support.dispatch import chunks
from torch_mcot.bases.base import Basis
from torch_mcot.bases.compiled import CompiledBasis
from torch_mcot.bases.frames import moments_of_frame
from torch_mcot.bases.terms import Terms
from torch_mcot.kernels import polynomials
from torch_mcot.marginals import Marginal


class Polynomials(Versioned, CompiledBasis):
    """`phi_n(x) = prod_j p[j, exponents[n, j]]((x_j - center_j) / scale_j)`.

    Args:
        center: Shape `(d,)`.
        scale: Shape `(d,)`.
        recurrence: Shape `(d, D, 3)`: `p[l + 1](u) = (a * u + b) * p[l](u) - c * p[l - 1](u)`.
        exponents: Shape `(N, d)`, or the same as `Terms`.
    """

    kernels: ClassVar[ModuleType] = polynomials
    _format = declared.POLYNOMIALS_MODULE
    center: Tensor
    scale: Tensor
    recurrence: Tensor

    def __init__(
        self, center: Tensor, scale: Tensor, recurrence: Tensor, exponents: Tensor | Terms
    ) -> None:
        super().__init__(len(center), len(exponents))
        self.degree = recurrence.shape[1]
        self.register_buffer("center", center)
        self.register_buffer("scale", scale)
        self.register_buffer("recurrence", recurrence)
        self.terms = exponents if isinstance(exponents, Terms) else Terms.of(exponents, self.degree)

    @property
    def exponents(self) -> Tensor:
        """Each function's degree along each axis, shape `(N, d)`."""
        return torch.from_numpy(self.terms.exponents)

    def _tables(self) -> tuple:
        center, scale, recurrence = self._arrays("center", "scale", "recurrence")
        return polynomials.Tables(center, scale, recurrence, *self.terms.tree, self.terms.exponents)

    def _factors(self, points: Tensor, order: int = 0) -> list[Tensor]:
        """`p[j, l]` in row `l * d + j` of `((D + 1) * d, P)`; for order 1 its derivative too."""
        scale = self.scale.to(points)[:, None]
        u = (points.T - self.center.to(points)[:, None]) / scale
        values = [torch.zeros_like(u), torch.ones_like(u)]
        slopes = [torch.zeros_like(u)] * 2
        for a, b, c in self.recurrence.to(points).permute(1, 2, 0)[..., None]:
            line = a * u + b
            if order:
                slopes.append(line * slopes[-1] + a / scale * values[-1] - c * slopes[-2])
            values.append(line * values[-1] - c * values[-2])
        return [torch.cat(table[1:]) for table in (values, slopes)[: order + 1]]

    def _multiply(self, factors: Tensor, rows: Tensor) -> Tensor:
        rows = rows.to(factors.device)
        product = factors.index_select(0, rows[0])
        for row in rows[1:]:
            product = product * factors.index_select(0, row)
        return product

    def forward(self, points: Tensor) -> Tensor:
        """Points `(..., d)` to values `(..., N)`."""
        self.check_points(points)
        factors = self._factors(points.reshape(-1, self.dim))[0]
        values = self._multiply(factors, self.terms.rows_for(factors))
        return values.T.reshape(*points.shape[:-1], self.num_functions)

    def jacobian(self, points: Tensor, factors: Tensor) -> Tensor:
        if self._is_compiled(points) or not self.has_kernels:
            return super().jacobian(points, factors)
        values, slopes = self._factors(points.detach(), order=1)
        row_axes = torch.arange(len(values), device=points.device)[:, None] % self.dim
        row_axes[: self.dim] = -1  # The constant factors only pad.
        depends = self.exponents.to(points.device) > 0
        blocks = [
            self._multiply(torch.where(row_axes == axis, slopes, values), self.terms.rows)
            * depends[:, axis, None]
            for axis in range(self.dim)
        ]
        return torch.stack(blocks, dim=1) * factors.T

    def means(self, marginal: Marginal) -> Tensor:
        if not is_quadratic(self):
            return super().means(marginal)
        return moments_of_frame(self, marginal.mean_and_covariance()).detach()

    def statistics(self, marginal: Marginal) -> tuple[Tensor, Tensor]:
        if not self.has_kernels:
            return super().statistics(marginal)
        # A function depends on few axes, so an exact rule over those stays small in any dimension.
        exponents = self.exponents
        groups = defaultdict(list)
        for n, row in enumerate(exponents.numpy()):
            groups[tuple(row.nonzero()[0].tolist())].append(n)
        sums = torch.zeros(2, self.num_functions, dtype=torch.float64)
        for axes, members in groups.items():
            nodes, weights = marginal.quadrature(2 * int(exponents[members].sum(1).max()), axes)
            for rows in chunks(len(nodes), len(members) + self.dim * self.degree):
                points = nodes.new_zeros(len(nodes[rows]), self.dim)
                points[:, axes] = nodes[rows]
                values = self._multiply(self._factors(points)[0], self.terms.rows[:, members])
                sums[:, members] += torch.stack([values, values.square()]) @ weights[rows]
        return sums[0], sums[1].sqrt()


def is_polynomial(basis: Basis) -> TypeGuard[Polynomials]:
    """Whether `basis` is a `Polynomials` whose definition no override or hook has changed."""
    return isinstance(basis, Polynomials) and basis.has_kernels


def is_quadratic(basis: Basis) -> TypeGuard[Polynomials]:
    """Whether the moments of `basis` are equivalent to a mean and a covariance."""
    return is_polynomial(basis) and basis.terms.is_quadratic
