"""A problem with a law of its own in each slot, and further constraints."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from torch_mcot._support import checks
from torch_mcot._support.precision import built_on_cpu
from torch_mcot._support.streams import generator_for
from torch_mcot.bases.base import Basis, require_basis
from torch_mcot.constraints.block import Block
from torch_mcot.constraints.conditions.joint import Condition
from torch_mcot.constraints.confinement import Confinement, MeanSquare, resolve
from torch_mcot.constraints.layout import Measure
from torch_mcot.constraints.mass import TotalMass
from torch_mcot.constraints.moments import MomentBlock
from torch_mcot.constraints.slot_bounds import SlotBounds
from torch_mcot.costs import Cost
from torch_mcot.costs.custom import as_cost
from torch_mcot.marginals import Marginal
from torch_mcot.marginals.inputs import as_laws, in_slot
from torch_mcot.problems import rules
from torch_mcot.problems.base import BaseProblem
from torch_mcot.problems.conditions import Conditions
from torch_mcot.problems.problem import checked_moments

Bases = Basis | Iterable[Basis] | Callable[[Marginal], Basis]

_SPACING = 0.3


class GeneralProblem(BaseProblem):
    """Minimise the mean of `cost` over laws of M points, where point m follows `marginals[m]`.

    Args:
        marginals: M laws of one dimension. An array `(P, d)` stands for its `Samples`.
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
        chosen = _as_bases(bases, laws)
        self.num_marginals, self._sizes = len(laws), [each.num_functions for each in chosen]
        self.bases: Sequence[Basis] = cast(Any, nn.ModuleList(chosen))
        self.cost = as_cost(cost)
        if confinement is not None:
            checks.instance("confinement", confinement, Confinement, "Use Confinement(bound=...).")
        self.confinement = confinement
        slots, seen = [], {}
        for slot, pair in enumerate(zip(laws, chosen, strict=True)):
            key = tuple(map(id, pair))
            with in_slot(slot):
                if key not in seen:
                    seen[key] = _describe(*pair, confinement)
            slots.append(seen[key])
        centers, scales, means, norms, advice, bounds = zip(*slots, strict=True)
        self.center, self.scale = torch.stack(centers), torch.stack(scales)
        self.register_buffer("target", torch.cat(means))
        self.register_buffer("norms", torch.cat(norms))
        self._outlier_advice = next((f"Slot {m}: {a}" for m, a in enumerate(advice) if a), "")
        self._bounds = list(bounds) if bounds[0] else []
        self._thetas = nn.ModuleList(bound.theta for bound in self._bounds)  # For `.to()`.
        self._conditions = Conditions(constraints, laws, self._moments(), self._probes)

    @property
    def constraints(self) -> list[Condition]:
        """Those that were given."""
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
        if self._bounds and (adaptive or self.confinement):
            blocks.append(SlotBounds(self._bounds, device))
        return blocks

    def require_room(self, num_particles: int, adaptive: bool) -> None:
        rows, count = max(self._sizes), num_particles * (self.dim + adaptive) - adaptive
        if count < rows:
            raise ValueError(
                f"{num_particles} particles in {self.dim}D have {count} coordinates in slot "
                f"{self._sizes.index(rows)}, too few for its {rows} constraints. Use more "
                "particles or a lower degree."
            )
        super().require_room(num_particles, adaptive)

    def draw(self, count: int, stratified: bool, generator: torch.Generator) -> Tensor:
        clouds = (law.starting_points(count, stratified, generator) for law in self.marginals)
        return torch.stack([x[torch.randperm(count, generator=generator)] for x in clouds], dim=1)

    def other_starts(
        self, count: int, adaptive: bool, generator: torch.Generator
    ) -> Iterator[Measure]:
        if self._conditions.num_rows:
            # Independent draws may miss the rare events that a constraint is about.
            drawn = self.draw(count, True, generator)
            ranks = ((drawn - self.center) / self.scale).sum(2, keepdim=True).argsort(0)
            alike, equal = drawn.take_along_dim(ranks, 0), drawn.new_full((count,), 1 / count)
            yield Measure(alike, equal)
            is_odd = torch.arange(self.num_marginals)[:, None] % 2 == 1
            yield Measure(torch.where(is_odd, alike.flip(0), alike), equal)
        if adaptive:
            rule = functools.cache(rules.sparse_rule)
            yield rules.coupled(list(map(rule, self.marginals, self.bases)), count, generator)

    def _probes(self, count: int, wide: bool) -> Tensor:
        """Independent draws. If `wide`, most are sorted alike or pushed beyond the marginals."""
        generator = generator_for(0)
        probes = self.draw(count, False, generator)
        if wide:
            probes[::4] = probes[::4].sort(0).values
            noise = torch.randn(probes.shape, generator=generator, dtype=probes.dtype)
            reach = torch.arange(count).remainder(3).square()[:, None, None] / 2
            probes += reach * self.scale * noise
        return probes

    def length_scales(self, positions: Tensor) -> Tensor:
        slots = zip(self.marginals, positions.unbind(1), strict=True)
        return torch.stack([law.length_scales(x).expand_as(x) for law, x in slots], dim=1)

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
        slot, why = int(slots.argmax()), "The problem has solutions, but they need more freedom."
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


def _as_bases(given: Bases, laws: Sequence[Marginal]) -> list[Basis]:
    if isinstance(given, Basis):
        return [given] * len(laws)
    if isinstance(given, Iterable):
        if len(chosen := list(given)) != len(laws):
            raise ValueError(f"There are {len(laws)} marginals but {len(chosen)} bases.")
        return [_checked_basis(slot, chosen[slot], law) for slot, law in enumerate(laws)]
    if not callable(given):
        raise TypeError(
            "bases must be a list of bases, or a function from a law to its basis, such as "
            f"lambda law: bases.TotalDegree(law, 4), not {type(given).__name__}."
        )
    made: dict[int, Basis] = {}
    for slot, law in enumerate(laws):
        if id(law) not in made:
            with in_slot(slot):
                basis = given(law)
            made[id(law)] = _checked_basis(slot, basis, law)
    return [made[id(law)] for law in laws]


def _checked_basis(slot: int, basis: Basis, law: Marginal) -> Basis:
    with in_slot(slot):
        require_basis(basis, law)
    return basis


def _describe(law: Marginal, basis: Basis, confinement: Confinement | None) -> tuple[Any, ...]:
    """A slot's center, scale, moments, norms, advice on outliers and confinement."""
    require_basis(basis, law)
    center, scale = law.center_and_scale()
    means, norms, advice = checked_moments(law, basis)
    default = MeanSquare(basis, norms, center, scale)
    return center, scale, means, norms, advice, resolve(confinement or Confinement(), law, default)
