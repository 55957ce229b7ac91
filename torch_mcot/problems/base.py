"""What plans and solvers ask of a problem, whether or not its slots share one law."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple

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
from torch_mcot.costs.slots import shares_of
from torch_mcot.marginals import Marginal
from torch_mcot.problems.scaling import Scaling


class Guess(NamedTuple):
    """A plan from which to seek the constraints.

    Attributes:
        weights: None for equal ones.
        weight_steps: How adaptive weights change on the way. "equal" steps would blow up a light
            particle that is far out; "relative" ones are in proportion to the weight.
        whiten: Whether to make the rows orthonormal first, which needs a dense Gram matrix.
    """

    positions: Tensor
    weights: Tensor | None = None
    weight_steps: Literal["none", "equal", "relative"] = "equal"
    whiten: bool = False


class BaseProblem(Versioned, Float64Buffers):
    """Minimise the mean of `cost` over laws of `num_marginals` points, under `blocks`.

    Attributes:
        symmetric: Whether a plan stands for its average over all orders of the points. It labels
            plans and results; solvers ask the methods below instead.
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
    def laws(self) -> Sequence[Marginal]:
        """The marginal of each slot."""
        raise NotImplementedError

    @property
    def shares(self) -> Tensor | None:
        """The weights `(M,)` of the cost, if it is a `costs.Barycenter` that was given any."""
        return shares_of(self.cost, self.num_marginals)

    @property
    def frame(self) -> tuple[Tensor, Tensor]:
        """`center` and `scale`, each with the shape `(M, d)` of a configuration."""
        shape = self.num_marginals, self.dim
        return self.center.expand(shape), self.scale.expand(shape)

    @property
    def rows_to_meet(self) -> int:
        """How many constraints the points of one law must meet. It sets the default K."""
        return self.num_constraints

    def blocks(self, adaptive: bool, device: torch.device) -> list[Block]:
        """The constraints on plans with fixed or `adaptive` weights, held on `device`."""
        raise NotImplementedError

    def draw(self, count: int, stratified: bool, generator: torch.Generator) -> Tensor:
        """`count` configurations `(count, M, d)` whose points follow their marginals."""
        raise NotImplementedError

    def draw_independent(self, count: int, even: bool, generator: torch.Generator) -> Tensor:
        """`count` configurations whose slots are independent, each `even` or drawn at random."""
        clouds = (law.starting_points(count, even, generator) for law in self.laws)
        shuffled = [cloud[torch.randperm(count, generator=generator)] for cloud in clouds]
        return self.with_known_points(torch.stack(shuffled, dim=1))

    def with_known_points(self, positions: Tensor) -> Tensor:
        """`positions (K, M, d)`, with its one point in each slot whose law is a point mass."""
        return positions

    def guesses(
        self, first: Guess, constraint: PlanConstraint, generator: torch.Generator
    ) -> Iterator[Guess]:
        """The plans to try in turn until one leads to the constraints, given the `first` draw."""
        yield first

    def as_plan(self, plan: Measure) -> Measure:
        """`plan`, labelled with whether it stands for all orders of its points."""
        return Measure(plan.positions, plan.weights, symmetric=self.symmetric)

    def equivalents(self, positions: Tensor) -> Sequence[Tensor]:
        """Other ways to write the configurations `(K, M, d)`, on which the cost must agree."""
        return ()

    def slots_like(self, slots: Tensor, generator: torch.Generator) -> Tensor:
        """For each of `slots`, one that may take its point, chosen at random."""
        return slots

    def ordered_along(self, positions: Tensor, normals: Tensor) -> Tensor:
        """The same configurations, with exchangeable points in order along `normals (K, d, 1)`."""
        return positions

    def scaling(self) -> Scaling:
        """How solvers measure lengths and curvatures."""
        raise NotImplementedError

    def kink_scales(self) -> list[float]:
        """The scale of each kink of the cost that the default solver should round off."""
        return []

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
        """How far a whole plan misses the constraints in ways that its residual does not show."""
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
        size, dim = self.num_marginals, self.dim
        stack = self.stack(adaptive=False)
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
