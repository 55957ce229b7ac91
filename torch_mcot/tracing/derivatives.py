"""Symbolic derivatives, with PyTorch's conventions at kinks."""

import math
import operator
from collections.abc import Callable, Sequence

from torch_mcot.tracing.graph import Node, ancestors

_Product = Callable[[Node, Node], Node]


def _bell(x: Node) -> Node:
    return (-(x * x)).apply("exp") * (2 / math.sqrt(math.pi))


_SLOPES: dict[str, Callable[[Node, Node], Node]] = {  # From the argument and the value.
    "abs": lambda x, y: (x > 0) - (x < 0),
    "inverse_or_zero": lambda x, y: -(y * y),
    "sqrt": lambda x, y: 0.5 / y,
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + 1,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (x + 1),
    "sin": lambda x, y: x.apply("cos"),
    "cos": lambda x, y: -x.apply("sin"),
    "tanh": lambda x, y: 1 - y * y,
    "asin": lambda x, y: 1 / (1 - x * x).apply("sqrt"),
    "acos": lambda x, y: -1 / (1 - x * x).apply("sqrt"),
    "erf": lambda x, y: _bell(x),
    "erfc": lambda x, y: -_bell(x),
}


def _chain(node: Node, i: int, seed: Node, times: _Product) -> Node:
    """`seed` times the derivative of `node` by its operand `i`."""
    op = node.op
    a = node.args[0]
    b = node.args[-1]
    zero = node.graph.zero
    match op:
        case "mul" if a is b:
            return zero if i else times(seed * 2, a)
        case "mul":
            return times(seed, a if i else b)
        case "add":
            return seed
        case "sub":
            return seed if i == 0 else -seed
        case "neg":
            return -seed
        case "div":
            return -times(seed, node * (1 / b)) if i else times(seed, 1 / b)
        case "mul_or_zero":
            return a.apply(op, seed) if i else times(seed, b)
        case "where":
            return zero if i == 0 else a.where(seed, 0) if i == 1 else a.where(0, seed)
        case "surrogate":
            return seed if i else zero
        case "norm" if i:
            return node.apply("inverse_or_zero").apply("mul_or_zero", seed) * node.args[i]
        case "norm":
            return zero
        case "atan2":
            return times(seed, (-a if i else b) * (a * a + b * b).apply("inverse_or_zero"))
        case "pow" if i:
            return times(seed, (a.apply("equal", 0) * (b >= 0)).where(0, node * a.apply("log")))
        case "pow":
            return times(seed, b.where(b * a.apply("pow", b - 1), 0))
    return times(seed, _SLOPES[op](a, node))


def gradient(outputs: Sequence[Node], seeds: Sequence[Node], by: Sequence[Node]) -> list[Node]:
    """The derivatives of `sum(seeds * outputs)`, with the seeds held fixed: reverse mode."""
    zero = by[0].graph.zero
    adjoints: dict[Node, Node] = {}
    for node, seed in zip(outputs, seeds, strict=True):
        adjoints[node] = adjoints.get(node, zero) + seed
    for node in reversed(ancestors(outputs)):
        seed = adjoints.get(node, zero)
        if seed is not zero and node.has_slope:
            for i, each in enumerate(node.args):
                if each.has_slope:
                    share = _chain(node, i, seed, operator.mul)
                    adjoints[each] = adjoints[each] + share if each in adjoints else share
    return [adjoints.get(each, zero) for each in by]


def _masked_product(tangent: Node, slope: Node) -> Node:
    # In `sqrt(relu(x))`, reverse mode masks an infinite slope; here the mask comes first.
    if tangent.is_gated and slope.value is None:
        return tangent.apply("mul_or_zero", slope)
    return tangent * slope


def tangents(outputs: Sequence[Node], by: Node, seed: Node) -> list[Node]:
    """`seed` times the derivative of each output by one variable: forward mode."""
    zero = by.graph.zero
    found = {by: seed}
    for node in ancestors(outputs):
        if node.has_slope:
            for i, each in enumerate(node.args):
                if found.get(each, zero) is not zero:
                    share = _chain(node, i, found[each], _masked_product)
                    found[node] = found[node] + share if node in found else share
    return [found.get(each, zero) for each in outputs]
