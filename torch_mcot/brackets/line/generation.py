"""Column generation for potentials with fixed knots."""

import math

import numpy as np

from torch_mcot.brackets.line.master import Programme
from torch_mcot.brackets.line.search import Population, costs_at, scattered
from torch_mcot.brackets.line.splines import SplineSpace
from torch_mcot.brackets.line.tails import Boxes
from torch_mcot.costs import Cost

_COLUMNS_PER_FUNCTION = 12  # That are kept. More need fewer rounds, but slow each solve.
_LEAST_COLUMNS = 1500
_LEAST_STARTS = 200  # Of the search in one round. Fewer would not make it much quicker.
_CENTRING = 0.1  # A solve's duality gap, over the last round's gap. Less makes potentials swing.
_RADIUS_GROWTH = 3.0  # After a round that gave what it promised. More overshoots.
_TAIL_FREEDOM = 0.75  # A potential's radius rises with this power of the rarity of its cell.
_PROBES_IN_CELL = 3  # At which a potential's slack is measured. More place knots a little better.
_STATE = ("coefficients", "positions", "costs", "weights", "gap", "radius", "is_converged")


class ColumnGeneration:
    """Alternates between the best potentials for some configurations, and a search for more.

    Attributes:
        coefficients: Those of the best potentials so far.
        positions: The configurations `(K, M)`, with their `costs` and the last plan's `weights`.
        gap: How far those potentials may be below the best with these knots, as last seen.
        radius: About how far a proximal term lets the potentials move in one round.
        is_converged: Whether the last `run` reached its tolerance.
        is_unbounded: Whether the cost was `-inf` somewhere.
    """

    def __init__(
        self,
        cost: Cost,
        space: SplineSpace,
        coefficients: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.cost = cost
        self.space = space
        self.boxes = Boxes([spline.grid for spline in space.of_slot])
        self.coefficients = coefficients
        self.rng = rng
        self.positions = np.zeros((0, len(space.of_slot)))
        self.costs = np.zeros(0)
        self.weights = np.zeros(0)
        self.gap = math.inf
        self.radius = 0.0
        self.is_converged = False
        self.is_unbounded = False
        # How many times less mass each function has than if all had the same.
        self._rarities = space.masses.mean() / space.masses.clip(min=1e-100)

    def add(self, positions: np.ndarray) -> None:
        """Take those of `positions`, moved to within the end knots, that are new and allowed."""
        positions = self.space.nearest(positions.clip(self.space.low, self.space.high))
        if self.space.is_pooled:
            positions.sort(axis=1)
        joined = np.concatenate([self.positions, positions])
        first = np.unique(joined.view(f"V{joined[0].nbytes}"), return_index=True)[1]
        positions = joined[np.sort(first[first >= len(self.positions)])]
        costs = costs_at(self.cost, positions)
        self.is_unbounded |= bool((costs == -math.inf).any())
        is_finite = np.isfinite(costs)
        self.positions = np.concatenate([self.positions, positions[is_finite]])
        self.costs = np.r_[self.costs, costs[is_finite]]
        self.weights = np.r_[self.weights, np.zeros(is_finite.sum())]

    def state(self) -> dict[str, np.ndarray]:
        """All that changes as it runs, but for the random stream."""
        return {name: np.array(getattr(self, name)) for name in _STATE}

    def load_state(self, state: dict[str, np.ndarray]) -> None:
        """Take over a `state` that has the same splines."""
        for name in _STATE:
            setattr(self, name, state[name] if state[name].ndim else state[name].item())

    def reduced(self, coefficients: np.ndarray) -> np.ndarray:
        """The reduced costs of the configurations."""
        return self.costs - self.space.evaluate(coefficients, self.positions)

    def estimate(self, coefficients: np.ndarray) -> float:
        """The bound that potentials would give if no configuration were worse than those known."""
        charges = self.boxes.charges(self.positions, self.reduced(coefficients))
        return float(self.space.masses @ coefficients - charges.sum())

    def run(self, tolerance: float, least_radius: float, most_rounds: int) -> None:
        """Improve the potentials until the `gap` is below `tolerance`."""
        self.radius = max(least_radius, self.radius / 10)
        for _ in range(most_rounds):
            if self.is_unbounded:
                return
            aim = _CENTRING * max(self.gap, tolerance)
            self._prune()
            trial = self._solve(aim)
            self._price(trial)
            best = self.estimate(self.coefficients)
            promised = self.space.masses @ trial - best
            gained = self.estimate(trial) - best
            # Potentials that beat the programme do so by violations in the tails, and lead nowhere.
            if gained > 0 or promised < -3 * aim:
                self.coefficients = trial
            self.gap = aim + max(promised - max(gained, 0), 0)
            if gained > promised / 3 or promised < aim:
                self.radius *= _RADIUS_GROWTH
            elif gained < -promised:
                self.radius = max(self.radius / 2, least_radius)
            self.is_converged = self.gap < tolerance and gained < 10 * tolerance
            if self.is_converged:
                return

    def random_starts(self, count: int) -> np.ndarray:
        """Configurations that visit all cells evenly, most of them in independent orders.

        A quarter have equal ranks, equal or opposite ranks, or equal points in all slots. A cost
        may be low only there, and with many slots independent orders would never show that.
        """
        space, rng = self.space, self.rng
        slots = [scattered(spline, (1, count), rng)[0] for spline in space.of_slot]
        starts = rng.permuted(np.stack(slots, axis=1), axis=0)
        share = count // 12
        levels = rng.random((2 * share, 1))
        is_opposite = rng.random((2 * share, len(slots))) < np.repeat([0, 0.5], share)[:, None]
        ranked = zip(space.of_slot, np.where(is_opposite, 1 - levels, levels).T, strict=True)
        starts[: 2 * share] = np.stack([each.grid.at_levels(own) for each, own in ranked], axis=1)
        starts[2 * share : 3 * share] = rng.choice(starts.ravel(), (share, 1))
        return starts.clip(space.low, space.high)

    def promising(self, coefficients: np.ndarray, count: int) -> np.ndarray:
        """`count` of the configurations, drawn mostly from those of low reduced cost."""
        order = np.argsort(self.reduced(coefficients) * self._shares())
        starts = self.positions[order[(len(order) * self.rng.random(count) ** 2).astype(int)]]
        return self.rng.permuted(starts, axis=1) if self.space.is_pooled else starts

    def population(
        self, coefficients: np.ndarray, starts: np.ndarray, box: tuple[np.ndarray, np.ndarray]
    ) -> Population:
        """A search from `starts`, each between its own corners in `box`."""
        return Population(self.cost, self.space, coefficients, starts, box, self.rng)

    def slacks(self) -> tuple[np.ndarray, np.ndarray]:
        """How far each potential alone could rise in each cell, and the configurations that say so.

        Those have one slot held in the cell, and the least reduced cost that a search finds.
        """
        space = self.space
        plan = self.positions[np.argsort(-self._loads())[: 3 * space.size]]
        if space.is_pooled:
            plan = np.concatenate([np.roll(plan, turn, axis=1) for turn in range(plan.shape[1])])
        within = (np.arange(_PROBES_IN_CELL) + 0.5) / _PROBES_IN_CELL
        starts, held = [], []
        for slot, spline in enumerate(space.splines):
            probes = spline.knots[: len(spline.widths), None] + spline.widths[:, None] * within
            probes = spline.grid.nearest(probes.reshape(-1, 1))
            ranked = plan[plan[:, slot].argsort()]
            sides = np.searchsorted(ranked[:, slot], probes) - np.arange(2)
            neighbours = ranked[sides.clip(0, len(ranked) - 1)]
            neighbours[..., slot] = probes
            starts.append(neighbours.reshape(-1, plan.shape[1]))
            held.append(np.full(sides.size, slot))
        positions = np.concatenate(starts)
        is_held = np.concatenate(held)[:, None] == np.arange(plan.shape[1])
        box = np.where(is_held, positions, space.low), np.where(is_held, positions, space.high)
        population = self.population(self.coefficients, positions, box)
        for sweep in range(4):
            population.sweep(scans=sweep == 0)
        least = population.reduced.reshape(-1, _PROBES_IN_CELL, 2).min(2)
        return np.nan_to_num(least.clip(min=0), posinf=0).mean(1), population.positions

    def _shares(self) -> np.ndarray:
        """The barrier's weights. Rare configurations get less, or the tails would be too slack."""
        shares = (self.space.matrix(self.positions) @ self._rarities.clip(min=1)) ** -0.5
        return shares / shares.sum()

    def _loads(self) -> np.ndarray:
        """For each configuration, in proportion to the shares that it carries of its functions."""
        return self.weights * (self.space.matrix(self.positions) @ self._rarities)

    def _solve(self, gap: float) -> np.ndarray:
        masses = self.space.masses
        radii = self.radius * self._rarities.clip(min=1) ** _TAIL_FREEDOM
        programme = Programme(
            matrix=self.space.matrix(self.positions),
            costs=self.costs,
            masses=masses,
            center=self.coefficients,
            stiffness=np.where(masses > 0, masses / radii, 1 / self.radius),
            shares=self._shares(),
        )
        trial, self.weights = programme.solve(gap)
        return trial

    def _price(self, coefficients: np.ndarray) -> None:
        """Add configurations of low reduced cost under the potentials with `coefficients`."""
        count = max(self.space.size, _LEAST_STARTS)
        starts = np.r_[self.promising(coefficients, count), self.random_starts(count // 4)]
        low, high = self.boxes.around(starts)
        box = low.clip(min=self.space.low), high.clip(max=self.space.high)
        population = self.population(coefficients, starts, box)
        population.sweep(scans=False)
        halfway = population.positions[population.reduced < 0]
        population.hop()
        population.sweep(scans=True)
        population.sweep(scans=False)
        self.add(np.r_[halfway, population.positions])

    def _prune(self) -> None:
        """Keep the new configurations, and a draw of the others by their loads.

        Near copies share one load, so a draw thins them and keeps configurations that stand alone.
        """
        is_new = self.weights == 0
        most = max(_COLUMNS_PER_FUNCTION * self.space.size, _LEAST_COLUMNS) + is_new.sum()
        priorities = self._loads() * self.rng.exponential(size=len(is_new))
        kept = np.sort(np.argsort(-np.where(is_new, np.inf, priorities))[:most])
        self.positions = self.positions[kept]
        self.costs = self.costs[kept]
        self.weights = self.weights[kept]
