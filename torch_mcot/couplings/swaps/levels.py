"""Ever coarser versions of the points that are to be arranged.

A *pool* is a set of points that may trade places: those of one slot, or those of all slots. A
*level* has the pools of R replicates, and half as many configurations as the next finer one.
"""

from typing import NamedTuple

import numpy as np

from torch_mcot.couplings.swaps.neighbours import kd_order, leading_axes, nearest, partners

_CANDIDATES = 16  # Real points for each mean, among which the nearest is sought. More take longer.


class Level(NamedTuple):
    """G pools of P points for each replicate, numbered in this order.

    Attributes:
        points: `(R, G, P, d)`. Each pool is in `kd_order`.
        sources: `(R, G, P)`: the number that each point had before it was put in that order.
        spare: The places in each pool of the points of one configuration that the next coarser
            level leaves out, if their number is odd. The others are merged two by two.
    """

    points: np.ndarray
    sources: np.ndarray
    spare: np.ndarray

    @classmethod
    def of(cls, pools: np.ndarray, num_slots: int) -> "Level":
        """The level of `pools (R, G, P, d)`, in any order."""
        _, num_pools, size, dim = pools.shape
        orders = np.stack([kd_order(leading_axes(each)) for each in pools.reshape(-1, size, dim)])
        sources = (orders + size * np.arange(len(orders))[:, None]).reshape(pools.shape[:3])
        each = num_slots // num_pools
        spare = _spare_places(size, each) if size // each % 2 else np.zeros(0, int)
        return cls(pools.reshape(-1, dim)[sources], sources, spare)

    def numbers(self) -> np.ndarray:
        """The points' own numbers `(R, G, P)`."""
        return np.arange(self.sources.size, dtype=np.int32).reshape(self.sources.shape)

    def merged(self) -> np.ndarray:
        """The pools of the next coarser level: the means of pairs of neighbours."""
        kept = np.delete(self.points, self.spare, axis=2)
        return kept[:, :, ::2] / 2 + kept[:, :, 1::2] / 2

    def refined(self, coarse: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Occupants `(R, K, M)` from those of the `merged` pools, each split in two."""
        numbers = self.numbers()
        pairs = np.delete(numbers, self.spare, axis=2).reshape(-1, 2)
        sides = random.integers(2, size=coarse.shape[1:])
        spare = numbers[:, :, self.spare].reshape(len(coarse), -1, coarse.shape[2])
        return np.concatenate([pairs[coarse, sides], pairs[coarse, 1 - sides], spare], axis=1)

    def partners(self, seed: int) -> np.ndarray:
        """`(n, C)`: the points with which each may trade places."""
        tables = []
        for replicate in self.points:
            random = np.random.default_rng(seed)
            for pool in replicate:
                tables.append(partners(leading_axes(pool), random) + len(tables) * len(pool))
        return np.concatenate(tables)

    def nearest_in(self, finest: "Level") -> np.ndarray:
        """For each point, the number `(n,)` of a near one in its pool of the `finest` level."""
        pools = (each.reshape(-1, *each.shape[2:]) for each in (self.points, finest.points))
        found: list[np.ndarray] = []
        for own, real in zip(*pools, strict=True):
            step = max(1, len(real) // (_CANDIDATES * len(own)))
            places = nearest(leading_axes(own, real), leading_axes(real[::step], real))
            found.append(len(found) * len(real) + step * places)
        return np.concatenate(found)


def _spare_places(size: int, count: int) -> np.ndarray:
    """`count` places among `size`: pairs that are evenly spread, and the last if one is left."""
    pairs = (2 * np.arange(count // 2) + 1) * (size // 2) // max(count // 2 * 2, 1) * 2
    return np.concatenate([pairs, pairs + 1, np.full(count % 2, size - 1)])
