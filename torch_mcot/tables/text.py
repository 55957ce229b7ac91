"""Text as other programs save it: encodings, line ends and Fortran's numbers."""

import codecs
import re
from pathlib import Path

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LETTER_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")
_BARE_EXPONENT = re.compile(r"(\.\d+)([-+]\d{3})(?![\d.])")


def read_text(path: Path) -> str:
    """Return the file's text, with every kind of line end turned into a newline.

    Bytes that are not Unicode are read as Windows-1252. Legacy code pages agree on digits and
    separators, so a wrong guess can change only titles and names.

    Raises:
        ValueError: The file is empty, or is not text.
    """
    text = _decode(path.read_bytes()).rstrip("\x1a")
    if not text or text.isspace():
        raise ValueError("The file is empty. Save or copy it again.")
    if "\0" in text:
        raise ValueError(
            "The file holds binary data, not text. Unpack it if it is compressed, or export it "
            "as text."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")


def mend_exponents(text: str) -> str:
    """Rewrite Fortran's `1.5D-03` and `0.33004-101` so that `float` reads them."""
    return _BARE_EXPONENT.sub(r"\1E\2", _LETTER_EXPONENT.sub("E", text))


def _decode(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    # Without a mark, UTF-16 shows as a zero in every second byte.
    for zeros, encoding in ((data[1:400:2], "utf-16-le"), (data[0:400:2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros):
            return data.decode(encoding, errors="replace")
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
