"""A problem with a law of its own in each slot, and further constraints."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from torch_mcot._support import checks
from torch_mcot._support.precision import built_on_cpu
from torch_mcot._support.streams import generator_for
from torch_mcot.bases.base import Basis, require_basis
from torch_mcot.constraints.block import Block
from torch_mcot.constraints.conditions.joint import Condition
from torch_mcot.constraints.conditions.known_slots import (
    WithKnownPoints,
    coordinates_basis,
    is_point_mass,
    known_points,
)
from torch_mcot.constraints.confinement import (
    Bound,
    Confinement,
    MeanSquare,
    default_theta,
    resolve,
    variance_bound,
)
from torch_mcot.constraints.layout import Measure
from torch_mcot.constraints.mass import TotalMass
from torch_mcot.constraints.moments import MomentBlock
from torch_mcot.constraints.plans import PlanConstraint
from torch_mcot.constraints.slot_bounds import SlotBounds
from torch_mcot.constraints.stack import Stack
from torch_mcot.costs import Cost
from torch_mcot.costs.custom import as_cost
from torch_mcot.costs.kinks import kink_scales
from torch_mcot.costs.slots import shares_of
from torch_mcot.marginals import Marginal
from torch_mcot.marginals.inputs import as_laws, in_slot
from torch_mcot.problems import extremes, rules, tchakaloff
from torch_mcot.problems.base import BaseProblem, Guess
from torch_mcot.problems.conditions import Conditions
from torch_mcot.problems.problem import checked_moments, local_lengths
from torch_mcot.problems.scaling import Scaling, SlotScaling

Bases = Basis | Iterable[Basis] | Callable[[Marginal], Basis]

_SPACING = 0.3  # Of a slot's length scale: about how far apart the optimum's branches lie.
_JITTER = 1e-2  # Of a standard deviation. It parts copied points, where gradients may vanish.
_NUDGE = 1e-6  # The same for copies that meet the constraints, which it should hardly disturb.
_MOST_CHOSEN_ROWS = 600  # Choosing weighted paths for so many rows takes tens of seconds.
_KINK_PROBES = 128  # They give the scale of a kink to about a tenth.
_MOST_WHITENED_ROWS = 2500  # Each whitened step factorises a dense matrix of this size.


class GeneralProblem(BaseProblem):
    """Minimise the mean of `cost` over laws of M points, where point m follows `marginals[m]`.

    Args:
        marginals: M laws of one dimension. An array `(P, d)` stands for its `Samples`. A law of
            one point makes its slot known, and its entry of `bases` is not used.
        bases: The test functions: one basis for each slot, one for all, or a function from a law to
            its basis.
        cost: A `Cost`, or a differentiable function from `(K, M, d)` to `(K,)`.
        constraints: Instances of `constraints.Expectation` and `constraints.Martingale`.
        confinement: As for `Problem`. It bounds the mean over the slots, each in its own units.

    Attributes:
        target: The means `(N,)` of the test functions, slot after slot.
        norms: Their root mean squares `(N,)`. Residuals are in these units.
        center: The mean `(M, d)` of each marginal.
        scale: Its standard deviation `(M, d)`.

    Raises:
        InfeasibleError: A constraint is seen to contradict the marginals or another constraint.
    """

    symmetric = False
    _bounds_variance = False  # Then the bounds hold for fixed weights too.

    @built_on_cpu
    def __init__(
        self,
        marginals: Iterable[Any],
        bases: Bases,
        cost: Cost | Callable[[Tensor], Tensor],
        constraints: Condition | Iterable[Condition] | None = (),
        *,
        confinement: Confinement | None = None,
    ) -> None:
        super().__init__()
        self.marginals = laws = as_laws(marginals)
        if len(laws) < 2:
            raise ValueError(f"There must be at least 2 marginals, not {len(laws)}.")
        if confinement is not None:
            checks.instance("confinement", confinement, Confinement, "Use Confinement(bound=...).")
        self.confinement = confinement
        self.num_marginals = len(laws)
        slots = _describe_slots(laws, _as_bases(bases, laws), confinement)
        self._sizes = [slot.basis.num_functions for slot in slots]
        self.bases: Sequence[Basis] = cast(Any, nn.ModuleList(slot.basis for slot in slots))
        known = known_points(laws)
        self.cost = WithKnownPoints(as_cost(cost), known) if known else as_cost(cost)
        self.center = torch.stack([slot.center for slot in slots])
        self.scale = torch.stack([slot.scale for slot in slots])
        self.register_buffer("target", torch.cat([slot.means for slot in slots]))
        self.register_buffer("norms", torch.cat([slot.norms for slot in slots]))
        advice = (f"Slot {m}: {slot.advice}" for m, slot in enumerate(slots) if slot.advice)
        self._outlier_advice = next(advice, "")
        self._bounds = [slot.bound for slot in slots if slot.bound]
        self._bounds_variance = any(slot.bounds_variance for slot in slots)
        self._thetas = nn.ModuleList(bound.theta for bound in self._bounds)  # For `.to()`.
        self._conditions = Conditions(constraints, laws, self._moments(), self._probes)

    @property
    def laws(self) -> Sequence[Marginal]:
        return self.marginals

    @property
    def shares(self) -> Tensor | None:
        cost = self.cost.original if isinstance(self.cost, WithKnownPoints) else self.cost
        return shares_of(cost, self.num_marginals)

    @property
    def constraints(self) -> list[Condition]:
        """The constraints that were given."""
        return cast(list[Condition], list(self._conditions.given))

    @property
    def rows_to_meet(self) -> int:
        return max(self._sizes) + self._conditions.num_rows // (self.num_marginals - 1)

    def constraint_functions(self, positions: Tensor) -> tuple[Tensor, ...]:
        """For each constraint, its R functions `(K, R)` at configurations `(K, M, d)`.

        They are in the order of `Result.constraint_multipliers`.
        """
        if not isinstance(positions, Tensor) or positions.shape[1:] != self.center.shape:
            raise ValueError(
                f"positions must be a tensor of shape (K, {self.num_marginals}, {self.dim})."
            )
        return self._conditions.functions(positions)

    def _moments(self, device: torch.device | None = None) -> list[Block]:
        parts = (each.to(device).split(self._sizes) for each in (self.target, self.norms))
        return [
            MomentBlock(basis, target, norms, _slot_name(slot), slots=slice(slot, slot + 1))
            for slot, (basis, target, norms) in enumerate(zip(self.bases, *parts, strict=True))
        ]

    def blocks(self, adaptive: bool, device: torch.device) -> list[Block]:
        blocks = [*self._moments(device), *self._conditions.blocks(device)]
        if adaptive:
            blocks.append(TotalMass(device))
        if self._bounds and (adaptive or self.confinement or self._bounds_variance):
            blocks.append(SlotBounds(self._bounds, device))
        return blocks

    def require_room(self, num_particles: int, adaptive: bool) -> None:
        rows = max(self._sizes)
        count = num_particles * (self.dim + adaptive) - adaptive
        if count < rows:
            raise ValueError(
                f"{num_particles} particles in {self.dim}D have {count} coordinates in slot "
                f"{self._sizes.index(rows)}, too few for its {rows} constraints. Use more "
                "particles or a lower degree."
            )
        super().require_room(num_particles, adaptive)

    def draw(self, count: int, stratified: bool, generator: torch.Generator) -> Tensor:
        return self.draw_independent(count, stratified, generator)

    def with_known_points(self, positions: Tensor) -> Tensor:
        return self.cost.known(positions) if isinstance(self.cost, WithKnownPoints) else positions

    def guesses(
        self, first: Guess, constraint: PlanConstraint, generator: torch.Generator
    ) -> Iterator[Guess]:
        count = len(first.positions)
        adaptive = constraint.layout.weight_function is not None
        if adaptive:
            yield first._replace(weight_steps="none")
        yield first
        dependent = []
        if self._conditions.num_rows:
            # Independent draws may miss the rare events that a constraint is about.
            drawn = self.draw(count, True, generator)
            rising = extremes.sorted_along(drawn, 1 / self.scale)
            is_odd = torch.arange(self.num_marginals)[:, None] % 2 == 1
            dependent = [rising, torch.where(is_odd, rising.flip(0), rising)]
            yield from (Guess(positions, None, "relative") for positions in dependent)
        may_whiten = self.num_constraints + self._conditions.num_rows <= _MOST_WHITENED_ROWS
        if adaptive:
            sparse = list(map(functools.cache(rules.sparse_rule), self.marginals, self.bases))
            plan = rules.coupled(sparse, count, generator)
            yield Guess(plan.positions, plan.weights, "relative")
            num_rows = len(constraint.stack)
            if dependent and num_rows <= min(count, _MOST_CHOSEN_ROWS):
                pool = self.with_known_points(tchakaloff.wide_paths(self.laws, num_rows, generator))
                chosen = tchakaloff.subdivide(tchakaloff.weighted_choice(pool, constraint), count)
                noise = torch.randn(chosen.positions.shape, generator=generator, dtype=pool.dtype)
                positions = chosen.positions + _NUDGE * self.scale * noise
                yield Guess(positions, chosen.weights, "relative", whiten=True)
            if may_whiten:
                yield Guess(plan.positions, plan.weights, "relative", whiten=True)
        if dependent:
            for positions in self._towards_users_constraints(drawn, generator):
                yield Guess(positions, None, "relative")
            if may_whiten:
                yield Guess(dependent[0], None, "relative", whiten=True)

    def _towards_users_constraints(
        self, drawn: Tensor, generator: torch.Generator
    ) -> Iterator[Tensor]:
        """Plans in which functions vary that are flat on the independent points `drawn`."""
        if not (blocks := self._conditions.users_blocks()):
            return
        stack = Stack(blocks, self.num_marginals)
        errors = stack.residual(stack.sums(drawn, drawn.new_full((len(drawn),), 1 / len(drawn))))
        errors[len(stack) - stack.num_inequalities :].clamp_min_(0)
        yield from extremes.directed_plans(lambda x: stack.potential(x, errors), drawn, *self.frame)
        # In several dimensions no sorting brings the points of a particle close together.
        units = (drawn - self.center) / self.scale
        copies = units[:, int(units.var(0).sum(1).argmax()), None]
        noise = _JITTER * torch.randn(drawn.shape, generator=generator, dtype=drawn.dtype)
        for sign in 1, -1:
            signs = sign ** torch.arange(self.num_marginals)[:, None]
            yield self.with_known_points(self.center + self.scale * (signs * copies + noise))

    def _probes(self, count: int, reach: float) -> Tensor:
        """Independent draws. With a `reach`, most are sorted alike or pushed beyond the laws."""
        generator = generator_for(0)
        probes = self.draw(count, False, generator)
        if not reach:
            return probes
        probes[::4] = probes[::4].sort(0).values
        noise = torch.randn(probes.shape, generator=generator, dtype=probes.dtype)
        widths = torch.arange(count).remainder(3).square()[:, None, None] / 2
        probes += widths * self.scale * noise
        return torch.cat([probes, extremes.far_probes(*self.frame, reach)])

    def scaling(self) -> Scaling:
        return SlotScaling(self.scale)

    def kink_scales(self) -> list[float]:
        if not self.cost.needs_autograd():
            return []
        return kink_scales(self.cost, self.draw(_KINK_PROBES, True, generator_for(0)))

    def length_scales(self, positions: Tensor) -> Tensor:
        slots = zip(self.marginals, self.bases, positions.unbind(1), strict=True)
        each = [local_lengths(law, basis, x).expand_as(x) for law, basis, x in slots]
        lengths = torch.stack(each, dim=1)
        if isinstance(self.cost, WithKnownPoints):
            return torch.where(self.cost.known.mask(lengths), self.scale.to(lengths), lengths)
        return lengths

    def spacing(self, positions: Tensor) -> Tensor:
        return _SPACING * self.length_scales(positions)

    def result_fields(self, derivatives: Mapping[str, Tensor]) -> dict[str, Any]:
        multipliers = torch.cat([derivatives[_slot_name(m)] for m in range(self.num_marginals)])
        return {
            "multipliers": multipliers,
            "quantiles": torch.zeros(0, dtype=torch.float64),
            "basis": None,
            "bases": tuple(self.bases),
            "slot_sizes": tuple(self._sizes),
            "constraint_multipliers": self._conditions.multipliers(derivatives, multipliers),
        }

    def unmet(self, errors: Mapping[str, Tensor], count: int, adaptive: bool) -> tuple[str, str]:
        slots = torch.stack([errors[_slot_name(m)].max() for m in range(self.num_marginals)])
        slot = int(slots.argmax())
        why = "The problem has solutions, but they need more freedom."
        needed = rules.fewest_equal_weights(self.marginals[slot], self.bases[slot])
        if not adaptive and needed > count:
            why = (
                f"Equal weights need at least {needed:,.0f} particles to reach the tails that "
                'these moments see; weights="squared" needs few.'
            )
        elif names := self._conditions.missed(errors, float(slots.max())):
            return " and ".join(names), "Check that some coupling of the marginals allows this."
        return f"The moments of slot {slot}", why

    def implied_error(self, plan: Measure) -> float:
        return self._conditions.implied_error(plan)


def _slot_name(slot: int) -> str:
    return f"slot {slot}"


class _Slot(NamedTuple):
    """One slot's test functions, the law's `center` and `scale`, and any `advice` on outliers."""

    basis: Basis
    center: Tensor
    scale: Tensor
    means: Tensor
    norms: Tensor
    advice: str
    bound: Bound | None
    bounds_variance: bool = False


def _as_bases(given: Bases, laws: Sequence[Marginal]) -> list[Basis | None]:
    """A user's `bases` argument as one basis for each slot, or None for a known slot."""
    listed: list[Any] | None = None
    if isinstance(given, Basis):
        listed = [given] * len(laws)
    elif isinstance(given, Iterable):
        if len(listed := list(given)) != len(laws):
            raise ValueError(f"There are {len(laws)} marginals but {len(listed)} bases.")
    elif not callable(given):
        raise TypeError(
            "bases must be a list of bases, or a function from a law to its basis, such as "
            f"lambda law: bases.TotalDegree(law, 4), not {type(given).__name__}."
        )
    keys = [(id(law), listed and id(listed[slot])) for slot, law in enumerate(laws)]
    made: dict[object, Basis | None] = {}
    for slot, (key, law) in enumerate(zip(keys, laws, strict=True)):
        if key not in made:
            with in_slot(slot):
                made[key] = None
                if not is_point_mass(law):
                    made[key] = basis = listed[slot] if listed else cast(Any, given)(law)
                    require_basis(basis, law)
    return [made[key] for key in keys]


def _describe_slots(
    laws: Sequence[Marginal], bases: Sequence[Basis | None], confinement: Confinement | None
) -> list[_Slot]:
    """Slots with the same law and basis share one description."""
    keys = [(id(law), id(basis)) for law, basis in zip(laws, bases, strict=True)]
    found: dict[tuple[int, int], _Slot] = {}
    for slot, (key, law, basis) in enumerate(zip(keys, laws, bases, strict=True)):
        if key not in found and basis is not None:
            with in_slot(slot):
                center, scale = law.center_and_scale()
                means, norms, advice = checked_moments(law, basis)
                theta = default_theta(basis, norms, law)
                tight = None if confinement else variance_bound(basis, law)
                bound = tight or resolve(confinement or Confinement(), law, theta)
            found[key] = _Slot(basis, center, scale, means, norms, advice, bound, bool(tight))
    if not found:
        raise ValueError("Every marginal is a single point, so there is nothing to couple.")
    # A known slot has no length of its own, and borrows that of another.
    other = next(iter(found.values()))
    for key, law in zip(keys, laws, strict=True):
        if key not in found:
            center = law.mean_and_std()[0]
            basis = coordinates_basis(center, other.scale)
            ones = torch.ones_like(center)
            theta = MeanSquare(basis, ones, center, other.scale)
            bound = other.bound and Bound(theta, other.bound.limit)
            found[key] = _Slot(basis, center, other.scale, 0 * ones, ones, "", bound)
    return [found[key] for key in keys]
