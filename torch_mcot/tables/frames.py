"""Data frames and their columns, as arrays of numbers. pandas itself is never imported."""

import numbers
from typing import Any

import numpy as np


def as_numbers(name: str, table: Any) -> Any:
    """A pandas object, or a NumPy array of Python's numbers, in float64; anything else as it is.

    True counts as 1. Categories that are not numbers count as 0, 1, 2 and so on, in their order.

    Raises:
        ValueError: A value is missing.
        TypeError: A column holds text, dates or the like.
    """
    if isinstance(table, np.ndarray) and table.dtype == object:
        if table.ndim != 2:
            return _from_objects(name, table.ravel()).reshape(table.shape)
        columns = [_from_objects(f"Column {j} of {name}", each) for j, each in enumerate(table.T)]
    elif not hasattr(table, "isna"):
        return table
    elif table.ndim == 1:
        return _from_column(name, table)
    else:
        columns = [_from_column(f"Column {key!r} of {name}", each) for key, each in table.items()]
    return np.column_stack(columns) if columns else np.zeros(table.shape)


def _from_column(name: str, column: Any) -> np.ndarray:
    missing = np.flatnonzero(np.asarray(column.isna()))
    if len(missing):
        raise _missing(name, missing[0])
    categories = getattr(column.dtype, "categories", None)
    if categories is not None and categories.dtype.kind not in "fiub":
        return np.asarray(getattr(column, "array", column).codes, dtype=np.float64)
    if column.dtype.kind in "fiub":
        return column.to_numpy(dtype=np.float64)
    return _from_objects(name, column.astype(object).to_numpy())


def _from_objects(name: str, values: np.ndarray) -> np.ndarray:
    for row, value in enumerate(values):
        if value is None or type(value).__name__ == "NAType":
            raise _missing(name, row)
        if not isinstance(value, numbers.Number | np.bool_) or isinstance(value, complex):
            raise TypeError(
                f"{name} must hold real numbers, but row {row} is {value!r}. Convert it, leave it "
                'out, or number its values with astype("category").'
            )
    return values.astype(np.float64)


def _missing(name: str, row: int) -> ValueError:
    return ValueError(
        f"{name} holds NaN or a missing value in row {row}, counted from 0. Drop or fill such rows."
    )
