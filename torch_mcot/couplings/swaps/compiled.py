"""Trying swaps one after another in a kernel, for the built-in costs and their negatives."""

from typing import Any

import numpy as np
import torch

from torch_mcot._support.dispatch import fits_kernels
from torch_mcot.costs import Barycenter, Graph
from torch_mcot.costs.negation import without_sign
from torch_mcot.costs.pairs import _RadialPairs
from torch_mcot.kernels.compiling import unrolled_axes
from torch_mcot.kernels.simd import LANES
from torch_mcot.kernels.swaps import metropolis
from torch_mcot.kernels.swaps.metropolis import TRIES_PER_VISIT, Placement
from torch_mcot.running import budget, work


def has_kernel(cost: object) -> bool:
    """Whether `KernelSweeper` takes `cost`."""
    original, _ = without_sign(cost)
    is_known = isinstance(original, _RadialPairs | Barycenter | Graph) and original.is_built_in()
    return is_known and fits_kernels(torch.empty(0, device="cpu"))


def kernel_swap_work(cost: object, num_slots: int, dim: int) -> float:
    """The nanoseconds of one tried swap, if the cost `has_kernel`."""
    original, _ = without_sign(cost)
    if isinstance(original, Graph):
        return work.squares_swap(1 + 4 * len(original.edges) / num_slots, dim)
    if isinstance(original, Barycenter):
        return work.squares_swap(1, dim)
    return work.pair_swap(num_slots, dim)


class KernelSweeper:
    """Swaps the points of `placed` with their `partners (n, C)`, in place.

    It computes only the terms of the cost that a swap changes.
    """

    def __init__(self, cost: object, placed: Placement, partners: np.ndarray, seed: int) -> None:
        original, sign = without_sign(cost)
        dim = placed.points.shape[1]
        self._fixed = _for_kernel(original, placed), sign, unrolled_axes(dim), placed, partners
        self._state = np.random.SeedSequence(seed).generate_state(1, np.uint64)
        self._visit_work = TRIES_PER_VISIT * kernel_swap_work(cost, placed.occupants.shape[1], dim)
        self._visits = 0

    def sweep(self, tries: float, temperatures: np.ndarray, rises: np.ndarray) -> None:
        """Try about `tries` swaps for each point, and note its last positive rise of the cost."""
        count = round(tries * len(rises) / TRIES_PER_VISIT)
        arguments = *self._fixed, temperatures, metropolis.THRESHOLDS, rises, self._state
        for part in budget.pieces(count, self._visit_work):
            metropolis.visit(*arguments, self._visits + part.start, self._visits + part.stop)
        self._visits += count


def _for_kernel(cost: Any, placed: Placement) -> tuple:
    """What the kernel needs to know of a built-in `cost`."""
    count, size = placed.occupants.shape
    if isinstance(cost, Graph):
        cost.require_slots(size)
        edges = cost.edges.numpy(force=True)
        is_real = edges[:, 0] != edges[:, 1]
        origins, ends = np.concatenate([edges[is_real], edges[is_real, ::-1]]).T
        weights = np.tile(cost.weights.double().numpy(force=True)[is_real], 2)
        order = origins.argsort(kind="stable")
        starts = origins[order].searchsorted(np.arange(size + 1))
        return metropolis.SquaresAlongEdges(starts, ends[order], weights[order])
    positions = placed.points.take(placed.occupants, axis=0)
    if isinstance(cost, Barycenter):
        shares = cost.shares(size).double().numpy(force=True)
        # Only differences of centers matter, and they keep more digits about the origin.
        positions -= positions[0].copy()
        return metropolis.SquaresAboutCenter(shares, np.einsum("kmd,m->kd", positions, shares))
    width = -(-size // LANES) * LANES
    coordinates = np.zeros((count, positions.shape[2], width))
    coordinates[:, :, :size] = positions.transpose(0, 2, 1)
    others = np.pad(1 - np.eye(size), ((0, 0), (0, width - size)))
    return metropolis.RadialPairs(cost._kernel_profile(), coordinates, others)
