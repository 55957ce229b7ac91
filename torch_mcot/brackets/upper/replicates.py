"""The mean cost of independent replicates of sorted draws, with an allowance for their noise."""

import math
from dataclasses import replace
from typing import NamedTuple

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
from torch_mcot.brackets.upper.rare_parts import rare_parts_allowance
from torch_mcot.couplings.swaps.arrange import arrange, arrangement_work
from torch_mcot.running import work
from torch_mcot.running.log import logger

# The chance, by Student's t, that the noise of one step exceeds its allowance. A larger one would
# narrow the bracket by little, since the draws' own excess is on the safe side and mostly larger.
_MISS = 1e-4
# More replicates have a smaller allowance, and for the same work larger ones have less excess. On
# the line the excess is tiny. With fewer than four, the quantile of t is above 70.
_REPLICATES = 4
_REPLICATES_ON_THE_LINE = 8
# Points in a replicate of the first step, which should take a moment. They cost less on the line.
_FIRST_POINTS = 1024
_FIRST_POINTS_ON_THE_LINE = 2048
_FEWEST_CONFIGURATIONS = 32
_MOST_NUMBERS = 2**23  # Coordinates in all replicates. Sorting them takes about a gigabyte.


class _Estimate(NamedTuple):
    """The `mean` cost of a coupling, which may be off by `allowance`."""

    mean: float
    allowance: float

    @property
    def upper(self) -> float:
        return self.mean + self.allowance

    def refutes(self, upper_end: float) -> bool:
        """Whether the same coupling cannot cost as little as `upper_end`."""
        return self.mean - self.allowance > upper_end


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
        # A larger step would rest too much on the estimate from small replicates.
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
        candidates = [self._end(self._sorted_draws(count), lower)]
        # Pooled draws are all distinct, and so can never put one point in every slot.
        if transport.is_pooled and self._may_be_diagonal(candidates[0][0].positions):
            diagonal = [self._draw(count, False, each) for each in range(self._num_replicates)]
            candidates.append(self._end(torch.stack(diagonal), lower))
        end, allowance = min(candidates, key=lambda each: each[0].value)
        logger.info(
            "%d replicates of %d configurations give %.8g, of which %.2g is an allowance.",
            self._num_replicates,
            count,
            end.value,
            allowance,
        )
        self.rungs.append(Rung(count, end.value, allowance))
        return Ends(upper=end)

    def reviewed(self, upper: UpperEnd, lower: LowerEnd) -> UpperEnd:
        """`upper`, which this source gave, or a higher end if the potentials of `lower` refute it.

        Their means count the parts of the laws that the draws have missed.
        """
        estimate = self._controlled(upper.positions.unflatten(0, (self._num_replicates, -1)), lower)
        has_crossed = upper.value < lower.value <= estimate.upper
        if has_crossed or estimate.refutes(upper.value):
            logger.info("The potentials raise the upper end to %.8g.", estimate.upper)
            return replace(upper, value=estimate.upper)
        return upper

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
        drawn = transport.probes.new_empty(len(own), *shape)
        for index, replicate in enumerate(own):
            drawn[index] = self._draw(count, transport.is_pooled, replicate)
        points = shards.on_all(
            lambda: arrange(drawn, transport.cost, is_pooled=transport.is_pooled, seed=self._seed)
        )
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

    def _end(self, points: Tensor, lower: LowerEnd) -> tuple[UpperEnd, float]:
        """The end that the replicates `points (R, K, M, d)` give, and the allowance in it."""
        positions = points.flatten(0, 1)
        rounding = ROUNDING * float(self._transport.costs(positions).abs().mean())
        estimate = self._estimate(self._transport.cost, points)
        if lower.potentials:
            controlled = self._controlled(points, lower)
            # Choosing the lower end would favour the estimate whose noise happens to be negative.
            if controlled.allowance < estimate.allowance or controlled.refutes(estimate.upper):
                estimate = controlled
        weights = positions.new_full((len(positions),), 1 / len(positions))
        return UpperEnd(estimate.upper + rounding, False, positions, weights), estimate.allowance

    def _controlled(self, points: Tensor, lower: LowerEnd) -> _Estimate:
        """The mean cost, with the potentials of `lower` as a control variate.

        Their means are known, so subtracting them removes the noise that they explain. It adds no
        bias if they were found without these draws.
        """

        def reduced(positions: Tensor) -> Tensor:
            return self._transport.cost(positions) - total_potential(lower.potentials, positions)

        mean, allowance = self._estimate(reduced, points)
        return _Estimate(mean + lower.value, allowance + lower.mean_error)

    def _estimate(self, function: tails.Function, points: Tensor) -> _Estimate:
        """The mean of `function` over the replicates `points (R, K, M, d)`."""
        laws, positions = self._transport.laws, points.flatten(0, 1)
        is_diagonal = bool((positions == positions[:, :1]).all())
        is_pooled = self._transport.is_pooled and not is_diagonal
        means = np.array([float(function(replicate).mean()) for replicate in points])
        if self._is_on_the_line and np.isfinite(means).all():
            means += [tails.outer_slices_correction(function, x, laws, is_pooled) for x in points]
        elif tails.may_have_no_mean(self._transport.cost, positions, laws):
            means += math.inf
        if not np.isfinite(means).all():
            return _Estimate(math.inf, math.inf)
        noise = stdtrit(len(means) - 1, 1 - _MISS) * means.std(ddof=1) / math.sqrt(len(means))
        if is_diagonal:  # One draw fills every slot, so it is replaced in all of them.
            unmet = rare_parts_allowance(
                lambda x: function(x.expand(-1, len(laws), -1).contiguous()),
                positions[:, :1],
                laws[:1],
                is_pooled=False,
                is_sliced=self._is_on_the_line,
            )
        else:
            unmet = rare_parts_allowance(function, positions, laws, is_pooled, self._is_on_the_line)
        return _Estimate(float(means.mean()), float(noise + unmet))
