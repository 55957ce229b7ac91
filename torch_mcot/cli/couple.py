"""Couple files of samples, with exact marginals."""

import argparse
from pathlib import Path

import numpy as np

import torch_mcot as mcot
from torch_mcot.cli import common, costs, plot, terminal
from torch_mcot.cli.sources import Source, read
from torch_mcot.plots.style import new_figure
from torch_mcot.tables.writing import write_table


def _labels(paths: list[str]) -> list[str]:
    """A distinct name for each file, which begins with a letter."""
    stems = [Path(path).stem for path in paths]
    are_fit = len({*stems, "barycenter"}) > len(stems) and all(s[:1].isalpha() for s in stems)
    return stems if are_fit else [f"cloud {slot + 1} {stem}" for slot, stem in enumerate(stems)]


def _columns(
    coupling: mcot.Coupling, cost: mcot.costs.Cost, sources: list[Source], labels: list[str]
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
    common.check_outputs(arguments.sources, [p for p in (arguments.out, arguments.plot) if p])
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
    cost = costs.chosen(arguments.cost, arguments, len(arguments.sources), usual_eps=0.0)
    sources, labels = read(arguments.sources, arguments), _labels(arguments.sources)
    options = {name: getattr(arguments, name) for name in ("time_limit", "tolerance", "seed")}
    coupling = common.salvage(lambda: mcot.couple([each.law for each in sources], cost, **options))
    common.show(arguments, coupling.summary())
    if arguments.out and _kind(arguments.out) == "npz":
        coupling.save(arguments.out)
    elif arguments.out:
        write_table(arguments.out, _columns(coupling, cost, sources, labels), arguments.decimal)
    if arguments.plot:
        plot.save(mcot.plots.barycenter(coupling, labels=labels), arguments.plot)
    return terminal.SUCCESS if coupling.converged else terminal.UNFINISHED
