"""The mean cost of independent replicates of sorted draws, with an allowance for their noise."""

import math

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from torch_mcot._support.shards import Shards
from torch_mcot._support.streams import generator_for
from torch_mcot.brackets.ends import ROUNDING, Ends, LowerEnd, Rung, Source, UpperEnd
from torch_mcot.brackets.potentials import total_potential
from torch_mcot.brackets.transport import Transport
from torch_mcot.brackets.upper import draws, tails
from torch_mcot.couplings.swaps.arrange import arrange, arrangement_work
from torch_mcot.running import work
from torch_mcot.running.log import logger

# The chance, by Student's t, that the noise of one step exceeds its allowance. A larger one would
# narrow the bracket by little, since the draws' own excess is on the safe side and mostly larger.
_MISS = 1e-4
# More replicates have a smaller allowance, and for the same work larger ones have less excess. On
# the line the excess is tiny. With fewer than four, the quantile of t is above 70.
_REPLICATES, _REPLICATES_ON_THE_LINE = 4, 8
# Points in a replicate of the first step, which should take a moment. They cost less on the line.
_FIRST_POINTS, _FIRST_POINTS_ON_THE_LINE = 1024, 2048
_FEWEST_CONFIGURATIONS = 32
_MOST_NUMBERS = 2**23  # Coordinates in all replicates. Sorting them takes about a gigabyte.


class Draws(Source):
    """Sorts several independent *replicates* of K configurations. Its size is K.

    Each replicate's mean cost is an unbiased estimate of a true coupling's. The end is their mean,
    plus an allowance for their scatter. Every step draws anew, and ranks share the replicates.
    """

    name = "draws"

    def __init__(self, transport: Transport, seed: int, shards: Shards) -> None:
        super().__init__()
        self._transport = transport
        self._seed = seed
        self._shards = shards
        self._is_on_the_line = all(map(draws.has_quantiles, transport.distinct_laws))
        self._num_replicates = _REPLICATES_ON_THE_LINE if self._is_on_the_line else _REPLICATES
        # A point misses its best place by the spacing of the draws, and that costs its square.
        # On the line, tails and kinks make the excess fall more slowly than that.
        self.rate = min(1.0, 2 / transport.dim)
        self.most_growth = 8.0 if transport.dim == 1 else 5.0

    def _count(self, growth: float) -> int:
        """K, which is even."""
        first = _FIRST_POINTS_ON_THE_LINE if self._is_on_the_line else _FIRST_POINTS
        count = max(_FEWEST_CONFIGURATIONS, first / self._transport.num_slots)
        return 2 * math.ceil((growth * self.rungs[-1].size if self.rungs else count) / 2)

    def work(self, growth: float) -> float:
        transport, count = self._transport, self._count(growth)
        num_points = count * transport.num_slots
        if self.rungs and self._num_replicates * num_points * transport.dim > _MOST_NUMBERS:
            return math.inf
        sorting = arrangement_work(count, transport.num_slots, transport.dim, transport.cost)
        return self._num_replicates * (sorting + num_points * work.fair_draw(transport.dim))

    def step(self, growth: float, lower: LowerEnd, upper: UpperEnd, accuracy: float) -> Ends:
        transport, count = self._transport, self._count(growth)
        candidates = [self._end(self._sorted_draws(count), lower, transport.is_pooled)]
        # Pooled draws are all distinct, and so can never put one point in every slot.
        if transport.is_pooled and self._may_be_diagonal(candidates[0][0].positions):
            diagonal = [self._draw(count, False, each) for each in range(self._num_replicates)]
            candidates.append(self._end(torch.stack(diagonal), lower, is_pooled=False))
        end, allowance = min(candidates, key=lambda each: each[0].value)
        logger.info(
            "%d replicates of %d configurations give %.8g, of which %.2g allows for their noise.",
            self._num_replicates,
            count,
            end.value,
            allowance,
        )
        self.rungs.append(Rung(count, end.value, allowance))
        return Ends(upper=end)

    def _draw(self, count: int, is_pooled: bool, replicate: int) -> Tensor:
        """Fair draws `(K, M, d)`. Unless `is_pooled`, slots with one law get the same ones."""
        transport = self._transport
        generator = generator_for(self._seed, len(self.rungs), replicate)
        size = count * transport.num_slots if is_pooled else count
        masses = draws.tail_masses(size, generator) if self._is_on_the_line else None
        clouds = {
            id(law): draws.stratified(law, size, generator)
            if masses is None
            else draws.mirrored_quantiles(law, masses)
            for law in transport.distinct_laws
        }
        if is_pooled:  # Neighbours come one after another, and start in different configurations.
            cloud = clouds[id(transport.laws[0])]
            return cloud.view(transport.num_slots, count, -1).transpose(0, 1).to(transport.device)
        return torch.stack([clouds[id(law)] for law in transport.laws], 1).to(transport.device)

    def _sorted_draws(self, count: int) -> Tensor:
        """New replicates `(R, K, M, d)`, each sorted for a low mean cost."""
        transport, shards = self._transport, self._shards
        shape = count, transport.num_slots, transport.dim
        own = range(self._num_replicates)[shards.part(self._num_replicates)]
        points = transport.probes.new_empty(len(own), *shape)
        for index, replicate in enumerate(own):
            points[index] = self._draw(count, transport.is_pooled, replicate)
        if len(own):
            points = arrange(points, transport.cost, is_pooled=transport.is_pooled, seed=self._seed)
        points = shards.gather(points, self._num_replicates)
        if not transport.is_pooled:
            return points
        # In a random order, each single slot follows the law.
        generator = generator_for(self._seed, len(self.rungs))
        keys = torch.rand((*points.shape[:3], 1), generator=generator, dtype=torch.float64)
        return points.take_along_dim(keys.argsort(2).to(points.device), 2)

    def _may_be_diagonal(self, positions: Tensor) -> bool:
        """Whether one point in all slots is cheaper, on the whole, than `positions (K, M, d)`."""
        cost = self._transport.cost
        diagonal = cost(positions[:, :1].expand_as(positions).contiguous()).mean()
        return bool(diagonal.isfinite() & (diagonal < cost(positions).mean()))

    def _end(self, points: Tensor, lower: LowerEnd, is_pooled: bool) -> tuple[UpperEnd, float]:
        """The end that the replicates `points (R, K, M, d)` give, and the allowance in it.

        The potentials of `lower` were found without these draws, and their means are known. So
        subtracting them adds no bias, and it removes the noise that they explain.
        """
        transport = self._transport
        estimates = [self._estimate(transport.cost, points, is_pooled)]
        if lower.potentials:

            def reduced(positions: Tensor) -> Tensor:
                return transport.cost(positions) - total_potential(lower.potentials, positions)

            mean, allowance = self._estimate(reduced, points, is_pooled)
            estimates.append((mean + lower.value, allowance + lower.mean_error))
        # Choosing by the mean too would favour the estimate whose noise happens to be negative.
        mean, allowance = min(estimates, key=lambda each: each[1])
        positions = points.flatten(0, 1)
        allowance += ROUNDING * float(transport.costs(positions).abs().mean())
        if not self._is_on_the_line and tails.may_have_no_mean(
            transport.cost, positions, transport.laws
        ):
            allowance = math.inf
        weights = positions.new_full((len(positions),), 1 / len(positions))
        return UpperEnd(mean + allowance, False, positions, weights), allowance

    def _estimate(
        self, function: tails.Function, points: Tensor, is_pooled: bool
    ) -> tuple[float, float]:
        """The mean of `function` over the replicates `points`, and an allowance for its noise."""
        means = np.array([float(function(replicate).mean()) for replicate in points])
        if self._is_on_the_line and np.isfinite(means).all():
            laws = self._transport.laws
            means += [tails.outer_slices_correction(function, x, laws, is_pooled) for x in points]
        if not np.isfinite(means).all():
            return math.inf, math.inf
        quantile = stdtrit(len(means) - 1, 1 - _MISS)
        return float(means.mean()), float(quantile * means.std(ddof=1) / math.sqrt(len(means)))
