"""The symmetric problem: one law for all slots."""

import contextlib
import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_mcot import bases
from torch_mcot._support import checks, memory
from torch_mcot._support.precision import built_on_cpu
from torch_mcot._support.streams import generator_for
from torch_mcot.bases.base import Basis, Side, require_basis
from torch_mcot.bases.polynomial import is_polynomial
from torch_mcot.constraints.block import Block
from torch_mcot.constraints.confinement import (
    Bound,
    Confinement,
    default_theta,
    resolve,
    variance_bound,
)
from torch_mcot.constraints.mass import TotalMass
from torch_mcot.constraints.moments import MOMENTS, MomentBlock
from torch_mcot.costs import Cost
from torch_mcot.costs.custom import as_cost
from torch_mcot.marginals import Marginal, Samples
from torch_mcot.marginals.base import quantile_table
from torch_mcot.marginals.inputs import as_law
from torch_mcot.problems.base import BaseProblem
from torch_mcot.problems.scaling import Scaling, SharedScaling
from torch_mcot.problems.soundness import outlier_advice


class Problem(BaseProblem):
    """Minimise the mean of `cost` over laws of M points whose marginal has the moments `target`.

    Args:
        marginal: Any law, or an array `(P, d)` that stands for its `Samples`.
        cost: A `Cost`, or a differentiable function from `(K, M, d)` to `(K,)`. It must not depend
            on the order of the points.
        confinement: With adaptive weights the default is `Confinement()`; with fixed ones, none.
            With `bases.Radial` and no `target`, it keeps the variance within the marginal's.
        target: The moments `(N,)`. The default is the means of `basis` under `marginal`.

    Attributes:
        norms: The root mean square `(N,)` of each test function under the marginal. Residuals are
            in these units.
        center: The marginal's mean `(d,)`.
        scale: Its standard deviation `(d,)` along each axis.
    """

    symmetric = True
    _variance_bound: Bound | None = None

    @built_on_cpu
    def __init__(
        self,
        marginal: Any,
        num_marginals: int,
        basis: Basis,
        cost: Cost | Callable[[Tensor], Tensor],
        *,
        confinement: Confinement | None = None,
        target: Any = None,
    ) -> None:
        super().__init__()
        marginal = as_law(marginal)
        require_basis(basis, marginal)
        cost = as_cost(cost)
        if confinement is not None:
            checks.instance("confinement", confinement, Confinement, "Use Confinement(bound=...).")
        self.marginal = marginal
        self.basis = basis
        self.cost = cost
        self.num_marginals = checks.whole_number("num_marginals", num_marginals, 2)
        self.confinement = confinement
        self.center, self.scale = marginal.center_and_scale()
        means, norms, advice = checked_moments(marginal, basis)
        self._outlier_advice = advice if target is None else ""
        self.register_buffer("target", means if target is None else self._checked(target))
        self.register_buffer("norms", norms)
        default = default_theta(basis, self.norms, marginal)
        self._bound = resolve(confinement or Confinement(), marginal, default)
        self._theta = self._bound.theta if self._bound else None  # So that `.to()` moves it.
        if confinement is None and target is None and (bound := variance_bound(basis, marginal)):
            self._variance_bound = bound
            self._variance_theta = bound.theta

    def _checked(self, target: Any) -> Tensor:
        moments = checks.finite_tensor("target", target)
        size = self.basis.num_functions
        if moments.shape != (size,):
            raise ValueError(f"target must have shape ({size},), not {tuple(moments.shape)}.")
        return moments

    def with_target(self, target: Any) -> "Problem":
        """The same problem, sharing its basis and cost, with other moments `(N,)`."""
        other = copy.copy(self)
        other._outlier_advice = ""
        other._variance_bound = None  # The target may be that of a wider law.
        other._quantiles = self._quantiles
        other._buffers = self._buffers | {"target": self._checked(target).to(self.target)}
        return other

    @property
    def laws(self) -> Sequence[Marginal]:
        return (self.marginal,) * self.num_marginals

    def blocks(self, adaptive: bool, device: torch.device) -> list[Block]:
        blocks: list[Block] = [
            MomentBlock(self.basis, self.target.to(device), self.norms.to(device))
        ]
        if adaptive:
            blocks.append(TotalMass(device))
        if self._variance_bound:
            blocks.append(self._variance_bound.block(device))
        elif self._bound and (adaptive or self.confinement):
            blocks.append(self._bound.block(device))
        return blocks

    def draw(self, count: int, stratified: bool, generator: torch.Generator) -> Tensor:
        marginal, size = self.marginal, self.num_marginals
        if stratified:
            return marginal.sample_configurations(count, size, generator)
        return marginal.starting_points(count * size, False, generator).view(count, size, -1)

    def equivalents(self, positions: Tensor) -> Sequence[Tensor]:
        """A shift and one swap generate all permutations. A shuffle finds rare faults sooner."""
        shape = *positions.shape[:2], 1
        keys = torch.rand(shape, generator=generator_for(0), dtype=torch.float64)
        shuffled = positions.take_along_dim(keys.argsort(1).to(positions.device), 1)
        swapped = torch.cat([positions[:, :2].flip(1), positions[:, 2:]], dim=1)
        return positions.roll(1, 1), swapped, shuffled

    def slots_like(self, slots: Tensor, generator: torch.Generator) -> Tensor:
        return torch.randint(self.num_marginals, slots.shape, generator=generator).to(slots.device)

    def ordered_along(self, positions: Tensor, normals: Tensor) -> Tensor:
        return positions.take_along_dim((positions @ normals).argsort(1), 1)

    def scaling(self) -> Scaling:
        return SharedScaling(float(self.scale.mean()))

    def length_scales(self, positions: Tensor) -> Tensor:
        return local_lengths(self.marginal, self.basis, positions)

    def spacing(self, positions: Tensor) -> Tensor:
        """Each point's distance `(K, M, 1)` to the nearest other point of its configuration."""
        nearest = torch.full_like(positions[..., :1], torch.inf)
        for shift in range(1, positions.shape[1]):
            distances = (positions - positions.roll(shift, 1)).norm(dim=2, keepdim=True)
            nearest = nearest.minimum(distances)
        return nearest

    @functools.cached_property
    def _quantiles(self) -> Tensor:
        return quantile_table(self.marginal)

    def result_fields(self, derivatives: Mapping[str, Tensor]) -> dict[str, Any]:
        quantiles = self._quantiles.clone()
        return {"multipliers": derivatives[MOMENTS], "quantiles": quantiles, "basis": self.basis}


def local_lengths(marginal: Marginal, basis: Basis, points: Tensor) -> Tensor:
    """The `length_scales` of a basis that follows peaks and tails, or else the marginal's."""
    own = basis.length_scales(points)
    return marginal.length_scales(points) if own is None else own


def checked_moments(marginal: Marginal, basis: Basis) -> tuple[Tensor, Tensor, str]:
    """The means and the norms `(N,)` of sound test functions, and any advice on outliers."""
    size = basis.num_functions
    memory.require(8 * size**2, f"The N x N matrices of {size:,} test functions", "Use fewer.")
    means, norms = basis.statistics(marginal)
    broken = ~(means.isfinite() & norms.isfinite())
    if broken.any():
        raise ValueError(
            f"Test function {int(broken.nonzero()[0])} is NaN or infinite on the marginal."
        )
    advice = "" if basis.is_bounded else outlier_advice(marginal, basis)
    # Distinct polynomials are independent under any law that has a density.
    is_independent = is_polynomial(basis) and not isinstance(marginal, Samples)
    if not (is_independent or _is_placed_for(basis, marginal)):
        try:
            _require_independent(basis, marginal)
        except ValueError as error:
            raise ValueError(f"{error} {advice}".strip()) from None
    # A function can vanish on a law without a density while its gradient does not.
    return means, norms.masked_fill(norms == 0, 1), advice


def _is_placed_for(basis: Basis, marginal: Marginal) -> bool:
    """Whether `basis` is a `Radial` of this law or of a copy, and so is independent on it."""
    if not (isinstance(basis, bases.Radial) and basis.has_kernels and basis.marginal):
        return False
    return all(map(torch.equal, basis.marginal.mean_and_std(), marginal.mean_and_std()))


def _gradient_gram(basis: Basis, marginal: Marginal, points: Tensor, weights: Tensor) -> Tensor:
    # A kink, such as that of |x| at a node, says nothing about dependence.
    smooth = basis.potential(points, points.new_ones(basis.num_functions))[1].isfinite().all(1)
    points = points[smooth]
    factors = (weights[smooth, None].sqrt() * marginal.length_scales(points)).expand_as(points)
    side = Side(points, factors, points.new_zeros(0, *points.T.shape))
    return basis.gram(side, side)


def _require_independent(basis: Basis, marginal: Marginal) -> None:
    """Raise unless the gradients of the test functions are independent under the marginal."""
    size = basis.num_functions
    points, weights = marginal.rule(10**5)
    # Particles are not held to the values of a categorical column.
    points = marginal.loosened(points) if is_polynomial(basis) else points
    stride = max(1, len(points) // max(4096, 8 * size))
    # What is independent on some of the points is independent on all.
    with contextlib.suppress(ValueError):
        return _require_full_rank(
            basis, _gradient_gram(basis, marginal, points[::stride], weights[::stride])
        )
    _require_full_rank(basis, _gradient_gram(basis, marginal, points, weights))


def _require_full_rank(basis: Basis, gram: Tensor) -> None:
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
