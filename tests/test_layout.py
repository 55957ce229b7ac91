"""The rules of docs/architecture.md that `lint-imports` does not check."""

from collections import Counter

from common import ROOT

PACKAGE = ROOT / "torch_mcot"
FILES = [*PACKAGE.rglob("*.py"), *(ROOT / "scripts").rglob("*.py")]


def test_folders_stay_small():
    sizes = Counter(path.parent for path in FILES)
    assert sizes[PACKAGE] <= 4 and max(sizes.values()) <= 14


def test_only_the_two_rooms_without_mathematics_have_an_underscore():
    names = {part for path in FILES for part in path.relative_to(ROOT).with_suffix("").parts}
    marked = {name for name in names if name.startswith("_") and not name.endswith("__")}
    assert marked == {"_formats", "_support"}


def test_tests_mirror_the_package():
    rooms = {path.name.lstrip("_") for path in PACKAGE.iterdir()} | {"scripts"}
    assert {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")} <= rooms
