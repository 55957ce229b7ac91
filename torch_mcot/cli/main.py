"""The entry point: subcommands, and every failure as one line and an exit status."""

import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from torch_mcot._support.errors import ProjectionError
from torch_mcot.cli.flags import parser
from torch_mcot.cli.terminal import BAD_INPUT, UNFINISHED, tell

_EXPECTED = (ValueError, TypeError, OSError, ImportError, MemoryError, ProjectionError)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tell(f"warning: {message}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = parser().parse_args(argv)
    try:
        command = importlib.import_module(f"torch_mcot.cli.{arguments.command}")
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = _show_warning
            return command.run(arguments)
    except KeyboardInterrupt:
        tell("interrupted")
        return UNFINISHED
    except _EXPECTED as error:
        cause = str(error) or "out of memory"
        if isinstance(error, OSError) and error.filename and error.strerror:
            cause = f"{error.filename}: {error.strerror}."
        # Every rank prints it, since the cause may lie with one machine.
        print(f"torch-mcot: error: {cause}", file=sys.stderr)
        midway = isinstance(error, ConnectionError | ProjectionError) and not isinstance(
            error, ValueError
        )
        return UNFINISHED if midway else BAD_INPUT
