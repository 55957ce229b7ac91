"""Laws from presets and files, with their coordinates in one order."""

import argparse
from pathlib import Path
from typing import cast

from torch_mcot.cli import terminal
from torch_mcot.marginals import PRESETS, Marginal, Samples, preset
from torch_mcot.marginals.inputs import as_laws

_FILE_OPTIONS = ("columns", "weight_column", "decimal", "header")


def read(paths: list[str], arguments: argparse.Namespace) -> list[Samples]:
    """The laws of the files at `paths`, with their columns matched by name."""
    options = {name: getattr(arguments, name) for name in _FILE_OPTIONS}
    own = {path: Samples.from_file(path, **options) for path in dict.fromkeys(paths)}
    matched = dict(zip(own, cast(tuple[Samples, ...], as_laws(own.values())), strict=True))
    for path in own:
        if matched[path].headings != own[path].headings:
            terminal.tell(f"{path}: its columns are taken in the order of {_first_named(own)}")
    return [matched[path] for path in paths]


def _first_named(laws: dict[str, Samples]) -> str:
    return next(path for path, law in laws.items() if any(h.name for h in law.headings or ()))


def laws(arguments: argparse.Namespace) -> list[Marginal]:
    """The law of each preset or file among the `sources`."""
    distinct = dict.fromkeys(arguments.sources)
    paths = [name for name in distinct if name not in PRESETS]
    for path in paths:
        if not Path(path).exists():
            raise ValueError(f"{path} is neither a file nor a preset ({', '.join(PRESETS)}).")
    found = {name: preset(name) for name in distinct if name in PRESETS}
    found |= dict(zip(paths, read(paths, arguments), strict=True))
    return [found[name] for name in arguments.sources]
