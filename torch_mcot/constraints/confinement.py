"""The confinement bound, which keeps light particles from meeting the top moments for free."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_mcot._support import checks
from torch_mcot._support.autodiff import call_like, checked_output
from torch_mcot._support.dispatch import as_array
from torch_mcot._support.precision import Float64Buffers
from torch_mcot.bases import Basis, Radial
from torch_mcot.constraints.conditions.known_slots import coordinates_basis
from torch_mcot.constraints.moments import MomentBlock
from torch_mcot.constraints.on_arrays import MeanSquareOnArrays
from torch_mcot.marginals import Marginal

CONFINEMENT = "confinement"

# The bound over the mean of `theta`. A lower one may change the optimum, and a higher one
# would let light particles go further out.
_DEFAULT_SLACK = 10.0
# The same for `variance_bound`. A cost that gains from spreading the points takes all of it, but
# with less the moments may leave no room inside the bound.
_VARIANCE_SLACK = 1.001


@dataclass(frozen=True)
class Confinement:
    """The inequality `sum_k w_k mean_m theta(x_km) <= bound`.

    Attributes:
        theta: A non-negative differentiable function from points `(P, d)` to `(P,)` that outgrows
            the test functions. The default has mean 1 under the marginal: it is the average of the
            mean square of the unit-norm test functions and that of the standardised coordinates.
        bound: The default is 10 times the mean of `theta` under the marginal. `math.inf` turns the
            confinement off.
    """

    theta: Callable[[Tensor], Tensor] | None = None
    bound: float | None = None

    def __post_init__(self) -> None:
        if self.theta is not None and not callable(self.theta):
            raise TypeError(f"theta must be a function, not {type(self.theta).__name__}.")
        if self.bound is not None and self.bound != math.inf:
            checks.positive("The confinement bound", self.bound)


@dataclass(frozen=True)
class Bound:
    """The mean of the one function in `theta` is at most `limit`."""

    theta: Basis
    limit: float

    def block(self, device: torch.device | None = None) -> MomentBlock:
        """The inequality, as a block of one row."""
        limit = torch.tensor([self.limit], dtype=torch.float64, device=device)
        return MomentBlock(self.theta, limit, limit, CONFINEMENT, is_inequality=True)


def resolve(confinement: Confinement, marginal: Marginal, default: Basis) -> Bound | None:
    """`confinement` with its defaults filled in, or None if it is off."""
    if confinement.bound == math.inf:
        return None
    if confinement.theta is None:
        return Bound(default, confinement.bound or _DEFAULT_SLACK)
    theta = _UsersTheta(confinement.theta, marginal.dim)
    points, weights = marginal.rule(40)
    values = theta.values(points)[:, 0]
    if not (values.isfinite() & (values >= 0)).all() or not values.any():
        raise ValueError("theta must be finite, not negative and not zero on the marginal.")
    return Bound(theta, confinement.bound or _DEFAULT_SLACK * float(weights @ values))


def default_theta(basis: Basis, norms: Tensor, marginal: Marginal) -> "MeanSquare":
    """The default `theta`. For `Radial` it leaves out coordinates that have no variance."""
    center, scale = marginal.center_and_scale()
    if isinstance(basis, Radial) and marginal.highest_moment < 2:
        scale = torch.full_like(scale, math.inf)
    return MeanSquare(basis, norms, center, scale)


def variance_bound(basis: Basis, marginal: Marginal) -> Bound | None:
    """For `Radial`: the mean square distance from the marginal's mean is at most about its own.

    Bounded functions do not hold the tails, so a cost that grows with distance would otherwise gain
    from a few points far out. It is None for other bases, and if the variance is not known.
    """
    has_variance = marginal.highest_moment >= 2 and marginal.has_exact_rules
    if not (isinstance(basis, Radial) and has_variance):
        return None
    center, deviations = marginal.mean_and_std()
    ones = torch.ones_like(center)
    scale = ones * deviations.square().mean().sqrt()
    theta = MeanSquare(coordinates_basis(center, scale), ones, center, scale)
    return Bound(theta, _VARIANCE_SLACK)


class _UsersTheta(Basis):
    def __init__(self, function: Callable[[Tensor], Tensor], dim: int) -> None:
        super().__init__(dim, 1)
        self.function = function

    def forward(self, points: Tensor) -> Tensor:
        values = call_like(self.function, points)
        return checked_output("theta", values, points, points.shape[:-1])[..., None]


class MeanSquare(Float64Buffers, Basis):
    """The default `theta`: half the mean square of the unit-norm test functions, plus half that of
    the standardised coordinates.

    A particle of weight `w` that carries a share `c` of a moment has `theta` near `(c / w) ** 2`,
    so the bound keeps `w` above about `c ** 2`. A power of `|x|` that just outgrows polynomials of
    high degree would let `w` fall by dozens of decades.
    """

    shares: Tensor
    center: Tensor
    stiffness: Tensor

    def __init__(self, basis: Basis, norms: Tensor, center: Tensor, scale: Tensor) -> None:
        super().__init__(basis.dim, 1)
        self.basis = basis
        self.register_buffer("shares", 1 / (2 * len(norms) * norms**2), persistent=False)
        self.register_buffer("center", center, persistent=False)
        self.register_buffer("stiffness", 1 / (2 * basis.dim * scale**2), persistent=False)

    def forward(self, points: Tensor) -> Tensor:
        spread = (points - self.center.to(points)).square() @ self.stiffness.to(points)
        return (self.basis(points).square() @ self.shares.to(points) + spread)[..., None]

    def _value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = self.basis.potential(points, self.shares.to(points), squared=True)
        offsets = points - self.center.to(points)
        stiffness = self.stiffness.to(points)
        return values.addmv(offsets.square(), stiffness), gradients.addcmul(offsets, 2 * stiffness)

    def values(self, points: Tensor) -> Tensor:
        return self._value_and_gradient(points)[0][:, None]

    def moments(self, points: Tensor, weights: Tensor) -> Tensor:
        return weights @ self.values(points)

    def potential(
        self, points: Tensor, coefficients: Tensor, squared: bool = False
    ) -> tuple[Tensor, Tensor]:
        if squared:
            return super().potential(points, coefficients, squared)
        values, gradients = self._value_and_gradient(points)
        return values * coefficients, gradients * coefficients

    def on_arrays(self) -> Any:
        evaluator = self.basis.on_arrays()
        numbers = (as_array(each) for each in (self.shares, self.center, self.stiffness))
        return evaluator and MeanSquareOnArrays(evaluator, *numbers)

    def jacobian(self, points: Tensor, factors: Tensor) -> Tensor:
        return torch.mul(self._value_and_gradient(points)[1], factors).T[None]
