"""Compute the strictly correlated energy of an electron density."""

import argparse

import torch_mcot as mcot
from torch_mcot.cli import common, terminal


def run(arguments: argparse.Namespace) -> int:
    """Solve, write and print."""
    with common.session(arguments, [arguments.source], arguments.potential) as options:
        options |= {"accuracy": arguments.accuracy, "num_electrons": arguments.num_electrons}
        options["callbacks"] = common.watchers(arguments.logdir)
        result = common.salvage(lambda: mcot.chem.sce(arguments.source, **options))
        common.show(arguments, result.summary())
        if arguments.out and not result.ladder:
            terminal.tell(f"one electron has no plan, so {arguments.out} is not written")
        elif arguments.out and terminal.is_first_rank():
            result.ladder[-1].save(arguments.out)
        if arguments.potential and terminal.is_first_rank():
            result.write_cube(arguments.potential)
    return terminal.SUCCESS if result.converged else terminal.UNFINISHED
