"""Which pricing a cost allows. An override or a hook is never bypassed."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from torch_mcot.costs import Barycenter, CustomPair, Graph
from torch_mcot.costs.pairs import _RadialPairs
from torch_mcot.couplings.pricing.base import Evaluator, Pricer
from torch_mcot.couplings.pricing.centers import Centers
from torch_mcot.couplings.pricing.chunked import Chunked
from torch_mcot.couplings.pricing.pairs import Edge, Pairs, Terms
from torch_mcot.couplings.watch import Watch

_MOST_ENTRIES = 2**26  # Each is stored twice, so that this is 1 GB.
_FEW_AXES = 3
_FEW_TUPLES = 1e10


def _is_plain(cost: Any, kind: type[Any]) -> bool:
    """Whether calling `cost` is the `evaluate` of `kind`."""
    is_inherited = isinstance(cost, kind) and type(cost).evaluate is kind.evaluate
    return is_inherited and "evaluate" not in vars(cost) and cost._is_evaluate()


def structure(cost: Callable[..., Any], evaluate: Evaluator) -> tuple[Pricer, Terms | None]:
    """A pricer that needs no tables, and the cost as a sum over pairs if it is one."""
    size = evaluate.clouds.num_slots
    if isinstance(cost, Barycenter) and _is_plain(cost, Barycenter):
        shares = cost.shares(size).detach().cpu().double().numpy()
        if shares.min() >= 0:  # A parameter may have been trained past zero.
            centers = Centers(evaluate.clouds, shares / shares.sum())
            return centers, centers.terms()
    pricer = Chunked(cost, evaluate)
    if isinstance(cost, Graph) and _is_plain(cost, Graph):
        edges = zip(cost.edges.tolist(), cost.weights.tolist(), strict=True)
        return pricer, _terms(lambda x: cost.between(x[:, 0], x[:, 1]), edges, evaluate)
    if size == 2 or _is_plain(cost, CustomPair) or _is_plain(cost, _RadialPairs):
        pairs = itertools.combinations(range(size), 2)
        return pricer, _terms(cost, ((pair, 1.0) for pair in pairs), evaluate)
    return pricer, None


def _terms(function: Callable[[Tensor], Any], edges: Any, evaluate: Evaluator) -> Terms:
    """The sum of `weight * function((x_i, x_j))` over `edges`, which are `((i, j), weight)`."""
    clouds, separable = evaluate.clouds, np.zeros(evaluate.clouds.num_rows)
    parts: dict[Edge, list[tuple[bool, float]]] = {}
    for (i, j), weight in edges:
        if weight and i == j:
            separable[clouds.rows[i]] += weight * evaluate(
                function, clouds.rows[i][:, None][:, [0, 0]]
            )
        elif weight:
            parts.setdefault((min(i, j), max(i, j)), []).append((i > j, weight))

    def between(edge: Edge, rows: np.ndarray) -> np.ndarray:
        pairs = np.stack(np.broadcast_arrays(rows[:, None], clouds.rows[edge[1]]), -1).reshape(
            -1, 2
        )
        total = np.zeros(len(pairs))
        for is_reversed, weight in parts[edge]:
            total += evaluate(
                lambda x, w=weight: w * function(x), pairs[:, :: -1 if is_reversed else 1]
            )
        return total.reshape(len(rows), -1)

    names = [clouds.points[rows].tobytes() for rows in clouds.rows]
    keys: Any = {(a, b): (names[a], names[b], *own) for (a, b), own in parts.items()}
    return Terms(clouds, keys, between, separable)


def tabulated(pricer: Pricer, terms: Terms | None, watch: Watch) -> Pricer:
    """A pricer on the tables of `terms` if they fit and help, and otherwise `pricer`."""
    if terms is None or terms.num_entries() > _MOST_ENTRIES:
        return pricer
    clouds = terms.clouds
    if isinstance(pricer, Centers):
        can_try_all = clouds.dim > _FEW_AXES and math.prod(clouds.sizes) < _FEW_TUPLES
        if not (can_try_all or clouds.dim > 2 * clouds.num_slots):
            return pricer
    return Pairs(terms, watch)
