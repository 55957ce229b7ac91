"""Scalar expressions, simplified and shared as they are built."""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

COMPARISONS = ("less", "less_equal", "equal")

ALIASES = ("surrogate", "norm")
"""These have the value of their first operand, and take their derivative from the others."""

_GATES = {"where", "mul_or_zero", "inverse_or_zero", *COMPARISONS}
_STEPS = {"floor", *COMPARISONS}
_FOLDS: dict[str, Callable[..., Any]] = {
    "neg": operator.neg,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": np.divide,
    "mul_or_zero": lambda a, b: a and a * b,
    "inverse_or_zero": lambda a: a and 1 / a,
    "erf": math.erf,
    "erfc": math.erfc,
    **dict.fromkeys(ALIASES, lambda a, *_: a),
}


def _operators(op: str) -> tuple[Callable[..., "Node"], Callable[..., "Node"]]:
    return (lambda a, b: a.graph.apply(op, a, b)), (lambda a, b: a.graph.apply(op, b, a))


class Node:
    """An instruction of `kernels.programs.instructions` on earlier nodes, an alias, or a leaf.

    Attributes:
        value: The number of a constant; None for any other node.
        depth: The longest path to a leaf.
        is_gated: Whether a mask may have made it exactly zero.
        has_slope: Whether it has a derivative by some variable.
    """

    __slots__ = ("args", "depth", "graph", "has_slope", "index", "is_gated", "op", "value")

    def __init__(self, graph: "ExpressionGraph", op: str, args: tuple["Node", ...] = ()) -> None:
        self.graph = graph
        self.op = op
        self.args = args
        self.index = len(graph.nodes)
        self.value: float | None = None
        depth = 0
        is_gated = op in _GATES
        has_slope = op == "variable"
        for each in args:
            if each.depth >= depth:
                depth = each.depth + 1
            is_gated = is_gated or each.is_gated
            has_slope = has_slope or each.has_slope
        self.depth: int = depth
        self.is_gated: bool = is_gated
        self.has_slope: bool = has_slope and op not in _STEPS
        graph.nodes.append(self)

    def apply(self, op: str, *others: "Node | float") -> "Node":
        """`op(self, *others)`."""
        return self.graph.apply(op, self, *others)

    def where(self, then: "Node | float", otherwise: "Node | float") -> "Node":
        """`then` where this node is not zero."""
        return self.graph.apply("where", self, then, otherwise)

    def __neg__(self) -> "Node":
        return self.graph.apply("neg", self)

    __add__, __radd__ = _operators("add")
    __sub__, __rsub__ = _operators("sub")
    __mul__, __rmul__ = _operators("mul")
    __truediv__, __rtruediv__ = _operators("div")
    __lt__, __gt__ = _operators("less")
    __le__, __ge__ = _operators("less_equal")


class ExpressionGraph:
    """Nodes in the order in which they were made, so each comes after its operands.

    Simplifications leave every finite result as it was, but for the sign of a zero.

    Attributes:
        work: The number of operations, with extra for matrix products, which suit PyTorch.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.work = 0
        self._known: dict[Any, Node] = {}
        self.zero = self.constant(0.0)

    def constant(self, number: float) -> Node:
        node = self._known.get(number)
        if node is None:
            node = self._known[number] = Node(self, "constant")
            node.value = float(number)
        return node

    def variables(self, count: int) -> list[Node]:
        return [Node(self, "variable") for _ in range(count)]

    def apply(self, op: str, *operands: Node | float) -> Node:
        """The simplest known node that equals `op(*operands)`."""
        args = tuple([each if isinstance(each, Node) else self.constant(each) for each in operands])
        if op in ("add", "mul") and args[0].index > args[1].index:
            args = args[::-1]
        node = self._known.get((op, args))
        if node is None:
            node = self._simplified(op, args)
            if node is None:
                node = Node(self, op, args)
                self.work += 1
            self._known[op, args] = node
        return node

    def _simplified(self, op: str, args: tuple[Node, ...]) -> Node | None:
        a, b = args[0], args[-1]
        if a.value is not None:
            if op == "where":
                return args[1] if a.value else b
            if all(each.value is not None for each in args):
                fold = _FOLDS.get(op) or getattr(np, op)
                with np.errstate(all="ignore"):
                    return self.constant(float(fold(*(each.value for each in args))))
        if op == "mul":
            return self._product(a, b)
        if op in ("add", "sub"):
            return self._sum(op, a, b)
        if op == "neg" and a.op == "neg":
            return a.args[0]
        if op == "div" and b.value == 1:
            return a
        if op == "where" and args[1] is b:
            return b
        if op == "mul_or_zero" and (a.value is not None or b.value == 0 or b.value == 1):
            return a * b
        if op == "mul_or_zero" and b.op == "neg":
            return -a.apply(op, b.args[0])
        return None

    def _product(self, a: Node, b: Node) -> Node | None:
        for one, other in ((a, b), (b, a)):
            if one.value == 0:
                return one
            if one.value == 1:
                return other
            if one.value == -1:
                return -other
            if one.op == "neg":  # A sign moves outwards, until a constant or a sum absorbs it.
                return -(one.args[0] * other) if other.value is None else one.args[0] * -other
        return None

    def _sum(self, op: str, a: Node, b: Node) -> Node | None:
        if b.value == 0:
            return a
        if a.value == 0:
            return b if op == "add" else -b
        if b.op == "neg":
            return a - b.args[0] if op == "add" else a + b.args[0]
        if a.op == "neg":
            return b - a.args[0] if op == "add" else -(a.args[0] + b)
        return self.zero if op == "sub" and a is b else None


def total(terms: Iterable[Node]) -> Node:
    """The sum of at least one term."""
    result, *others = terms
    for term in others:
        result = result + term
    return result


def ancestors(outputs: Iterable[Node]) -> list[Node]:
    """The nodes that `outputs` are made from, and themselves, in the graph's order."""
    found = set(outputs)
    pending = list(found)
    while pending:
        for each in pending.pop().args:
            if each not in found:
                found.add(each)
                pending.append(each)
    return sorted(found, key=operator.attrgetter("index"))
