"""Couple files of samples, with exact marginals."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

import torch_mcot as mcot
from torch_mcot.cli import common, costs, plot, terminal
from torch_mcot.marginals import Samples
from torch_mcot.plots.style import new_figure
from torch_mcot.tables.columns import name_key
from torch_mcot.tables.samples import read_named_samples
from torch_mcot.tables.writing import write_table


class _Source(NamedTuple):
    """A file's law, its coordinates' names, and the number in the file of each of its points."""

    law: Samples
    names: list[str]
    numbers: np.ndarray


def _read(arguments: argparse.Namespace) -> list[_Source]:
    options = {n: getattr(arguments, n) for n in ("columns", "weight_column", "decimal", "header")}
    sources: list[_Source] = []
    for path in arguments.sources:
        points, weights, headings = read_named_samples(path, **options)
        names = [heading or f"x{axis + 1}" for axis, heading in enumerate(headings)]
        own, first = ([*map(name_key, x)] for x in (names, sources[0].names if sources else names))
        if len(own) != len(first):
            raise ValueError(
                f"{path} has {len(own)} coordinates, but {arguments.sources[0]} has {len(first)}. "
                "Choose the same number in each with --columns."
            )
        if own != first and sorted(own) == sorted(set(first)) and arguments.columns is None:
            terminal.tell(f"{path}: its columns are taken in the order of {arguments.sources[0]}")
            order = [own.index(key) for key in first]
            points, names = points[:, order], [names[axis] for axis in order]
        # A law drops its points of weight zero.
        numbers = Samples(np.arange(1, len(points) + 1), weights).points[:, 0].long().numpy()
        sources.append(_Source(Samples(points, weights), names, numbers))
    return sources


def _cost(arguments: argparse.Namespace) -> mcot.costs.Cost:
    size = len(arguments.sources)
    for flag, owner in ("shares", "barycenter"), ("eps", "coulomb"):
        if getattr(arguments, flag) is not None and arguments.cost != owner:
            raise ValueError(f"--{flag} belongs to --cost {owner}, not to {arguments.cost}.")
    if arguments.shares is None:
        return costs.named(arguments.cost, size, arguments.eps or 0.0)
    return costs.barycenter(arguments.shares, size)


def _labels(paths: list[str]) -> list[str]:
    """A distinct name for each file, which begins with a letter."""
    stems = [Path(path).stem for path in paths]
    are_fit = len({*stems, "barycenter"}) > len(stems) and all(s[:1].isalpha() for s in stems)
    return stems if are_fit else [f"cloud {slot + 1} {stem}" for slot, stem in enumerate(stems)]


def _columns(
    coupling: mcot.Coupling, cost: mcot.costs.Cost, sources: list[_Source], labels: list[str]
) -> list[tuple[str, np.ndarray]]:
    def coordinates(
        label: str, names: list[str], points: np.ndarray
    ) -> list[tuple[str, np.ndarray]]:
        return [(f"{label}: {name}", axis) for name, axis in zip(names, points.T, strict=True)]

    columns = [("weight", coupling.weights.numpy())]
    if isinstance(cost, mcot.costs.Barycenter):
        columns += coordinates(
            "barycenter", sources[0].names, cost.center(coupling.positions).numpy()
        )
    for slot, (label, source) in enumerate(zip(labels, sources, strict=True)):
        columns.append((f"{label} point", source.numbers[coupling.indices[:, slot].numpy()]))
        columns += coordinates(label, source.names, coupling.positions[:, slot].numpy())
    return columns


def _require_outputs(arguments: argparse.Namespace) -> None:
    for source in arguments.sources:
        common.check_outputs(source, [path for path in (arguments.out, arguments.plot) if path])
    if arguments.out and Path(arguments.out).suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise ValueError(f"{arguments.out}: write a .csv file, which a spreadsheet opens.")
    if (
        arguments.plot
        and _kind(arguments.plot) not in new_figure(1, 1).canvas.get_supported_filetypes()
    ):
        raise ValueError(f"{arguments.plot}: a picture must be .png, .pdf or .svg.")


def _kind(path: str) -> str:
    return Path(path).suffix[1:].lower() or "png"


def run(arguments: argparse.Namespace) -> int:
    """Couple, print and write."""
    if len(arguments.sources) < 2:
        raise ValueError("couple needs at least two files, one for each cloud.")
    _require_outputs(arguments)
    cost, sources, labels = _cost(arguments), _read(arguments), _labels(arguments.sources)
    options = {name: getattr(arguments, name) for name in ("time_limit", "tolerance", "seed")}
    coupling = common.salvage(lambda: mcot.couple([each.law for each in sources], cost, **options))
    common.show(arguments, coupling.summary())
    if arguments.out and _kind(arguments.out) == "npz":
        coupling.save(arguments.out)
    elif arguments.out:
        write_table(arguments.out, _columns(coupling, cost, sources, labels), arguments.decimal)
    if arguments.plot:
        shares = cost if isinstance(cost, mcot.costs.Barycenter) else None
        plot.save(mcot.plots.barycenter(coupling, shares, labels=labels), arguments.plot)
    return terminal.SUCCESS if coupling.converged else terminal.UNFINISHED
