"""The kernels of a traced basis, with the arguments of those in `kernels.polynomials`."""

from functools import cached_property
from typing import NamedTuple

from torch_mcot.kernels.programs.interpreter import COLUMNS, NOTHING, SUMS, Array, Program
from torch_mcot.tracing.assembly import Signature, assemble
from torch_mcot.tracing.derivatives import gradient, tangents
from torch_mcot.tracing.graph import Node, total
from torch_mcot.tracing.recorder import Trace


class Programs:
    """The programs of a basis, each built on first use."""

    def __init__(self, trace: Trace) -> None:
        self._graph, self._point, self.functions = trace
        self._coefficients = self._graph.variables(len(self.functions))

    @cached_property
    def values(self) -> Program:
        return assemble(Signature(self._point, values=self.functions), COLUMNS)

    @cached_property
    def moments(self) -> Program:
        weight = self._graph.variables(1)
        terms = [each * weight[0] for each in self.functions]
        return assemble(Signature(self._point, weight, terms), SUMS)

    @cached_property
    def potential(self) -> Program:
        return self._combination(self.functions)

    @cached_property
    def squared_potential(self) -> Program:
        return self._combination([each * each for each in self.functions])

    @cached_property
    def jacobian(self) -> Program:
        factors = self._graph.variables(len(self._point))
        axes = [tangents(self.functions, *each) for each in zip(self._point, factors, strict=True)]
        entries = [entry for row in zip(*axes, strict=True) for entry in row]
        return assemble(Signature(self._point, factors, entries), COLUMNS)

    @cached_property
    def hessians(self) -> Program:
        slopes = gradient(self.functions, self._coefficients, self._point)
        one = self._graph.constant(1)
        axes = range(len(slopes))
        lower = [tangents(slopes[: i + 1], self._point[i], one) for i in axes]
        entries = [lower[max(i, j)][min(i, j)] for i in axes for j in axes]
        return assemble(Signature(self._point, values=entries, parameters=self._coefficients))

    def _combination(self, functions: list[Node]) -> Program:
        value = total(a * b for a, b in zip(self._coefficients, functions, strict=True))
        slopes = gradient(functions, self._coefficients, self._point)
        return assemble(Signature(self._point, (), [value], slopes, self._coefficients))


class Tables(NamedTuple):
    """The first argument of the kernels."""

    programs: Programs


def values(tables: Tables, points: Array, out: Array, start: int, stop: int) -> None:
    """Fill `out (N, P)` with `phi_n(points[p])`."""
    tables.programs.values.run(NOTHING, points.ravel(), NOTHING, out.ravel(), NOTHING, start, stop)


def moments(
    tables: Tables, points: Array, weights: Array, sums: Array, start: int, stop: int
) -> None:
    """Add `sum_p weights[p] * phi_n(points[p])` to `sums (N,)`."""
    tables.programs.moments.run(NOTHING, points.ravel(), weights, sums, NOTHING, start, stop)


def potential(
    tables: Tables,
    points: Array,
    coefficients: Array,
    squared: bool,
    values: Array,
    gradients: Array,
    start: int,
    stop: int,
) -> None:
    """Fill `values (P,)` and `gradients (P, d)` of `coefficients . phi`, or `. phi ** 2`."""
    program = tables.programs.squared_potential if squared else tables.programs.potential
    program.run(coefficients, points.ravel(), NOTHING, values, gradients.ravel(), start, stop)


def jacobian(
    tables: Tables, points: Array, factors: Array, out: Array, start: int, stop: int
) -> None:
    """Fill `out[n, axis, p]` with `factors[p, axis] * d phi_n(points[p]) / d x_axis`."""
    program = tables.programs.jacobian
    out = out[: len(tables.programs.functions)]
    program.run(NOTHING, points.ravel(), factors.ravel(), out.ravel(), NOTHING, start, stop)


def hessians(
    tables: Tables, points: Array, coefficients: Array, out: Array, start: int, stop: int
) -> None:
    """Fill `out (P, d, d)` with the second derivatives of `sum_n coefficients[n] * phi_n`."""
    program = tables.programs.hessians
    program.run(coefficients, points.ravel(), NOTHING, out.ravel(), NOTHING, start, stop)
