"""Laws from presets and files, with their coordinates in one order."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_mcot.cli import terminal
from torch_mcot.marginals import PRESETS, Marginal, Samples, preset
from torch_mcot.tables.columns import name_key
from torch_mcot.tables.samples import read_named_samples


class Source(NamedTuple):
    """A file's law, its coordinates' names, and the number in the file of each of its points."""

    law: Samples
    names: list[str]
    numbers: np.ndarray


def read(paths: list[str], arguments: argparse.Namespace) -> list[Source]:
    """The files at `paths`. Columns that have the first file's names get its order."""
    options = {n: getattr(arguments, n) for n in ("columns", "weight_column", "decimal", "header")}
    sources: list[Source] = []
    for path in paths:
        points, weights, headings = read_named_samples(path, **options)
        names = [heading or f"x{axis + 1}" for axis, heading in enumerate(headings)]
        own, first = ([*map(name_key, x)] for x in (names, sources[0].names if sources else names))
        if len(own) != len(first):
            raise ValueError(
                f"{path} has {len(own)} coordinates, but {paths[0]} has {len(first)}. "
                "Choose the same number in each with --columns."
            )
        if own != first and sorted(own) == sorted(set(first)) and arguments.columns is None:
            terminal.tell(f"{path}: its columns are taken in the order of {paths[0]}")
            order = [own.index(key) for key in first]
            points, names = points[:, order], [names[axis] for axis in order]
        # A law drops its points of weight zero.
        numbers = Samples(np.arange(1, len(points) + 1), weights).points[:, 0].long().numpy()
        sources.append(Source(Samples(points, weights), names, numbers))
    return sources


def laws(arguments: argparse.Namespace) -> list[Marginal]:
    """The law of each preset or file among the `sources`."""
    distinct = dict.fromkeys(arguments.sources)
    paths = [name for name in distinct if name not in PRESETS]
    for path in paths:
        if not Path(path).exists():
            raise ValueError(f"{path} is neither a file nor a preset ({', '.join(PRESETS)}).")
    found = {name: preset(name) for name in distinct if name in PRESETS}
    found |= {path: each.law for path, each in zip(paths, read(paths, arguments), strict=True)}
    return [found[name] for name in arguments.sources]
