"""The particles, as a module for training loops."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_mcot._formats import declared
from torch_mcot._formats.objects import Versioned
from torch_mcot._support import checks, memory
from torch_mcot._support.precision import HALVES, without_autocast
from torch_mcot._support.shards import Shards
from torch_mcot._support.streams import as_seed
from torch_mcot.constraints.plans import PlanConstraint
from torch_mcot.constraints.weights import Weights, weight_function
from torch_mcot.manifold.constraint import ParameterConstraint
from torch_mcot.problems import starts
from torch_mcot.problems.base import BaseProblem, require_problem
from torch_mcot.problems.starts import Start

_WORKING_COPIES = 16  # Vectors of the plan's size that a start or an optimizer's step holds.


class ParticlePlan(Versioned, nn.Module):
    """K particles that start on the moment manifold of `problem`. Calling it gives the mean cost.

    Args:
        weights: "fixed" for `1 / K`. Otherwise the weights are `f(a_k) / K`, with `f` "squared"
            (`a ** 2`), "exponential" (`exp(-a)`) or your own non-negative function.
        start: A `Start`, or the name of its method.
        seed: None draws one from PyTorch's global generator.
        process_group: A `torch.distributed` group to divide the particles over. The parameters and
            the cost are then this rank's share.

    Attributes:
        positions: The parameter `(K, M, d)`.
        weight_parameters: The parameter `a (K,)`, or None with fixed weights.

    Raises:
        InfeasibleError: No start that meets the constraints was found.
    """

    _format = declared.MODULE
    problem: BaseProblem

    def __init__(
        self,
        problem: BaseProblem,
        num_particles: int,
        *,
        weights: Weights = "fixed",
        start: str | Start = "gauss-newton",
        seed: int | None = 0,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str | None = None,
        process_group: Any = None,
    ) -> None:
        super().__init__()
        require_problem(problem)
        # Not a submodule: a cost's parameters are not the plan's, and `plan.float()` must not round
        # a problem that other plans share.
        object.__setattr__(self, "problem", problem)
        self.num_particles = checks.whole_number("num_particles", num_particles)
        self._weight_function = weight_function(weights)
        self._shards = Shards.of(process_group)
        device = checks.device(problem.target.device if device is None else device)
        adaptive = self._weight_function is not None
        require_fit(problem, self.num_particles, adaptive, self._shards, device, _WORKING_COPIES)
        start = starts.as_start(start)
        constraint = self._constraint(device)
        working = checks.floating_dtype("dtype", torch.float32 if dtype in HALVES else dtype)
        seed = as_seed(seed, self._shards)
        problem.warn_of_outliers()
        point = starts.first_point(problem, constraint, start, seed, working, device).to(dtype)
        self.positions = nn.Parameter(constraint.layout.positions(point).clone())
        self.weight_parameters = (
            nn.Parameter(constraint.layout.weight_parameters(point).clone()) if adaptive else None
        )

    def _constraint(self, device: torch.device) -> PlanConstraint:
        return self.problem.constraint(
            self.num_particles, self._weight_function, self._shards, device
        )

    @property
    def constraint(self) -> ParameterConstraint:
        """What `ConstrainedLangevin` keeps to. Calling it gives the residual of each condition."""
        parameters = [self.positions, self.weight_parameters]
        present = tuple(parameter for parameter in parameters if parameter is not None)
        return ParameterConstraint(self._constraint(checks.device(self.positions.device)), present)

    @property
    def weights(self) -> Tensor:
        """Shape `(K,)`; differentiable if they adapt."""
        if self._weight_function is None or self.weight_parameters is None:
            return self.positions.new_full(self.positions.shape[:1], 1 / self.num_particles)
        return self._weight_function(self.weight_parameters) / self.num_particles

    @property
    def symmetric(self) -> bool:
        """Whether the plan stands for its average over all orders of the points."""
        return self.problem.symmetric

    @property
    def shares(self) -> Tensor | None:
        """The weights `(M,)` of the cost, if it is a `costs.Barycenter` that was given any."""
        return self.problem.shares

    @property
    def residual(self) -> float:
        """The largest constraint error, with test functions at unit norm under the marginal."""
        bound = self.constraint
        return float(bound.constraint.violation(bound()).max())

    def forward(self) -> Tensor:
        """The mean cost, a scalar."""
        with without_autocast(self.positions.device):
            return self.weights @ self.problem.cost(self.positions)


def require_fit(
    problem: BaseProblem,
    num_particles: int,
    adaptive: bool,
    shards: Shards,
    device: torch.device,
    copies: int,
) -> None:
    """Raise a ValueError if there are too few particles, or too many for the memory."""
    problem.require_room(num_particles, adaptive)
    if num_particles < shards.count:
        raise ValueError(f"{num_particles} particles cannot be shared by {shards.count} ranks.")
    size, dim = problem.num_marginals, problem.dim
    stack = problem.stack(adaptive=False)
    coordinates = num_particles * size * dim
    rows = len(stack)
    coupled = stack.rows_per_slot
    # Rows of separate slots meet only through adaptive weights.
    width = min(rows, coupled + adaptive * 2 * num_particles)
    # Adaptive weights need each row's value at each particle.
    table = 3 * adaptive * rows * num_particles // shards.count
    memory.require(
        # Every rank holds the whole plan at the start and at the end.
        max(6 * coordinates, copies * coordinates // shards.count)
        + table
        + int(8 * rows * width + 4 * size * dim * (size + coupled)),
        f"{num_particles:,} particles of {size:,} points in {dim}D with {rows:,} constraints",
        "Use fewer particles or points, a lower degree, or more machines.",
        device,
        shards,
    )
