"""A table of points, whatever it was read from."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Heading:
    """What is known about one coordinate of a table.

    Attributes:
        name: The column's name, if it has one.
        labels: For a column of categories, the label of each of the values 0, 1, 2 and so on.
        is_ordered: Whether the order of the labels has a meaning.
        is_chosen: Whether the user put the column in its place, where it must then stay.
    """

    name: str | None = None
    labels: tuple[Hashable, ...] | None = None
    is_ordered: bool = False
    is_chosen: bool = False


@dataclass(frozen=True, eq=False)
class Table:
    """All the rows that a user gave, in their order.

    Attributes:
        points: Shape `(P, d)`, in float64.
        weights: Shape `(P,)`, or None for equal ones. A row that is left out has weight zero.
        headings: One for each coordinate, or None for a plain array.
    """

    points: np.ndarray
    weights: np.ndarray | None
    headings: tuple[Heading, ...] | None
