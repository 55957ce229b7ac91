"""Columns that may be no coordinates, and rows that may be no points, in files and data frames."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from torch_mcot.tables.names import INDEX_NAMES, name_key, words

_PERHAPS_WEIGHT = re.compile(r"w|wt|wgt|mass|prob(ability)?|counts?|freq(uency)?|.*weight.*")
_ID_WORD = re.compile(
    r"(u|uu|user|customer|client|order|item|product|patient|subject|sample|row|record|object)?ids?"
    r"|idx|zip(code)?|postcode"
)
# These end the names of quantities too, such as `price index`, whose values however repeat.
_SERIAL_WORDS = {"no", "nr", "num", "number", "key", "code", "index", "serial", "#"}
_DATE_WORDS = {"date", "datum", "datetime", "timestamp", "yyyymmdd", "dob"}
_SUMMARY = re.compile(
    r"(?i)\W*((grand|sub|overall)[ -]?)?(totals?|totale|sum|summe|suma|somme|gesamt|insgesamt"
    r"|totaal|all|mean|average|avg|median|\u03a3|\u5408\u8a08|\u5408\u8ba1)(\W*|\s*\(.*\))"
    r"|(sub)?total\s.*|.*\stotal"
)
# A total of rounded cells is this near their sum. More would take more points for totals by chance.
_ROUNDING = 1e-3


def is_whole(values: np.ndarray) -> bool:
    """Whether all are whole numbers."""
    return bool((values == np.rint(values)).all())


def is_body_weight(names: Sequence[str | None]) -> bool:
    """Whether a column named weight is more likely a measurement, since a height is beside it."""
    return any("height" in words(name) for name in names if name)


def may_be_weight(name: str | None, values: np.ndarray) -> bool:
    """Whether a column's name and signs are those of weights."""
    return bool(_PERHAPS_WEIGHT.fullmatch(name_key(name or "")) and values.min() >= 0)


def other_meaning(name: str | None, values: np.ndarray) -> str | None:
    """`"an id"` or `"a date"`, if a column of numbers looks like one."""
    parts = words(name or "")
    # A `return to date` is no date, and unlike a count of days since some epoch it is small.
    is_named_date = _DATE_WORDS.intersection(parts) and (len(parts) == 1 or values.min() > 1000)
    if is_named_date or _are_dates(values, "time" in parts):
        return "a date"
    if not parts or not is_whole(values):
        return None
    if name_key(name or "") in INDEX_NAMES or any(map(_ID_WORD.fullmatch, parts)):
        return "an id"
    is_serial = parts[-1] in _SERIAL_WORDS and len(np.unique(values)) == len(values) > 2
    return "an id" if is_serial else None


def _are_dates(values: np.ndarray, is_time: bool) -> bool:
    """Whether all are written like 20240131 or, in a column of times, are seconds since 1970."""
    if is_time and values.min() > 1e9:
        return True
    if values.min() < 19000101 or values.max() > 21001231 or not is_whole(values):
        return False
    months, days = np.divmod(values % 10_000, 100)
    return bool(((months >= 1) & (months <= 12) & (days >= 1) & (days <= 31)).all())


def is_summary_label(text: object) -> bool:
    """Whether a cell says that its row is a total or a mean."""
    return isinstance(text, str) and len(text) < 60 and bool(_SUMMARY.fullmatch(text.strip()))


def without_totals(
    points: np.ndarray,
    weights: np.ndarray | None,
    labels: Mapping[int, str],
    row_name: Callable[[int], str],
) -> tuple[np.ndarray | None, list[str]]:
    """Find the rows that sum up the others.

    A row that is labelled as a total and is the sum of the rest gets weight zero. A row with only
    the label, or only the sum, stays a point.

    Args:
        labels: The text of each row that `is_summary_label`, by its position.
        row_name: What the user calls the row at a position.

    Returns:
        The weights, and a sentence for each row that was found.
    """
    masses = np.ones(len(points)) if weights is None else weights.copy()
    is_plain = masses > 0
    is_plain[list(labels)] = False
    if not is_plain.any():
        return weights, []
    sums = points[is_plain].sum(0)
    remarks = []
    for row, label in labels.items():
        if masses[row] and np.allclose(points[row], sums, rtol=_ROUNDING, atol=0):
            masses[row] = 0
            weights = masses
            remarks.append(f"Left out {row_name(row)} ({label!r}), the total of the others.")
        elif masses[row]:
            remarks.append(
                f"Took {row_name(row)} ({label!r}) as a point. Remove it if it is a total or a "
                "mean of other rows."
            )
    plain = np.flatnonzero(is_plain)
    for row, others in (plain[0], plain[1:]), (plain[-1], plain[:-1]):
        is_sum = np.allclose(points[row], sums - points[row], rtol=_ROUNDING, atol=0)
        if is_sum and _is_no_chance(points[row], points[others]):
            remarks.append(
                f"Took {row_name(row)} as a point, but it is the sum of the other rows. Remove it "
                "if it is their total."
            )
    return weights, remarks[:3]


def _is_no_chance(total: np.ndarray, terms: np.ndarray) -> bool:
    """Whether a sum has enough terms to mean something, unlike the last of 0, 1, 2, 3."""
    counts = np.count_nonzero(terms, axis=0)
    return bool(counts.max() >= 3 and counts.sum() >= 4 and (abs(total) > abs(terms).max(0)).any())
