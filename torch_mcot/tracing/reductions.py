"""PyTorch's reductions and products on arrays of symbols.

Each rule has the name of an ATen operator, and takes the graph and then the operator's arguments:
the first by position and the others by name.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from torch_mcot.tracing.elementwise import maximum, norm, power
from torch_mcot.tracing.graph import ExpressionGraph, Node, total
from torch_mcot.tracing.symbols import Array, along_last, each_element, require_small

_Terms = list[Node]


def _reduction(rule: Callable[..., Node]) -> Callable[..., Array]:
    def reduce(
        graph: ExpressionGraph, x: Array, dim: Any = None, keepdim: bool = False, **options: Any
    ) -> Array:
        options.pop("dtype", None)  # The recorder checks that of every result.
        axes = (dim,) if isinstance(dim, int) else tuple(dim or range(x.ndim))
        moved = np.moveaxis(x, axes, range(-len(axes), 0))
        flat = moved.reshape(*moved.shape[: x.ndim - len(axes)], -1)
        result = along_last(graph, lambda terms: rule(terms, **options), flat)
        return np.expand_dims(result, axes) if keepdim else result

    return reduce


def _scan(rule: Callable[[_Terms], Any]) -> Callable[..., Array]:
    def scan(
        graph: ExpressionGraph, x: Array, dim: int, dtype: Any = None, half_to_float: Any = 0
    ) -> Array:
        return along_last(graph, rule, x.swapaxes(dim, -1)).swapaxes(dim, -1)

    return scan


def _largest(terms: _Terms) -> Node:
    """The largest term, with no slope."""
    return functools.reduce(maximum, terms).apply("surrogate", 0)


def _amax(terms: _Terms) -> Node:
    """The largest term. Terms that tie share its derivative."""
    top = _largest(terms)
    hits = [each.apply("equal", top) for each in terms]
    tied = total(hit.where(each, 0) for hit, each in zip(hits, terms, strict=True))
    return top.apply("surrogate", tied / total(hits))


def _first_max(terms: _Terms) -> Node:
    """The largest term. The first of those that tie has its derivative."""
    first = functools.reduce(lambda best, each: (each > best).where(each, best), terms)
    return _largest(terms).apply("surrogate", first)


def _mirrored(rule: Callable[[_Terms], Node]) -> Callable[[_Terms], Node]:
    return lambda terms: -rule([-each for each in terms])


def _exponentials(terms: _Terms) -> tuple[Node, _Terms]:
    """A shift that avoids overflow, and the exponentials of the shifted terms."""
    top = _largest(terms)
    shift = (top.apply("abs") < math.inf).where(top, 0)
    return shift, [(each - shift).apply("exp") for each in terms]


def _logsumexp(terms: _Terms) -> Node:
    shift, exponentials = _exponentials(terms)
    return total(exponentials).apply("log") + shift


def _softmax(terms: _Terms) -> _Terms:
    exponentials = _exponentials(terms)[1]
    inverse = 1 / total(exponentials)
    return [each * inverse for each in exponentials]


def _norm(terms: _Terms, ord: float) -> Node:
    if ord == 2:
        return norm(terms)
    sizes = [each.apply("abs") for each in terms]
    if ord == 1:
        return total(sizes)
    if ord == math.inf:
        return _amax(sizes)
    if not ord > 1:
        raise NotImplementedError(f"A norm of order {ord}.")
    constant = terms[0].graph.constant
    powers = total(power(each, constant(ord)) for each in sizes)
    return powers.where(power(powers.where(powers, 1), constant(1 / ord)), 0)


def _deviations(terms: _Terms, correction: float | None) -> _Terms:
    """Terms whose squares sum to the variance."""
    mean = total(terms) / len(terms)
    scale = (len(terms) - (1 if correction is None else correction)) ** -0.5
    return [(each - mean) * scale for each in terms]


def _variance(terms: _Terms, correction: float | None) -> Node:
    return total(each * each for each in _deviations(terms, correction))


def _log_softmax(terms: _Terms) -> _Terms:
    shift, exponentials = _exponentials(terms)
    logarithm = total(exponentials).apply("log")
    return [each - shift - logarithm for each in terms]


def _num_zeros(terms: _Terms) -> Node:
    return total(each.apply("equal", 0) for each in terms)


def _pairs(terms: _Terms) -> list[tuple[Node, Node]]:
    """Each term of the first half with its counterpart in the second."""
    return list(zip(terms[: len(terms) // 2], terms[len(terms) // 2 :], strict=True))


def _dot(graph: ExpressionGraph, x: Array, y: Array) -> Array:
    def rule(terms: _Terms) -> Node:
        graph.work += len(terms)  # From about 1,500 such products, BLAS is as quick.
        return total(a * b for a, b in _pairs(terms))

    require_small(4 * np.broadcast(x, y).size)
    return along_last(graph, rule, x, y)


def _matmul(graph: ExpressionGraph, x: Array, mat2: Array) -> Array:
    return _dot(graph, x[..., None, :], mat2.swapaxes(-1, -2)[..., None, :, :])


def _addmm(
    graph: ExpressionGraph, x: Array, mat1: Array, mat2: Array, beta: float, alpha: float
) -> Array:
    return each_element(graph, lambda a, b: a * beta + b * alpha, x, _matmul(graph, mat1, mat2))


def _cdist(
    graph: ExpressionGraph, x: Array, x2: Array, p: float = 2, compute_mode: Any = None
) -> Array:
    def distance(terms: _Terms) -> Node:
        # In a fixed order, so that the two halves of a symmetric matrix share their nodes.
        return _norm([a - b if a.index < b.index else b - a for a, b in _pairs(terms)], p)

    if p == math.inf:  # PyTorch gives each of a tie the whole slope here.
        raise NotImplementedError("Distances in the maximum norm.")
    return along_last(graph, distance, x[..., None, :], x2[..., None, :, :])


def _cross(graph: ExpressionGraph, x: Array, other: Array, dim: int) -> Array:
    def rule(terms: _Terms) -> _Terms:
        a, b = terms[:3], terms[3:]
        return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]

    return along_last(graph, rule, x.swapaxes(dim, -1), other.swapaxes(dim, -1)).swapaxes(dim, -1)


RULES: dict[str, Callable[..., Array]] = {
    "sum": _reduction(total),
    "mean": _reduction(lambda terms: total(terms) / len(terms)),
    "prod": _reduction(lambda terms: functools.reduce(operator.mul, terms)),
    "var": _reduction(_variance),
    "std": _reduction(lambda terms, correction: norm(_deviations(terms, correction))),
    "all": _reduction(lambda terms: _num_zeros(terms) < 1),
    "any": _reduction(lambda terms: _num_zeros(terms) < len(terms)),
    "linalg_vector_norm": _reduction(_norm),
    "norm": _reduction(lambda terms, p: _norm(terms, 2 if p is None else p)),
    "logsumexp": _reduction(_logsumexp),
    "amax": _reduction(_amax),
    "amin": _reduction(_mirrored(_amax)),
    "max": _reduction(_first_max),
    "min": _reduction(_mirrored(_first_max)),
    "cumsum": _scan(lambda terms: list(itertools.accumulate(terms))),
    "cumprod": _scan(lambda terms: list(itertools.accumulate(terms, operator.mul))),
    "_softmax": _scan(_softmax),
    "_log_softmax": _scan(_log_softmax),
    "logaddexp": lambda graph, x, other: along_last(
        graph, _logsumexp, x[..., None], other[..., None]
    ),
    "dot": lambda graph, x, tensor: _dot(graph, x, tensor),
    "mv": lambda graph, x, vec: _dot(graph, x, vec),
    "mm": _matmul,
    "bmm": _matmul,
    "addmm": _addmm,
    "_cdist_forward": _cdist,
    "_euclidean_dist": _cdist,
    "linalg_cross": _cross,
}
