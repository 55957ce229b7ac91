"""Bracket the transport cost of preset laws, or of the laws of files of samples."""

import argparse
from pathlib import Path

import torch_mcot as mcot
from torch_mcot.cli import common, plot, terminal, transport

_OPTIONS = ("maximize", "tolerance", "time_limit")


def run(arguments: argparse.Namespace) -> int:
    """Bracket, print and write."""
    if arguments.out and Path(arguments.out).suffix.lower() in (".csv", ".tsv", ".xlsx"):
        raise ValueError(f"{arguments.out}: a bracket is written as a .npz archive, not a table.")
    if arguments.plot:
        plot.require_format(arguments.plot)
    with common.run_options(arguments, arguments.sources, arguments.plot) as options:
        given = transport.named(arguments)
        options["callbacks"] = common.progress_callbacks(arguments.logdir, **given.picture())
        options |= {name: getattr(arguments, name) for name in _OPTIONS}
        found = common.even_if_interrupted(lambda: mcot.bracket(given.laws, given.cost, **options))
        common.show(arguments, found.summary())
        if arguments.out and terminal.is_first_rank():
            found.save(arguments.out)
        if arguments.plot and terminal.is_first_rank():
            plot.save(mcot.plots.history(found), arguments.plot)
    return terminal.SUCCESS if found.converged else terminal.UNFINISHED
