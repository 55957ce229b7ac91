"""The entry point: subcommands, and every failure as one line and an exit status."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from torch_mcot._support.errors import ProjectionError
from torch_mcot.cli import plot, sce, solve
from torch_mcot.cli.common import BAD_INPUT, UNFINISHED, tell

_EXPECTED = (ValueError, TypeError, OSError, ImportError, MemoryError, ProjectionError)


def parser() -> argparse.ArgumentParser:
    """The parser of all subcommands. Each sets `run`."""
    top = argparse.ArgumentParser(
        prog="torch-mcot",
        description="Symmetric multi-marginal optimal transport by moment constraints.",
        epilog="Exit status: 0 converged or ran the steps asked for, 1 did not, 2 bad input.",
    )
    top.add_argument("--version", action="version", version=f"%(prog)s {version('torch_mcot')}")
    commands = top.add_subparsers(required=True, metavar="{solve,sce,plot}")
    for module in (solve, sce, plot):
        name = module.__name__.rpartition(".")[2]
        # Abbreviations would stop working as soon as a later release added a similar flag.
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return top


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tell(f"warning: {message}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = _show_warning
            return arguments.run(arguments)
    except KeyboardInterrupt:
        tell("interrupted")
        return UNFINISHED
    except _EXPECTED as error:
        cause = str(error) or "out of memory"
        if isinstance(error, OSError) and error.filename and error.strerror:
            cause = f"{error.filename}: {error.strerror}."
        # Every rank speaks, since the cause may lie with one machine.
        print(f"torch-mcot: error: {cause}", file=sys.stderr)
        midway = isinstance(error, ConnectionError | ProjectionError) and not isinstance(
            error, ValueError
        )
        return UNFINISHED if midway else BAD_INPUT
