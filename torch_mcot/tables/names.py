"""What the name of a column says: its words, and its unit."""

import re
import unicodedata

WEIGHT_NAMES = ("weight", "weights")
AXIS_NAMES = ("x", "y", "z")
INDEX_NAMES = ("", "#", "index", "idx", "id", "row", "no", "no.", "nr", "nr.", "unnamed: 0")

_BRACKETS = re.compile(r"\s*[(\[](.*)[)\]]$")
_WORD_BREAK = re.compile(r"[\s_./-]+|(?<=[a-z])(?=[A-Z])")
# Units that are recognised without brackets, as the last word of a name such as `depth_km`.
_UNIT_WORD = re.compile(
    r"[kcmun]?m|mi|ft|in|[km]?g|lbs?|[mun]?s|sec|min|h|hours|days|years|deg|rad|[cfk]|pct"
    r"|usd|eur|gbp|jpy|chf|cents|bohr|angstrom|[km]?ev|[kmg]?wh?|[khm]?pa"
)


def name_key(name: str) -> str:
    """A name without its letter case, the space around it and a unit in brackets."""
    return _BRACKETS.sub("", name.strip()).casefold()


def words(name: str) -> list[str]:
    """The words of a name such as `CustomerID` or `unit_price (EUR)`, without its brackets."""
    stem = _BRACKETS.sub("", unicodedata.normalize("NFKC", name).strip())
    return [word.casefold() for word in _WORD_BREAK.split(stem) if word]


def unit(name: str) -> str | None:
    """What stands in brackets at the end of a name, or else its last word if that is a unit."""
    if found := _BRACKETS.search(name.strip()):
        return "".join(found[1].split())
    parts = words(name)
    return parts[-1] if len(parts) > 1 and _UNIT_WORD.fullmatch(parts[-1]) else None


def is_unit(cell: str) -> bool:
    """Whether a cell is what a row of units holds: a unit, anything in brackets, or a dash."""
    text = cell.strip()
    if _BRACKETS.fullmatch(text) or not any(map(str.isalnum, text)):
        return True
    parts = re.findall(r"[^\W\d]+", text.casefold())
    return bool(parts) and all(map(_UNIT_WORD.fullmatch, parts))


def units_differ(first: str, second: str) -> bool:
    """Whether both names have a unit, and not the same one."""
    one, other = unit(first), unit(second)
    if not one or not other:
        return False
    is_milli_and_mega = {one[0], other[0]} == {"m", "M"} and one[1:] == other[1:] != ""
    return is_milli_and_mega or one.casefold() != other.casefold()
