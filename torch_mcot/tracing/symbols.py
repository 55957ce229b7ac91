"""Arrays of nodes, as integers that PyTorch and NumPy can move about.

A symbol is the index of a node, above one bit for the item of the batch that it was computed from.
All items share one graph, so the bits are what proves that no item reads another.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from torch_mcot.tracing.graph import ExpressionGraph, Node

Array = np.ndarray

ITEM_BITS = 4
ITEM_MASK = 2**ITEM_BITS - 1

MAX_WORK = 6000
"""The most `ExpressionGraph.work`. More would trace larger functions, and delay each solve."""


class Untraceable(Exception):
    """The function does something that a graph cannot be trusted to repeat."""


def require_small(size: int) -> None:
    """Give up before touching `size` symbols, if that is more than a small graph has."""
    if size > ITEM_BITS * MAX_WORK:
        raise Untraceable("The graph is too large.")


def constants(graph: ExpressionGraph, numbers: Any) -> Array:
    """The symbols of an array of numbers. The symbol of zero is 0."""
    numbers = np.asarray(numbers)
    require_small(numbers.size)
    flat = numbers.astype(np.float64, casting="same_kind").ravel().tolist()
    indices = [graph.constant(each).index << ITEM_BITS for each in flat]
    return np.array(indices, dtype=np.int64).reshape(numbers.shape)


def nodes_of(graph: ExpressionGraph, symbols: Array) -> list[Node]:
    """The nodes of `symbols`, flat."""
    return [graph.nodes[each] for each in (symbols >> ITEM_BITS).ravel().tolist()]


def along_last(
    graph: ExpressionGraph, rule: Callable[[list[Node]], Any], *operands: Array
) -> Array:
    """Apply `rule` to the operands' joined last axes, and broadcast over the others.

    If the rule gives a list of nodes, not one, they form a last axis of the result.
    """
    shape = np.broadcast_shapes(*(each.shape[:-1] for each in operands))
    spread = [np.broadcast_to(each, (*shape, each.shape[-1])) for each in operands]
    require_small(sum(each.size for each in spread) // len(spread))
    joined = np.concatenate(spread, axis=-1)
    items = np.bitwise_or.reduce(joined & ITEM_MASK, axis=-1)
    if (items & (items - 1)).any():
        raise Untraceable("One item of the batch depends on another.")
    keys = list(map(tuple, (joined >> ITEM_BITS).reshape(-1, joined.shape[-1]).tolist()))
    results: dict[tuple, Any] = {}
    for key in dict.fromkeys(keys):
        result = rule([graph.nodes[each] for each in key])
        results[key] = result.index if isinstance(result, Node) else [n.index for n in result]
        if graph.work > MAX_WORK:
            raise Untraceable("The graph is too large.")
    indices = np.array([results[key] for key in keys], dtype=np.int64) << ITEM_BITS
    return (indices.T | items.ravel()).T.reshape(shape + indices.shape[1:])


def each_element(graph: ExpressionGraph, rule: Callable[..., Node], *operands: Array) -> Array:
    """Apply `rule` to the elements of the operands, broadcast together."""
    return along_last(graph, lambda nodes: rule(*nodes), *(each[..., None] for each in operands))
