"""The potential of one slot, in each form that a lower end may have it, and its stored arrays."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torch_mcot._support import archives
from torch_mcot.bases import Basis, stored

Arrays = Mapping[str, Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class Potential:
    """A function from points `(P, d)` to values `(P,)`: `factor` times a shape, plus `constant`."""

    kind: ClassVar[str]
    factor: float = 1.0
    constant: float = 0.0

    def __call__(self, points: Tensor) -> Tensor:
        return self.factor * self._shape(points) + self.constant

    def shifted(self, amount: float) -> Self:
        """The potential plus `amount`."""
        return replace(self, constant=self.constant + amount)

    def negated(self) -> Self:
        """Minus the potential."""
        return replace(self, factor=-self.factor, constant=-self.constant)

    def to_arrays(self) -> dict[str, Any]:
        """What `from_arrays` needs to make it again."""
        numbers = {"kind": self.kind, "factor": self.factor, "constant": self.constant}
        return numbers | self._arrays()

    @staticmethod
    def from_arrays(arrays: Arrays) -> "Potential":
        """The inverse of `to_arrays`."""
        kinds = {kind.kind: kind for kind in (Expansion, PiecewiseLinear, Tabulated)}
        shape = kinds[str(arrays["kind"])].of_arrays(arrays)
        return replace(shape, factor=float(arrays["factor"]), constant=float(arrays["constant"]))

    def _shape(self, points: Tensor) -> Tensor:
        raise NotImplementedError

    def _arrays(self) -> dict[str, np.ndarray]:
        raise NotImplementedError

    @classmethod
    def of_arrays(cls, arrays: Arrays) -> "Potential":
        """The shape alone, from what `_arrays` gave."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Expansion(Potential):
    """The functions of some built-in `bases`, times their `coefficients`. With none it is zero."""

    kind = "expansion"
    bases: tuple[Basis, ...] = ()
    coefficients: tuple[Tensor, ...] = ()

    def _shape(self, points: Tensor) -> Tensor:
        total = points.new_zeros(len(points))
        for basis, coefficients in zip(self.bases, self.coefficients, strict=True):
            if points.requires_grad and torch.is_grad_enabled():
                total = total + basis.combination(points, coefficients)
            else:
                total = total + basis.potential(points, coefficients.to(points))[0]
        return total

    def _arrays(self) -> dict[str, np.ndarray]:
        arrays = {"num_bases": np.array(len(self.bases))}
        for index, basis in enumerate(self.bases):
            arrays |= archives.prefixed(f"bases/{index}/", stored.to_arrays(basis))
            arrays[f"coefficients/{index}"] = self.coefficients[index].numpy(force=True)
        return arrays

    @classmethod
    def of_arrays(cls, arrays: Arrays) -> "Expansion":
        bases, coefficients = [], []
        for index in range(int(arrays["num_bases"])):
            basis = stored.from_arrays(archives.under(f"bases/{index}/", arrays))
            coefficients.append(torch.from_numpy(arrays[f"coefficients/{index}"]))
            if basis is None or coefficients[-1].shape != (basis.num_functions,):
                raise ValueError("a potential's basis and coefficients do not fit together")
            bases.append(basis)
        return cls(tuple(bases), tuple(coefficients))


@dataclass(frozen=True, eq=False)
class _OnNodes(Potential):
    """A shape that is given by its `values (n,)` at `nodes (n, d)`."""

    nodes: Tensor
    values: Tensor

    def _arrays(self) -> dict[str, np.ndarray]:
        return {"nodes": self.nodes.numpy(force=True), "values": self.values.numpy(force=True)}

    @classmethod
    def of_arrays(cls, arrays: Arrays) -> Self:
        nodes, values = torch.from_numpy(arrays["nodes"]), torch.from_numpy(arrays["values"])
        if nodes.ndim != 2 or values.shape != nodes.shape[:1]:
            raise ValueError("a potential's nodes and values do not fit together")
        return cls(nodes, values)


class PiecewiseLinear(_OnNodes):
    """On the line: straight between the rising `nodes`, and beyond the first and the last."""

    kind = "piecewise linear"

    def _shape(self, points: Tensor) -> Tensor:
        x = points[:, 0].contiguous()
        knots, values = self.nodes[:, 0].to(x), self.values.to(x)
        if len(knots) == 1:
            return values.expand_as(x)
        left = (torch.searchsorted(knots, x.detach()) - 1).clamp(0, len(knots) - 2)
        slopes = values.diff() / knots.diff()
        return values[left] + slopes[left] * (x - knots[left])


class Tabulated(_OnNodes):
    """Of a cloud of samples: the value at the nearest of its points, which are the `nodes`."""

    kind = "tabulated"

    @functools.cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.nodes.numpy(force=True))

    def _shape(self, points: Tensor) -> Tensor:
        nearest = self._tree.query(points.numpy(force=True))[1]
        return self.values[nearest].to(points)


def total_potential(potentials: Sequence[Potential], positions: Tensor) -> Tensor:
    """The sum `(K,)` over the slots of `positions (K, M, d)`. One potential may serve them all."""
    if len(potentials) == 1:
        return potentials[0](positions.flatten(0, 1)).view(positions.shape[:2]).sum(1)
    slots = zip(potentials, positions.unbind(1), strict=True)
    return torch.stack([potential(points) for potential, points in slots]).sum(0)


def potentials_to_arrays(potentials: Sequence[Potential]) -> dict[str, Any]:
    """The arrays of all `potentials`, each under "potentials/INDEX/"."""
    arrays: dict[str, Any] = {}
    for index, potential in enumerate(potentials):
        arrays |= archives.prefixed(f"potentials/{index}/", potential.to_arrays())
    return arrays


def potentials_from_arrays(arrays: Arrays) -> tuple[Potential, ...]:
    """The inverse of `potentials_to_arrays`."""
    count = len({name.split("/")[0] for name in archives.under("potentials/", arrays)})
    parts = (archives.under(f"potentials/{index}/", arrays) for index in range(count))
    return tuple(map(Potential.from_arrays, parts))
