"""Which points of a cloud are near each other."""

import numpy as np
from scipy.spatial import KDTree

from torch_mcot.running import budget, work

_NEAR = 12  # Partners among a point's nearest. With more, fewer of the tried swaps are made.
_NEAR_ON_LINE = 6
_FAR = 2  # Partners at any distance, which let a misplaced point leave in a few swaps.
_FAR_ON_LINE = 6
_MOST_AXES = 8  # Beyond these, a k-d tree is no quicker than comparing all pairs.


def leading_axes(points: np.ndarray) -> np.ndarray:
    """`points (n, d)` themselves or, in many dimensions, their first principal components."""
    if points.shape[1] <= _MOST_AXES:
        return points
    centered = points - points.mean(0)
    sample = centered[:: 1 + len(points) // 1024]
    return centered @ np.linalg.svd(sample, full_matrices=False)[2][:_MOST_AXES].T


def kd_order(points: np.ndarray) -> np.ndarray:
    """An order of `points (n, d)` that halves them again and again along their widest axis.

    Every cut has an even number of points before it, so places 2i and 2i + 1 hold neighbours.
    """
    count, dim = points.shape
    if dim == 1:
        return points[:, 0].argsort(kind="stable")
    order = np.arange(count)
    axes = np.ascontiguousarray(points.T)
    starts = np.zeros(1, int)
    while (sizes := np.diff(starts, append=count)).max() > 2:
        budget.current().check(grace=True)
        lows = np.minimum.reduceat(axes, starts, axis=1)
        spans = np.maximum.reduceat(axes, starts, axis=1) - lows
        cells = np.arange(len(starts))
        widest = spans.argmax(0)
        heights = axes.ravel().take(np.repeat(widest * count, sizes) + np.arange(count))
        heights -= np.repeat(lows[widest, cells], sizes)
        heights /= np.repeat(np.maximum(2 * spans[widest, cells], np.finfo(float).tiny), sizes)
        moves = (heights + np.repeat(cells, sizes)).argsort()
        order = order.take(moves)
        axes = axes.take(moves, axis=1)
        cuts = (starts + (sizes + 2) // 4 * 2)[sizes > 2]
        starts = np.sort(np.concatenate([starts, cuts]))
    return order


def partners(points: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """For each of `points (n, d)`, which are in `kd_order`, some near ones and a few far ones."""
    count, dim = points.shape
    if dim == 1:
        steps = np.arange(1, _NEAR_ON_LINE // 2 + 1)
        near = _stepped(np.broadcast_to(np.r_[steps, -steps], (count, _NEAR_ON_LINE)))
    else:
        near = _nearest(points)
    shape = count, _FAR_ON_LINE if dim == 1 else _FAR
    lengths = (2 * (count / 2) ** random.random(shape)).astype(int)  # Each scale is as likely.
    far = _stepped(np.where(random.random(shape) < 0.5, lengths, -lengths))
    return np.concatenate([near, far], axis=1, dtype=np.int32)


def _stepped(steps: np.ndarray) -> np.ndarray:
    """The places that `steps (n, C)` reach from each of n places, if they turn back at the ends."""
    last = len(steps) - 1
    reached = abs(np.arange(len(steps))[:, None] + steps)
    return (last - abs(last - reached)).clip(0, last)


def _nearest(points: np.ndarray) -> np.ndarray:
    count, dim = points.shape
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    ranks = (2 + np.arange(_NEAR) % max(count - 1, 1)).clip(max=count)
    found = np.empty((count, _NEAR), np.int32)
    # In more dimensions an exact search is slow, and the nearest are hardly nearer than the next.
    slack = max(dim - 3, 0) / 2
    for part in budget.pieces(count, work.nearest_neighbours(dim)):
        found[part] = tree.query(points[part], ranks, eps=slack)[1]
    return found.clip(max=count - 1)  # A distance that overflows is reported as no neighbour.
