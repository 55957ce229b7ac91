"""Read the rows of a text table into columns."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from torch_mcot.tables.columns import Column
from torch_mcot.tables.doubts import is_summary_label
from torch_mcot.tables.numbers import is_label
from torch_mcot.tables.text_layout import TextLayout, content_lines, split_cells

# Larger blocks outlive the garbage collector's young generation, and each full collection that
# they cause walks every line of the file.
_ROWS_PER_BLOCK = 128


def read_columns(lines: Sequence[str], layout: TextLayout) -> tuple[list[Column], np.ndarray]:
    """Return the columns, and the line `(P,)` that each row came from, counted from 1.

    Raises:
        ValueError: A row has too many cells, or too few to tell which one is missing.
    """
    values: list[list[np.ndarray]] = [[] for _ in range(layout.width)]
    first_bad: dict[int, tuple[int, str]] = {}
    only_words = [True] * layout.width
    filled = [False] * layout.width
    summaries: list[dict[int, str]] = [{} for _ in range(layout.width)]
    row_numbers: list[np.ndarray] = []
    rows = _rows(lines, layout)
    while block := list(islice(rows, _ROWS_PER_BLOCK)):
        numbers, cells_by_row = zip(*block, strict=True)
        first = len(row_numbers) * _ROWS_PER_BLOCK
        row_numbers.append(np.array(numbers))
        for j, cells in enumerate(zip(*cells_by_row, strict=True)):
            written = any(map(str.strip, cells))
            filled[j] |= written
            only_words[j] = only_words[j] and all(is_label(c) or not c.strip() for c in set(cells))
            parsed = layout.notation.parse_all(cells)
            values[j].append(parsed)
            bad = np.flatnonzero(~np.isfinite(parsed))
            if bad.size:
                first_bad.setdefault(j, (numbers[bad[0]], cells[bad[0]].strip()))
                labelled = (i for i in bad.tolist() if is_summary_label(cells[i]))
                summaries[j] |= {first + i: cells[i].strip() for i in labelled}

    names: Sequence[str | None] = layout.names or [None] * layout.width
    columns = [
        Column(
            j + 1,
            name,
            np.concatenate(values[j]),
            first_bad.get(j),
            only_words[j] and filled[j],
            summaries[j],
        )
        for j, name in enumerate(names)
        if name or filled[j]
    ]
    return columns, np.concatenate(row_numbers)


def _rows(lines: Sequence[str], layout: TextLayout) -> Iterator[tuple[int, list[str]]]:
    for number, line in content_lines(lines, layout.first_row):
        cells = split_cells(line, layout.separator)
        missing = layout.width - len(cells)
        # Spaces do not show which cell is missing, but other separators keep the rest in place.
        if missing < 0 or (missing and layout.separator == " "):
            raise ValueError(
                f"Row {number}, column {min(len(cells), layout.width) + 1}: the row has "
                f"{len(cells)} cells, but the table has {layout.width} columns. Mend the row, or "
                "start it with # to skip it."
            )
        yield number, cells + [""] * missing
