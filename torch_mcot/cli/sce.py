"""Compute the strictly correlated energy of an electron density."""

import argparse

import torch_mcot as mcot
from torch_mcot.cli import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add("source", metavar="DENSITY_FILE", help="PySCF checkpoint, Molden, fchk, wfn, wfx or cube")
    add("--accuracy", choices=["fast", "normal", "tight"], default="normal")
    add("--num-electrons", type=int, metavar="M", help="where the file leaves the count in doubt")
    add("--potential", metavar="FILE.cube", help="write the SCE potential here")
    common.add_run_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    """Solve, write and print."""
    with common.session(arguments, arguments.potential) as options:
        options |= {"accuracy": arguments.accuracy, "num_electrons": arguments.num_electrons}
        options["callbacks"] = common.watchers(arguments.logdir)
        result = common.salvage(lambda: mcot.chem.sce(arguments.source, **options))
        common.show(arguments, result.summary())
        if arguments.out and not result.ladder:
            common.tell(f"one electron has no plan, so {arguments.out} is not written")
        elif arguments.out and common.is_first_rank():
            result.ladder[-1].save(arguments.out)
        if arguments.potential and common.is_first_rank():
            result.write_cube(arguments.potential)
    return common.SUCCESS if result.converged else common.UNFINISHED
