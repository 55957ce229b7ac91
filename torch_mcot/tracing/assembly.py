"""From a graph to the interpreter's code: order the nodes, fuse products, reuse registers."""

import itertools
import operator
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_mcot.kernels.programs.instructions import FIRST, FIXED, OPCODES, SECOND, TILE, UNIFORM
from torch_mcot.kernels.programs.interpreter import ROWS, SUMS, Program, ProgramLayout
from torch_mcot.kernels.simd import LANES
from torch_mcot.tracing.graph import ALIASES, Node, ancestors

_Step = tuple[str, Sequence[Node]]


class Signature(NamedTuple):
    """The variables that a program reads and the nodes that it writes, by array."""

    points: Sequence[Node]
    factors: Sequence[Node] = ()
    values: Sequence[Node] = ()
    gradients: Sequence[Node] = ()
    parameters: Sequence[Node] = ()


def assemble(signature: Signature, arrangement: int = ROWS, pairs_of: int = 0) -> Program:
    """The program for `signature`.

    With `pairs_of`, the signature is that of one pair, and the program sums it over the pairs of
    so many points.
    """
    layout = ProgramLayout(*map(len, signature))._replace(arrangement=arrangement)
    if pairs_of:
        dim = layout.points // 2
        layout = layout._replace(points=pairs_of * dim, gradients=pairs_of * dim, pair_dim=dim)
    points, factors, values, gradients = _operands(layout)
    places = dict(zip([*signature.points, *signature.factors], points + factors, strict=True))
    outputs = [*signature.values, *signature.gradients]
    targets = values + gradients
    if pairs_of or arrangement == SUMS:
        sums = outputs[0].graph.variables(len(outputs))
        places.update(zip(sums, targets, strict=True))
        outputs = [each + term for each, term in zip(sums, outputs, strict=True)]
    outputs = [_resolved(each) for each in outputs]
    steps = _schedule(outputs)

    read = itertools.chain(outputs, *(args for _, args in steps.values()))
    constants = list(dict.fromkeys(each for each in read if each.value is not None))
    size = sum(layout[:4]) * TILE
    for each in [*signature.parameters, *constants]:
        places[each], size = size + UNIFORM, size + LANES
    code, size = _allocate(steps, list(zip(outputs, targets, strict=True)), places, size)
    numbers = np.array([each.value for each in constants], dtype=np.float64)
    return Program(np.array(code, dtype=np.int32).reshape(-1, 5), numbers, layout, size)


def _operands(layout: ProgramLayout) -> list[list[int]]:
    """The operands for the points, factors, values and gradients."""
    blocks = []
    first = 0
    for width, moves in zip(layout[:4], (True, False, False, True), strict=True):
        kinds = [FIXED]
        count = width
        if moves and layout.pair_dim:
            kinds = [FIRST, SECOND]
            count = layout.pair_dim
        blocks.append([(first + i) * TILE + kind for kind in kinds for i in range(count)])
        first += width
    return blocks


def _resolved(node: Node) -> Node:
    while node.op in ALIASES:
        node = node.args[0]
    return node


def _schedule(outputs: list[Node]) -> dict[Node, _Step]:
    """The instruction for each node that is needed, in an order that keeps few of them alive."""
    uses = Counter(outputs * 3)
    for node in ancestors(outputs):
        for each in node.args:
            uses[each] += 1 if node.op in ("add", "sub") else 3

    def step(node: Node) -> _Step:
        op = node.op
        args = node.args
        if op in ("add", "sub"):
            for i, each in enumerate(args):
                # Two sums repeat a product for less than it costs to store it.
                if each.op == "mul" and uses[each] <= 2:
                    op = "mul_add" if op == "add" else "sub_mul" if i else "mul_sub"
                    args = (*each.args, args[1 - i])
                    break
        return op, [_resolved(each) for each in args]

    steps: dict[Node, _Step] = {}
    opened: dict[Node, _Step] = {}
    pending = outputs[::-1]
    depth = operator.attrgetter("depth")
    while pending:
        node = pending.pop()
        if node in opened:
            steps.setdefault(node, opened[node])
        elif node.args:
            opened[node] = step(node)
            pending.append(node)
            pending += sorted(opened[node][1], key=depth)
    return steps


def _allocate(
    steps: dict[Node, _Step], outputs: list[tuple[Node, int]], places: dict[Node, int], size: int
) -> tuple[list[int], int]:
    """The flat code, and the size of the work array with the registers after its first `size`."""
    pinned = dict(outputs)
    last_reader = {each: node for node, (_, args) in steps.items() for each in args}
    code: list[int] = []
    free: list[int] = []
    for node, (op, args) in steps.items():
        operands = [places[each] for each in args]
        for each in args:
            if each.args and each not in pinned and last_reader.get(each) is node:
                free.append(places[each])
                del last_reader[each]
        if node in pinned:
            places[node] = pinned[node]
        elif free:
            places[node] = free.pop()
        else:
            places[node], size = size + FIXED, size + TILE
        code += [OPCODES[op], places[node], *operands, 0, 0][:5]
    for node, target in outputs:
        if places[node] != target:
            code += [OPCODES["copy"], target, places[node], 0, 0]
    return code, size
