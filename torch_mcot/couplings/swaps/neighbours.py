"""Which points of a cloud are near each other."""

import numpy as np
from scipy.spatial import KDTree

from torch_mcot.running import budget, work

_NEAR = 12  # Partners among a point's nearest. With more, fewer of the tried swaps are made.
_NEAR_ON_LINE = 6
_FAR = 2  # Partners at any distance, which let a misplaced point leave in a few swaps.
_MOST_AXES = 8  # Beyond these, a k-d tree is no quicker than comparing all pairs.
_SAMPLE = 512  # Points whose principal axes stand for those of a cloud. More take longer.


def leading_axes(points: np.ndarray) -> np.ndarray:
    """`points (n, d)` or, in many dimensions, their parts along their first principal axes."""
    if points.shape[1] <= _MOST_AXES:
        return points
    sample = points[:: 1 + len(points) // _SAMPLE]
    return points @ np.linalg.svd(sample - sample.mean(0), full_matrices=False)[2][:_MOST_AXES].T


def spans(axes: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The widths `(d, C)` of the cells that begin at `starts (C,)` in coordinates `axes (d, n)`."""
    return np.maximum.reduceat(axes, starts, axis=1) - np.minimum.reduceat(axes, starts, axis=1)


def order_within(axes: np.ndarray, starts: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The order `(n,)` that sorts each cell along its `chosen (C,)` one of the `axes (d, n)`."""
    budget.current().check(grace=True)
    count = axes.shape[1]
    sizes = np.diff(starts, append=count)
    heights = axes.take(np.repeat(chosen * count, sizes) + np.arange(count))
    lows = np.minimum.reduceat(heights, starts)
    widths = np.maximum(np.maximum.reduceat(heights, starts) - lows, np.finfo(float).tiny)
    # One sort serves all cells, if the heights in cell c lie between 2 c and 2 c + 1.
    heights -= np.repeat(lows, sizes)
    heights /= np.repeat(widths, sizes)
    heights += np.repeat(2.0 * np.arange(len(starts)), sizes)
    return heights.argsort()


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
        moves = order_within(axes, starts, spans(axes, starts).argmax(0))
        order = order.take(moves)
        axes = axes.take(moves, axis=1)
        cuts = (starts + (sizes + 2) // 4 * 2)[sizes > 2]
        starts = np.sort(np.concatenate([starts, cuts]))
    return order


def partners(points: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """For each of `points (n, d)`, which are in `kd_order`, some near ones and a few far ones.

    A swap of equal points would change nothing, so the near ones are copies of other points.
    """
    count = len(points)
    shape = count, _FAR
    lengths = (2 * (count / 2) ** random.random(shape)).astype(int)  # Each scale is as likely.
    far = _stepped(np.where(random.random(shape) < 0.5, lengths, -lengths))
    order, firsts = _copies(points)
    if len(firsts) == count:
        return np.concatenate([_near(points), far], axis=1, dtype=np.int32)
    sizes = np.diff(firsts, append=count)
    kinds = np.empty(count, int)
    kinds[order] = np.repeat(np.arange(len(firsts)), sizes)
    near = _near(points[order[firsts]])[kinds]
    copies = order[firsts[near] + (random.random(near.shape) * sizes[near]).astype(int)]
    return np.concatenate([copies, far], axis=1, dtype=np.int32)


def nearest(points: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """For each of `points (n, d)`, the place of one of the nearest `candidates (P, d)`."""
    order, firsts = _copies(candidates)
    distinct = order[firsts]
    return distinct[_search(candidates[distinct], points, np.ones(1, int))[:, 0]]


def _copies(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order of `points (n, d)` with equal ones side by side, and where their runs begin."""
    # Distinct points hardly ever share a height along a direction with irrational slopes.
    heights = np.einsum("nd,d->n", points - points[0], np.exp(-np.arange(points.shape[1]) / 7))
    order = heights.argsort()
    return order, np.flatnonzero(np.diff(heights[order], prepend=-np.inf))


def _stepped(steps: np.ndarray) -> np.ndarray:
    """The places that `steps (n, C)` reach from each of n places, if they turn back at the ends."""
    last = len(steps) - 1
    reached = abs(np.arange(len(steps))[:, None] + steps)
    return (last - abs(last - reached)).clip(0, last)


def _near(points: np.ndarray) -> np.ndarray:
    """The nearest others `(n, C)` of distinct `points (n, d)`, which on the line are sorted."""
    count, dim = points.shape
    if dim == 1:
        steps = np.arange(1, _NEAR_ON_LINE // 2 + 1)
        return _stepped(np.broadcast_to(np.r_[steps, -steps], (count, _NEAR_ON_LINE)))
    return _search(points, points, (2 + np.arange(_NEAR) % max(count - 1, 1)).clip(max=count))


def _search(candidates: np.ndarray, points: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """The `candidates` of these `ranks (C,)` by distance, counted from 1, for each of `points`."""
    count, dim = points.shape
    tree = KDTree(candidates, balanced_tree=False, compact_nodes=False)
    found = np.empty((count, len(ranks)), np.int32)
    # In more dimensions an exact search is slow, and the nearest are hardly nearer than the next.
    slack = max(dim - 3, 0) / 2
    for part in budget.pieces(count, work.nearest_neighbours(dim)):
        found[part] = tree.query(points[part], ranks, eps=slack)[1]
    return found.clip(max=len(candidates) - 1)  # A distance that overflows finds no candidate.
