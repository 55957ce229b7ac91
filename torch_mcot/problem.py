"""What is to be solved."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_mcot import _checks, _memory, bases
from torch_mcot._autodiff import call_like, checked_output
from torch_mcot.bases.base import Basis, Side
from torch_mcot.bases.polynomial import Polynomials
from torch_mcot.bases.radial import RadialPower
from torch_mcot.costs import Cost
from torch_mcot.manifold.moments import Bound, Conditions
from torch_mcot.marginals import Marginal, Samples

_DEFAULT_SLACK = 4.0


@dataclass(frozen=True)
class Confinement:
    """The inequality `sum_k w_k mean_m theta(x_km) <= bound`.

    Attributes:
        theta: A non-negative differentiable function from points `(P, d)` to `(P,)` that outgrows
            the test functions. The default is `|u| ** p`, with `u` the standardised point and `p`
            the first even number above the basis's total degree (4 for a basis of your own).
        bound: The default is 4 times the mean of `theta` under the marginal. `math.inf` turns the
            confinement off.
    """

    theta: Callable[[Tensor], Tensor] | None = None
    bound: float | None = None

    def __post_init__(self) -> None:
        if self.theta is not None and not callable(self.theta):
            raise TypeError(f"theta must be a function, not {type(self.theta).__name__}.")
        if self.bound is not None and self.bound != math.inf:
            _checks.positive("The confinement bound", self.bound)


class _Theta(Basis):
    def __init__(self, function: Callable[[Tensor], Tensor], dim: int) -> None:
        super().__init__(dim, 1)
        self.function = function

    def forward(self, points: Tensor) -> Tensor:
        values = call_like(self.function, points)
        return checked_output("theta", values, points, points.shape[:-1])[..., None]


class Problem(nn.Module):
    """Minimise the mean of `cost` over laws of M points whose marginal has the moments `target`.

    Args:
        confinement: With adaptive weights the default is `Confinement()`; with fixed ones, none.
        target: The moments `(N,)`. The default is the means of `basis` under `marginal`.

    Attributes:
        norms: The root mean square `(N,)` of each test function under the marginal. Residuals are
            in these units.
    """

    target: Tensor
    norms: Tensor

    def __init__(
        self,
        marginal: Marginal,
        num_marginals: int,
        basis: Basis,
        cost: Cost,
        *,
        confinement: Confinement | None = None,
        target: Any = None,
    ) -> None:
        super().__init__()
        _checks.instance("marginal", marginal, Marginal, "See torch_mcot.marginals.")
        _checks.instance("basis", basis, Basis, "Wrap a function in bases.Custom.")
        _checks.instance("cost", cost, Cost, "Wrap a function in costs.Custom or costs.CustomPair.")
        if confinement is not None:
            _checks.instance("confinement", confinement, Confinement, "Use Confinement(bound=...).")
        if basis.dim != marginal.dim:
            raise ValueError(f"The basis is {basis.dim}D but the marginal is {marginal.dim}D.")
        self.marginal, self.basis, self.cost = marginal, basis, cost
        self.num_marginals = _checks.whole_number("num_marginals", num_marginals, 2)
        self.confinement = confinement
        means, norms = basis.statistics(marginal)
        broken = ~(means.isfinite() & norms.isfinite())
        if broken.any():
            raise ValueError(
                f"Test function {int(broken.nonzero()[0])} is NaN or infinite on the marginal."
            )
        # Distinct polynomials are independent under any law that has a density.
        if isinstance(marginal, Samples) or not isinstance(basis, Polynomials):
            _require_independent(basis, marginal)
        if target is not None:
            means = _checks.finite_tensor("target", target)
            if means.shape != norms.shape:
                raise ValueError(
                    f"target must have shape ({len(norms)},), not {tuple(means.shape)}."
                )
        self.register_buffer("target", means)
        # A function can vanish on a law without a density while its gradient does not.
        self.register_buffer("norms", norms.masked_fill(norms == 0, 1))
        self._bound: list[Bound] = []

    @property
    def num_constraints(self) -> int:
        """N, the number of test functions."""
        return self.basis.num_functions

    def conditions(self, adaptive: bool, device: torch.device | None = None) -> Conditions:
        """The constraints on plans with fixed or `adaptive` weights, held on `device`."""
        confinement = self.confinement or (Confinement() if adaptive else None)
        bound = None
        if confinement and confinement.bound != math.inf:
            self._bound = self._bound or [self._resolve(confinement)]
            bound = self._bound[0]
        return Conditions(self.basis, self.target.to(device), self.norms.to(device), bound)

    def _resolve(self, confinement: Confinement) -> Bound:
        theta: Basis
        if confinement.theta is None:
            theta = RadialPower(*self.marginal.mean_and_std(), self.basis.growth // 2 + 1)
        elif isinstance(confinement.theta, RadialPower):
            theta = confinement.theta
        else:
            theta = _Theta(confinement.theta, self.marginal.dim)
        points, weights = self.marginal.rule(max(theta.growth, 16))
        values = theta.values(points)[:, 0]
        if not (values.isfinite() & (values >= 0)).all() or not values.any():
            raise ValueError("theta must be finite, not negative and not zero on the marginal.")
        return Bound(theta, confinement.bound or _DEFAULT_SLACK * float(weights @ values))

    def require_room(self, num_particles: int, adaptive: bool) -> None:
        """Raise a ValueError if so few particles cannot meet the constraints."""
        dim, size = self.marginal.dim, self.num_marginals
        count = num_particles * (size * dim + adaptive) - adaptive
        if count < self.num_constraints:
            raise ValueError(
                f"{num_particles} particles of {size} points in {dim}D have {count} coordinates, "
                f"too few for {self.num_constraints} constraints. Use more particles or a lower "
                "degree."
            )


def _require_independent(basis: Basis, marginal: Marginal) -> None:
    """Raise unless the gradients of the test functions are independent under the marginal."""
    size = basis.num_functions
    _memory.require(8 * size**2, f"The N x N matrices of {size:,} test functions", "Use fewer.")
    points, weights = marginal.rule(2 * basis.growth if isinstance(basis, Polynomials) else 10**5)
    scale = marginal.mean_and_std()[1]
    scale = scale.masked_fill(scale == 0, 1)
    # A kink, such as that of |x| at a node, says nothing about dependence.
    smooth = basis.potential(points, points.new_ones(size))[1].isfinite().all(1)
    points, factors = points[smooth], weights[smooth, None].sqrt() * scale
    side = Side(points, factors, points.new_zeros(0, *points.T.shape))
    gram = basis.gram(side, side)
    lengths = gram.diagonal().sqrt()
    if not lengths.all():
        raise ValueError(
            f"Test function {int(lengths.argmin())} has no gradient on the marginal. Leave out "
            "constant functions, and write the others with differentiable PyTorch operations."
        )
    values, vectors = torch.linalg.eigh(gram / torch.outer(lengths, lengths))
    if values[0] < 1e-14 * values[-1]:
        involved = (vectors[:, 0].abs() > 0.05 * vectors[:, 0].abs().max()).nonzero()[:8, 0]
        cure = "Remove one of them."
        if not isinstance(basis, bases.Custom):
            cure = (
                "The marginal has too few distinct points for this degree, or they lie on a "
                "curve or surface. Use a lower degree, more points or fewer coordinates."
            )
        raise ValueError(
            f"The test functions {involved.tolist()} are linearly dependent on the marginal. {cure}"
        )
