"""The `torch-mcot` command."""

from torch_mcot.cli.main import main

__all__ = ["main"]
