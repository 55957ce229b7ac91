"""Exit statuses, and messages on standard error."""

import os
import sys

SUCCESS, UNFINISHED, BAD_INPUT = range(3)


def is_first_rank() -> bool:
    """Whether this process prints for a `torchrun` job, or runs alone."""
    return os.environ.get("RANK", "0") == "0" or "WORLD_SIZE" not in os.environ


def tell(message: str) -> None:
    """Write a line to standard error, on the first rank."""
    if is_first_rank():
        print(f"torch-mcot: {message}", file=sys.stderr)
