"""Starts for a cost that is flat on nearly all tuples, such as a payoff far out of the money.

No local search leaves a flat region. Such a cost varies where the slots are extreme together, each
in a direction of its own. So the starts here sort each cloud along a direction, and pair them off.
"""

import contextlib
import math

import numpy as np
import torch

from torch_mcot._support.autodiff import call_like
from torch_mcot._support.dispatch import chunks
from torch_mcot.couplings.clouds import Clouds
from torch_mcot.couplings.incumbent import Incumbent
from torch_mcot.couplings.plans import corner
from torch_mcot.couplings.pricing.evaluator import Evaluator
from torch_mcot.running import budget, work
from torch_mcot.running.log import logger

_MOSTLY_FLAT = 0.2  # With a larger share of random tuples that interact, local search sees enough.
_FEW_TUPLES = 10**7  # Up to here, all tuples are tried in any case.
_FEW_CORNERS, _MOST_CORNERS = 64, 2**16  # The latter hold every corner of about 14 slots on a line.
_NUM_STARTS = 3  # From the cheapest corners. Each takes the evaluation of a whole plan.
_FAR = 1e6  # In widths of a cloud. One slot then outweighs all others, whatever their factors.
_MOST_COORDINATES = 2048  # Of a tuple. Extrapolation takes nine evaluations for each.


def offer_monotone_plans(
    incumbent: Incumbent, evaluate: Evaluator, random: np.random.Generator
) -> list[np.ndarray]:
    """Offer plans that reach the cheapest corners, and note those as the pricer's `outliers`.

    Returns:
        The order of each slot's rows in the best such plan, or else along the first axis.
    """
    pricer, clouds = incumbent.pricer, incumbent.clouds
    count, directions = _FEW_CORNERS, []
    is_mostly_flat = np.mean(pricer.typical_interactions > 0) < _MOSTLY_FLAT
    # A smooth term may hide a flat one, which only a search of all tuples would be sure to find.
    if is_mostly_flat or math.prod(clouds.sizes) > _FEW_TUPLES:
        logger.info("Starts are sought among extreme tuples, where a flat cost may vary.")
        count = int(np.clip(work.LOCAL_SEARCH / pricer.work, count, _MOST_CORNERS))
        directions = _by_extrapolation(evaluate)
    corners = clouds.draw_corners(count, random)
    ranking = pricer.values(corners).argsort(kind="stable")
    means = np.add.reduceat(clouds.masses[:, None] * clouds.points, clouds.starts[:-1])
    directions += list(clouds.points[corners[ranking[:_NUM_STARTS]]] - means)

    best, outliers = clouds.rows, [corners[ranking[-1]]]
    for direction in directions:
        budget.current().check()
        orders = _sorted_along(clouds, direction)
        outliers += [[order[end] for order in orders] for end in (0, -1)]
        before = incumbent.value
        if incumbent.offer(corner(orders, clouds.masses)) < before - 1e-12 * incumbent.magnitude:
            best = orders
    pricer.outliers = np.array(outliers, np.int32)
    return best


def _sorted_along(clouds: Clouds, directions: np.ndarray) -> list[np.ndarray]:
    """Each slot's rows, by their height along its entry in `directions (M, d)`."""
    heights = np.einsum("nd,nd->n", clouds.points, directions[clouds.slots])
    return [rows[heights[rows].argsort(kind="stable")] for rows in clouds.rows]


def _by_extrapolation(evaluate: Evaluator) -> list[np.ndarray]:
    """Directions `(M, d)` in which the cost starts to vary, from its values far beyond the clouds.

    Among many slots, no random corner has enough of them on the right side. But one coordinate
    that is moved far enough ends the flat region alone. A cost need not be defined there, and then
    gives no direction. On another device than the CPU, its error might not be recoverable.
    """
    clouds = evaluate.clouds
    if clouds.num_slots * clouds.dim > _MOST_COORDINATES or evaluate.device.type != "cpu":
        return []
    starts = clouds.starts[:-1]
    low, high = (each.reduceat(clouds.points, starts) for each in (np.minimum, np.maximum))
    middle, widths = ((low + high) / 2).ravel(), (high - low).ravel()

    def moved(base: np.ndarray, factor: float) -> np.ndarray:
        """The costs `(M d,)` with each coordinate in turn moved by `factor` widths."""
        parts = []
        for part in chunks(len(base), 16 * len(base)):
            budget.current().check()
            places = np.arange(len(base))[part]
            points = np.tile(base, (len(places), 1))
            points[np.arange(len(places)), places] += factor * widths[places]
            positions = torch.from_numpy(points).view(len(places), *low.shape)
            parts.append(np.asarray(call_like(evaluate.cost, positions), float))
        return np.concatenate(parts)

    directions = []
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        here, bends = moved(middle, 0), []
        for distance in _FAR, -_FAR:
            # A second difference is blind to a linear term, and alike on both sides of a square.
            outer, inner = moved(middle, distance), moved(middle, distance / 2)
            bend = np.nan_to_num(outer - 2 * inner + here, posinf=0, neginf=0)
            bends.append(bend * (abs(bend) > 1e-12 * (abs(outer) + abs(here))))
        if np.any(bends):
            directions.append(np.sign(bends[0] - bends[1]))
            # Where the cost varies on both sides, the change of its slopes on one tells the signs.
            side, place = np.unravel_index(np.abs(bends).argmax(), np.shape(bends))
            beyond = middle.copy()
            beyond[place] += (_FAR, -_FAR)[side] * widths[place]
            far, near = (moved(base, 1) - moved(base, -1) for base in (beyond, middle))
            directions.append((far - near) / widths)
    return [np.nan_to_num(each, posinf=0, neginf=0).reshape(low.shape) for each in directions]
