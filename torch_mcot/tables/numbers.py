"""Numbers in the cells of a table, with either decimal mark."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from torch_mcot.tables.text import mend_exponents

_PLAIN_SIGNS = str.maketrans(
    "\N{MINUS SIGN}\N{EN DASH}\N{FULLWIDTH HYPHEN-MINUS}\N{FULLWIDTH FULL STOP}", "---."
)
# No-break and thin spaces, and the Swiss apostrophe.
_GROUP_SPACE = re.compile(r"(?<=\d)[\u00a0\u2009\u202f'\u2019](?=\d{3}(?!\d))")
_THOUSANDS = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(?P<fraction>\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(?P<fraction>,\d*)?"),
}
_PLACEHOLDER = re.compile(r"(?i)[-+]?(nan|inf(inity)?)|n/?a|null|none|#[A-Z/0]+[!?]?|\*{3,}|#{3,}")
_NUMBER_START = re.compile(r"[-+(\u2212]?[.,]?\d")
_DATE_OR_TIME = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?|\d{1,2}[ -][^\W\d]{3,}\.?[ -]\d{2,4}|\d{1,2}:\d\d.*"
)
_POINT_OR_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


@dataclass(frozen=True)
class Notation:
    """How a file writes its numbers.

    Attributes:
        decimal: The decimal mark.
        certain: Whether the user chose it. Only then is `1,234` or `1.234` read as thousands.
    """

    decimal: str
    certain: bool = False

    def parse(self, cell: str) -> float:
        """Return the cell's number, or NaN if it holds none."""
        cell = _GROUP_SPACE.sub("", cell.strip().translate(_PLAIN_SIGNS))
        other = "," if self.decimal == "." else "."
        if other in cell:
            grouped = _THOUSANDS[self.decimal].fullmatch(cell)
            if not (grouped and (self.certain or grouped["fraction"])):
                return math.nan
            cell = cell.replace(other, "")
        try:
            return math.nan if "_" in cell else float(mend_exponents(cell.replace(",", ".")))
        except ValueError:
            return math.nan

    def parse_all(self, cells: Sequence[str]) -> np.ndarray:
        """Return `parse` of each cell, `(n,)`; quickly where all are plain numbers."""
        joined = "\n".join(cells)
        if "_" not in joined and (self.decimal == "." or "." not in joined):
            plain = joined.replace(self.decimal, ".")
            try:
                return np.array(plain.split("\n"), dtype=float)
            except ValueError:
                pass
        known = {cell: self.parse(cell) for cell in set(cells)}
        return np.array([known[cell] for cell in cells])


def is_number(cell: str) -> bool:
    """Whether the cell is a finite number with either decimal mark."""
    return any(math.isfinite(Notation(mark, certain=True).parse(cell)) for mark in ".,")


def stands_for_number(cell: str) -> bool:
    """Whether the cell is a number, or what programs write for one that is missing."""
    return is_number(cell) or bool(_PLACEHOLDER.fullmatch(cell.strip()))


def is_label(cell: str) -> bool:
    """Whether the cell is a word, as opposed to nothing, a number or a damaged number."""
    return bool(cell.strip()) and not (stands_for_number(cell) or _NUMBER_START.match(cell.strip()))


def is_date(cell: str) -> bool:
    """Whether the cell is a date or a time of day, in a form that is no number."""
    return bool(_DATE_OR_TIME.fullmatch(cell.strip())) and not is_number(cell)


def doubtful_point(cells: Sequence[tuple[int, int, str]], separator: str) -> list[str]:
    """A sentence if the points in `(row, column, cell)` triples may well separate thousands.

    Three decimals throughout are common, so there must be a further sign: the semicolons that go
    with decimal commas, whole numbers in the same column, or round thousands.
    """
    numbers = [(row, column, cell.strip()) for row, column, cell in cells if is_number(cell)]
    pointed = [each for each in numbers if "." in each[2]]
    if not pointed or not all(_POINT_OR_THOUSANDS.fullmatch(cell) for _, _, cell in pointed):
        return []
    columns = {column for _, column, _ in pointed}
    has_whole = any(column in columns and "." not in cell for _, column, cell in numbers)
    is_round = all(cell.endswith("00") for _, _, cell in pointed)
    if separator != ";" and (separator == "," or not (has_whole or is_round)):
        return []
    return [
        "Row {}, column {}: took the point in {!r} as a decimal mark. Confirm that with "
        "--decimal . or, if it separates thousands, give --decimal , (decimal=).".format(
            *pointed[0]
        )
    ]


def find_notation(cells: Iterable[tuple[int, int, str]]) -> Notation:
    """Tell the decimal mark from `(row, column, cell)` triples.

    Raises:
        ValueError: The only commas could as well separate thousands.
    """
    votes = {".": 0, ",": 0}
    doubtful = None
    for row, column, cell in cells:
        readings = [mark for mark in votes if math.isfinite(Notation(mark, True).parse(cell))]
        if len(readings) == 1:
            votes[readings[0]] += 1
        elif readings and "," in cell:
            doubtful = doubtful or (row, column, cell.strip())
    if doubtful and not any(votes.values()):
        raise ValueError(
            "Row {}, column {}: the comma in {!r} can be a decimal mark or separate thousands. "
            "Give the decimal mark with --decimal , or --decimal . (decimal=).".format(*doubtful)
        )
    return Notation(max(votes, key=votes.__getitem__))
