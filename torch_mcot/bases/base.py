"""The interface of a basis, and its plain PyTorch path."""

import contextlib
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_mcot._support import checks
from torch_mcot._support.autodiff import gradient_of, value_and_pullback
from torch_mcot._support.dispatch import chunks
from torch_mcot.marginals.base import Marginal, require_marginal


class Side(NamedTuple):
    """One factor of a Gram matrix: `jacobian(points, factors)` above the rows `extra (E, d, P)`."""

    points: Tensor
    factors: Tensor
    extra: Tensor


class Basis(nn.Module):
    """N test functions on R^d. A subclass needs only `forward`: points `(..., d)` to `(..., N)`.

    The other methods are what the solvers call. They take a flat cloud `(P, d)`, record no
    gradients and work in chunks; a subclass may replace them with faster ones.

    Attributes:
        marginal: The law that the basis was built for, if any.
        is_bounded: Whether the functions are known to be bounded. No outlier can then set their
            moments, but neither do they keep mass from going to infinity.
    """

    marginal: Marginal | None = None
    is_bounded = False

    def __init__(self, dim: int, num_functions: int) -> None:
        super().__init__()
        self.dim = dim
        self.num_functions = num_functions

    def extra_repr(self) -> str:
        return f"dim={self.dim}, num_functions={self.num_functions}"

    def check_points(self, points: Tensor) -> None:
        """Raise unless `points` is a floating-point tensor of shape `(..., d)`."""
        if not isinstance(points, Tensor) or not points.is_floating_point():
            kind = points.dtype if isinstance(points, Tensor) else type(points).__name__
            raise TypeError(f"points must be a floating-point tensor, not {kind}.")
        if points.shape[-1:] != (self.dim,):
            raise ValueError(
                f"This basis takes points of shape (..., {self.dim}), not {tuple(points.shape)}."
            )

    def _pieces(self, points: Tensor) -> list[slice]:
        return list(chunks(len(points), self.num_functions))

    def combination(self, points: Tensor, coefficients: Tensor) -> Tensor:
        """`self(points) @ coefficients` for points `(..., d)`, in chunks, and differentiable."""
        self.check_points(points)
        flat = points.reshape(-1, self.dim)
        coefficients = coefficients.to(points)
        values = [self(flat[rows]) @ coefficients for rows in self._pieces(flat)]
        return torch.cat(values).view(points.shape[:-1])

    @torch.no_grad()
    def values(self, points: Tensor) -> Tensor:
        """`phi_n(points[p])`, shape `(P, N)`."""
        return self(points).detach()

    def moments(self, points: Tensor, weights: Tensor) -> Tensor:
        """`sum_p weights[p] * phi_n(points[p])`, shape `(N,)`."""
        sums = [weights[rows] @ self.values(points[rows]) for rows in self._pieces(points)]
        return torch.stack(sums).sum(0)

    def potential(
        self, points: Tensor, coefficients: Tensor, squared: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The values `(P,)` and gradients `(P, d)` of `sum_n coefficients[n] * phi_n`.

        If `squared`, of `sum_n coefficients[n] * phi_n ** 2`.
        """

        def total(x: Tensor) -> Tensor:
            return (self(x).square() if squared else self(x)) @ coefficients

        values, gradients = [], []
        for rows in self._pieces(points):
            value, pullback = value_and_pullback(total, points[rows])
            values.append(value)
            gradients.append(pullback(torch.ones_like(value)))
        return torch.cat(values), torch.cat(gradients)

    def on_arrays(self) -> Any:
        """An object with `moments` and `potential` on NumPy arrays, if kernels can make one."""
        return None

    def jacobian(self, points: Tensor, factors: Tensor) -> Tensor:
        """`factors[p, axis] * d phi_n / d x_axis`, shape `(N, d, P)`. It does not chunk."""
        if self.num_functions > 2 * self.dim:
            with contextlib.suppress(RuntimeError):  # Some functions have no second backward pass.
                if (slopes := self._slopes_by_axis(points)) is not None:
                    return slopes * factors.T
        value, pullback = value_and_pullback(self, points)
        picks = torch.eye(self.num_functions, dtype=points.dtype, device=points.device)
        return torch.stack([(pullback(pick.expand_as(value)) * factors).T for pick in picks])

    def _slopes_by_axis(self, points: Tensor) -> Tensor | None:
        """The derivatives `(N, d, P)` in d passes, or None if they cannot be trusted.

        The gradient of a weighted sum of the functions is linear in the weights, and its own
        derivatives by them are the slopes.
        """
        leaf = points.detach().clone().requires_grad_()

        def gradient(weights: Tensor) -> Tensor:
            return gradient_of(lambda x: (self(x) * weights).sum())(leaf)

        like: dict[str, Any] = {"dtype": points.dtype, "device": points.device}
        weights = 2 + torch.arange(self.num_functions, **like).cos()
        total, pullback = value_and_pullback(gradient, weights.expand(len(points), -1))
        picks = torch.eye(self.dim, **like)
        slopes = torch.stack([pullback(pick.expand_as(total)).T for pick in picks], dim=1)
        # A backward pass outside autograd drops terms, and `sqrt(relu(x))` gives NaN this way.
        flat = slopes.flatten(1)
        tolerance = 100 * torch.finfo(points.dtype).eps
        errors = (weights @ flat - total.T.flatten()).abs()
        sizes = weights @ flat.abs()
        return slopes if (errors <= tolerance * (sizes + sizes.mean())).all() else None

    def gram(self, left: Side, right: Side) -> Tensor:
        """The inner products `(N + E, N + E)` of the rows of `left` with those of `right`."""

        def block(side: Side, rows: slice) -> Tensor:
            jacobian = self.jacobian(side.points[rows], side.factors[rows])
            return torch.cat([jacobian, side.extra[..., rows]])

        size = self.num_functions + len(left.extra)
        total = left.points.new_zeros(size, size)
        for rows in chunks(len(left.points), size * self.dim):
            first = block(left, rows)
            second = first if right is left else block(right, rows)
            total.addmm_(first.flatten(1), second.flatten(1).T)
        return total

    def hessians(self, points: Tensor, coefficients: Tensor) -> Tensor:
        """The second derivatives `(P, d, d)` of `sum_n coefficients[n] * phi_n`."""
        gradient = gradient_of(lambda x: (self(x) @ coefficients).sum())
        picks = torch.eye(self.dim, dtype=points.dtype, device=points.device)
        blocks = []
        for rows in self._pieces(points):
            value, pullback = value_and_pullback(gradient, points[rows])
            blocks.append(torch.stack([pullback(pick.expand_as(value)) for pick in picks], dim=1))
        return torch.cat(blocks)

    def length_scales(self, points: Tensor) -> Tensor | None:
        """The lengths over which its law changes near `points (..., d)`, if it follows one."""
        return None

    def means(self, marginal: Marginal) -> Tensor:
        """The mean `(N,)` of each function under `marginal`."""
        return self.statistics(marginal)[0]

    def statistics(self, marginal: Marginal) -> tuple[Tensor, Tensor]:
        """The mean and the root mean square of each function under `marginal`, each `(N,)`."""

        def first_and_second(points: Tensor, weights: Tensor) -> Tensor:
            total = points.new_zeros(2, self.num_functions)
            for rows in self._pieces(points):
                values = self.values(points[rows])
                total += torch.stack([weights[rows] @ values, weights[rows] @ values.square()])
            return torch.stack([total[0], total[1].sqrt()])

        means, norms = marginal.integrate(first_and_second)
        return means, norms


def require_basis(basis: Basis, marginal: Marginal | None = None) -> None:
    """Raise unless a user's `basis` is one, and `marginal`, if given, a law of its dimension."""
    checks.instance("basis", basis, Basis, "Wrap a function in bases.Custom.")
    if marginal is not None:
        require_marginal(marginal)
        if basis.dim != marginal.dim:
            raise ValueError(f"The basis is {basis.dim}D but the marginal is {marginal.dim}D.")
