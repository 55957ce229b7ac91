"""Write numbers as a table that a spreadsheet opens."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torch_mcot._support import archives


def write_table(
    path: archives.PathLike, columns: Sequence[tuple[str, np.ndarray]], decimal: str | None = None
) -> None:
    """Write `columns`, each a heading and its numbers, whole or not at all.

    Cells are separated by tabs in a `.tsv` file, by semicolons if the `decimal` mark is a comma,
    and otherwise by commas. A heading that begins with no letter gets an apostrophe, to stay text.
    """
    separator = "\t" if Path(path).suffix.lower() == ".tsv" else ";" if decimal == "," else ","
    headings = [re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", name) for name, _ in columns]
    headings = [each if each[:1].isalpha() else f"'{each}" for each in headings]
    # Where a spreadsheet splits cells at another sign, what follows that sign begins a cell.
    headings = [re.sub(r'([,;]["\s]*)(?=[=+\-@])', r"\1'", heading) for heading in headings]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator)
    writer.writerow(headings)
    for row in zip(*(values.tolist() for _, values in columns), strict=True):
        writer.writerow(repr(number).replace(".", decimal or ".") for number in row)
    # Without a byte-order mark, Excel takes UTF-8 for a legacy code page.
    encoding = "utf-8" if text.getvalue().isascii() else "utf-8-sig"
    with archives.replace(path) as stream:
        stream.write(text.getvalue().encode(encoding, errors="replace"))
