"""What plans and solvers ask of a problem, whether or not its slots share one law."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_mcot._formats import declared
from torch_mcot._formats.objects import Versioned
from torch_mcot._support.errors import warn_unconverged
from torch_mcot._support.precision import Float64Buffers
from torch_mcot._support.shards import WHOLE, Shards
from torch_mcot.constraints.block import Block
from torch_mcot.constraints.layout import Layout, Measure
from torch_mcot.constraints.plans import PlanConstraint
from torch_mcot.constraints.stack import Stack
from torch_mcot.constraints.weights import WeightFunction
from torch_mcot.costs import Cost


class BaseProblem(Versioned, Float64Buffers):
    """Minimise the mean of `cost` over laws of `num_marginals` points, under `blocks`.

    Attributes:
        symmetric: Whether a plan stands for its average over all orders of the points.
        target: The moments `(N,)` of all test functions, and `norms` their units.
        center: The mean of the marginals, which broadcasts against a configuration `(M, d)`.
        scale: Their standard deviation, likewise.
    """

    _format = declared.MODULE
    _outlier_advice = ""
    has_nearly_dependent_rows = False  # Then a start is made feasible by the `whitened` flow.
    symmetric: ClassVar[bool]
    cost: Cost
    num_marginals: int
    target: Tensor
    norms: Tensor
    center: Tensor
    scale: Tensor

    @property
    def dim(self) -> int:
        """The dimension d of a point."""
        return self.center.shape[-1]

    @property
    def num_constraints(self) -> int:
        """N, the number of test functions."""
        return len(self.target)

    @property
    def rows_to_meet(self) -> int:
        """How many constraints the points of one law must meet. The particles go by it."""
        return self.num_constraints

    def blocks(self, adaptive: bool, device: torch.device) -> list[Block]:
        """The constraints on plans with fixed or `adaptive` weights, held on `device`."""
        raise NotImplementedError

    def draw(self, count: int, stratified: bool, generator: torch.Generator) -> Tensor:
        """`count` configurations `(count, M, d)` whose points follow their marginals."""
        raise NotImplementedError

    def other_starts(
        self, count: int, adaptive: bool, generator: torch.Generator
    ) -> Iterator[Measure]:
        """Plans to try in turn, if the constraints cannot be reached from `draw`."""
        return iter(())

    def length_scales(self, positions: Tensor) -> Tensor:
        """The lengths over which the marginals change near `positions`, broadcastable to them."""
        raise NotImplementedError

    def spacing(self, positions: Tensor) -> Tensor:
        """How far each point can move before its configuration is another one; broadcastable."""
        raise NotImplementedError

    def result_fields(self, derivatives: Mapping[str, Tensor]) -> dict[str, Any]:
        """What a `Result` holds of this problem, given `Stack.by_block` of the multipliers."""
        raise NotImplementedError

    def unmet(self, errors: Mapping[str, Tensor], count: int, adaptive: bool) -> tuple[str, str]:
        """What to call the constraints at which `count` particles kept these errors, and why."""
        return "The moments", "Check that some law has these moments."

    def implied_error(self, plan: Measure) -> float:
        """How far a whole plan misses any rows that `blocks` leaves out as redundant."""
        return 0.0

    def warn_of_outliers(self) -> None:
        """Warn the caller's caller if a few outliers set the moments."""
        if self._outlier_advice:
            warn_unconverged(self._outlier_advice, stacklevel=3)

    def stack(self, adaptive: bool, device: torch.device | None = None) -> Stack:
        """The `blocks`, stacked."""
        return Stack(self.blocks(adaptive, device or self.target.device), self.num_marginals)

    def constraint(
        self,
        num_particles: int,
        weights: Tensor | WeightFunction | None = None,
        shards: Shards = WHOLE,
        device: torch.device | None = None,
    ) -> PlanConstraint:
        """The `stack` on plans of `num_particles`, with `weights` and `shards` as for `Layout`."""
        layout = Layout((num_particles, self.num_marginals, self.dim), weights, shards)
        return PlanConstraint(self.stack(layout.weight_function is not None, device), layout)

    def require_room(self, num_particles: int, adaptive: bool) -> None:
        """Raise a ValueError if so few particles cannot meet the constraints."""
        dim, size, stack = self.dim, self.num_marginals, self.stack(adaptive=False)
        rows = len(stack) - stack.num_inequalities
        count = num_particles * (size * dim + adaptive) - adaptive
        if count < rows:
            raise ValueError(
                f"{num_particles} particles of {size} points in {dim}D have {count} coordinates, "
                f"too few for {rows} constraints. Use more particles or a lower degree."
            )


def require_problem(problem: BaseProblem) -> None:
    """Raise unless a user's `problem` is one."""
    if not isinstance(problem, BaseProblem):
        raise TypeError(
            f"problem must be a Problem, not {type(problem).__name__}. Build one with "
            "torch_mcot.Problem or torch_mcot.GeneralProblem."
        )
