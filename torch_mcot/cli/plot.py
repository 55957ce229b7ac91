"""Draw a stored result."""

import argparse
from pathlib import Path

from torch_mcot import Result
from torch_mcot._support import archives
from torch_mcot.cli import common, terminal


def run(arguments: argparse.Namespace) -> int:
    """Draw and write."""
    from torch_mcot import plots

    common.check_outputs(arguments.source, [arguments.out])
    figure = getattr(plots, arguments.kind)(Result.load(arguments.source))
    with archives.replace(arguments.out) as stream:
        figure.savefig(stream, format=Path(arguments.out).suffix[1:].lower() or "png", dpi=150)
    return terminal.SUCCESS
