"""Which products of one-dimensional polynomials a basis holds."""

import itertools
import json
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor


class Terms:
    """The non-constant factors of N products in `dim` dimensions, none of a degree above `degree`.

    The dense table of exponents is made only on demand: for the covariance of a few hundred
    features it would take gigabytes.

    Args:
        axes: `(N, W)`: the axis of each factor, rising along a row.
        degrees: `(N, W)`: its degree. Zeros pad the end of a row.

    Attributes:
        rows: `(W, N)`: each factor as `degree * dim + axis`.
        first: `(d,)`: the function that is of degree one in each coordinate, or -1.
        second: `(d, d)`: the function that is of degree two in each pair of them, or -1.
        is_quadratic: Whether the functions are all of those, and no others.
    """

    def __init__(self, axes: np.ndarray, degrees: np.ndarray, dim: int, degree: int) -> None:
        self.axes = axes
        self.degrees = degrees
        self.dim = dim
        self.degree = degree
        first, second = np.full(dim, -1), np.full((dim, dim), -1)
        (linear,), (square,) = (np.nonzero(degrees.sum(1) == total) for total in (1, 2))
        first[axes[linear, 0]] = linear
        i, j = axes[square, 0], axes[square, (degrees[square] > 0).sum(1) - 1]
        second[i, j] = second[j, i] = square
        self.rows = torch.from_numpy(self._rows())
        self.first, self.second = torch.from_numpy(first), torch.from_numpy(second)
        self.has_all_quadratics = bool(first.min() >= 0 and second.min() >= 0)
        self.is_quadratic = self.has_all_quadratics and len(axes) == dim * (dim + 3) // 2

    @classmethod
    def of(cls, exponents: Tensor, degree: int) -> "Terms":
        """The terms with these `exponents (N, d)`."""
        table = exponents.numpy(force=True).astype(np.int64)
        axes = np.argsort(table == 0, axis=1, kind="stable")[:, : (table > 0).sum(1).max()]
        return cls(axes.copy(), np.take_along_axis(table, axes, 1), table.shape[1], degree)

    @classmethod
    def placing(cls, patterns: Iterable[tuple[int, ...]], values: np.ndarray) -> "Terms":
        """Every placement of each pattern of degrees on the axes, by total degree and then with
        early axes first.

        Args:
            values: How many values `(d,)` each axis takes. Along one with only k, degrees from k on
                say nothing new of the law, and are left out of products. Alone they go up to k, or
                k + 1 to be even: that holds particles together, but not exactly on the values.
        """
        dim = len(values)
        listed = list(patterns)
        width = max(map(len, listed))
        blocks = []
        for pattern in listed:
            places = np.array(list(itertools.combinations(range(dim), len(pattern))))
            highest = values - 1 if len(pattern) > 1 else values + values % 2
            places = places[(highest[places] >= pattern).all(1)]
            block = np.stack([places, np.broadcast_to(pattern, places.shape)])
            blocks.append(np.pad(block, [(0, 0), (0, 0), (0, width - len(pattern))]))
        axes, degrees = np.concatenate(blocks, axis=1)
        keys = [key for k in range(width) for key in (axes[:, k], -degrees[:, k])]
        order = np.lexsort([*reversed(keys), degrees.sum(1)])
        return cls(axes[order], degrees[order], dim, max(map(max, listed)))

    @classmethod
    def parse(cls, text: str) -> "Terms":
        """The inverse of `text`."""
        axes, degrees, dim, degree = json.loads(text)
        return cls(np.array(axes), np.array(degrees), dim, degree)

    @cached_property
    def text(self) -> str:
        """The terms as JSON. Exported programs hold it, so later releases must still parse it."""
        fields = self.axes.tolist(), self.degrees.tolist(), self.dim, self.degree
        return json.dumps(fields, separators=(",", ":"))

    def _rows(self) -> np.ndarray:
        return (self.degrees * self.dim + self.axes).T.copy()

    def rows_for(self, points: Tensor) -> Tensor:
        """`rows`, made anew if `points` is a compiler's fake tensor, which meets no real one."""
        is_real = type(points) is Tensor and not torch.compiler.is_compiling()
        is_real = is_real or torch.compiler.is_dynamo_compiling()
        return self.rows if is_real else torch.from_numpy(self._rows())

    def __len__(self) -> int:
        return len(self.axes)

    def select(self, members: np.ndarray) -> "Terms":
        """The products with the indices `members`."""
        return Terms(self.axes[members], self.degrees[members], self.dim, self.degree)

    @cached_property
    def exponents(self) -> np.ndarray:
        """Each product's degree along each axis, shape `(N, d)`."""
        table = np.zeros((len(self), self.dim), dtype=np.int64)
        np.add.at(table, (np.arange(len(self))[:, None], self.axes), self.degrees)
        return table

    @cached_property
    def tree(self) -> tuple[np.ndarray, np.ndarray]:
        """`products` and `nodes`, as `kernels.polynomials` defines them."""
        products: dict[tuple[int, int], int] = {}
        factors = np.where(self.degrees > 0, self.axes * self.degree + self.degrees - 1, -1)
        nodes = []
        for node, *others in factors.tolist():
            for other in others:
                if other >= 0:
                    following = self.dim * self.degree + len(products)
                    node = products.setdefault((node, other), following)
            nodes.append(node)
        pairs = np.array(list(products), dtype=np.int64).reshape(-1, 2)
        return pairs, np.array(nodes, dtype=np.int64)
