"""Decide which columns of a table are coordinates, and which is the weight."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral

import numpy as np

from torch_mcot.tables.doubts import is_whole, may_be_weight
from torch_mcot.tables.names import AXIS_NAMES, INDEX_NAMES, WEIGHT_NAMES, name_key


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a file.

    Attributes:
        number: Its place, counted from 1.
        name: Its heading, or None without a header.
        values: `(P,)`, NaN where a cell holds no number.
        first_bad: The row and the text of the first cell that is no finite number, if any.
        is_text: Whether it holds words or dates, and no number.
        summaries: The cells that say total, mean or the like, by their position in `values`.
    """

    number: int
    name: str | None
    values: np.ndarray
    first_bad: tuple[int, str] | None
    is_text: bool = False
    summaries: dict[int, str] = field(default_factory=dict)

    @property
    def key(self) -> str | None:
        return None if self.name is None else name_key(self.name)

    def __str__(self) -> str:
        return f"column {self.number}" + (f" ({self.name[:40]!r})" if self.name else "")


def find_column(table: Sequence[Column], wanted: str | int, flag: str) -> Column:
    """Return the column that the user means by a name or a number counted from 1."""
    text = str(wanted).strip()
    matches = []
    if not isinstance(wanted, Integral):
        matches = [c for c in table if c.name == text] or [
            c for c in table if c.key == name_key(text)
        ]
    numbered = [c for c in table if str(c.number) == text]
    if len({*matches, *numbered}) == 1:
        return (matches or numbered)[0]
    if matches:
        raise ValueError(
            f"{flag} {text} can mean {listed([*matches, *numbered])}. Give the columns distinct "
            "names that are not numbers."
        )
    raise ValueError(
        f"{flag} asks for {text!r}, but the file has {listed(table)}. Give a name from the header "
        "or a number counted from 1."
    )


def find_weight(table: Sequence[Column]) -> Column | None:
    """Return the column that is headed as the weight, if there is one."""
    named = [column for column in table if column.key in WEIGHT_NAMES]
    if len(named) > 1:
        raise ValueError(f"The weight can be {listed(named)}. Choose one with --weight-column.")
    return named[0] if named else None


def find_coordinates(table: Sequence[Column], weighted: bool) -> tuple[list[Column], list[str]]:
    """Choose the coordinates among the columns other than the weight.

    Returns:
        The coordinates, and a sentence for each column that was left out.

    Raises:
        ValueError: A column might be an index, a weight or something else than a coordinate.
    """
    chosen = []
    left_out = []
    for column in table:
        if column.is_text and column.key not in AXIS_NAMES:
            left_out.append(f"Left out {column}, which holds text.")
        elif column.key in INDEX_NAMES and is_whole(column.values):
            left_out.append(f"Left out {column}, an index.")
        else:
            chosen.append(column)
    if not chosen:
        raise ValueError(f"No column is left for coordinates. {' '.join(left_out)}".strip())

    keys = [column.key for column in chosen]
    for column in chosen:
        if column.first_bad or column.key in AXIS_NAMES or len(chosen) == 1:
            continue
        if _looks_like_index(column, chosen):
            doubt = "counts upwards, like an index"
        elif not weighted and may_be_weight(column.name, column.values):
            doubt = "may be a weight (--weight-column)"
        elif "x" in keys and "y" in keys:
            doubt = "may not be a coordinate like x and y"
        else:
            continue
        others = ",".join(str(other.number) for other in chosen if other is not column)
        everything = ",".join(str(other.number) for other in chosen)
        raise ValueError(
            f"Ambiguous: {column} {doubt}. Choose the coordinates: --columns {others} leaves it "
            f"out, --columns {everything} keeps it."
        )
    if set(keys) <= set(AXIS_NAMES):
        chosen.sort(key=lambda column: column.key or "")
    return chosen, left_out


def listed(columns: Sequence[Column]) -> str:
    """The first of `columns`, for a message."""
    return ", ".join(map(str, columns[:12])) + (", ..." if len(columns) > 12 else "")


def _looks_like_index(column: Column, chosen: Sequence[Column]) -> bool:
    """Row numbers, or what is left of them in front of a filtered table."""
    values = column.values
    if len(values) < 2 or not is_whole(values) or values.min() < 0:
        return False
    steps = np.diff(values)
    stands_out = not all(is_whole(other.values) for other in chosen)
    consecutive = (steps == 1).all() and (stands_out or len(values) > 2)
    return bool(consecutive or (column is chosen[0] and stands_out and (steps > 0).all()))
