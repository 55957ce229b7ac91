"""Refusing, before any allocation, a request that cannot fit in memory."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

from torch_mcot._support.shards import Shards

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_ALWAYS_FITS = 2**22  # Numbers. A smaller request is not worth reading the limits for.


def _limit_files() -> Iterator[Path]:
    """The files with the memory limits of this process's control group, and of those above it."""
    places = [(_GROUPS, "memory.max", ""), (_GROUPS / "memory", "memory.limit_in_bytes", "memory")]
    try:
        rows = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        rows = []
    for root, name, controller in places:
        own = next((row[-1] for row in rows if controller in row[1].split(",")), "/")
        group = Path(own.lstrip("/"))
        yield from (root / each / name for each in (group, *group.parents))


def total_bytes() -> int:
    """The memory of the machine, or of the control group if that is less."""
    capacity = psutil.virtual_memory().total
    for path in _limit_files():
        with contextlib.suppress(OSError, ValueError):
            capacity = min(capacity, int(path.read_text()))
    return capacity


def require(
    numbers: int,
    what: str,
    advice: str,
    device: torch.device | None = None,
    shards: Shards | None = None,
) -> None:
    """Raise a ValueError if `numbers` float64 values exceed the device's memory.

    With `shards`, every rank needs as many, and those on one machine share its memory. All of them
    must call this, and all get the same answer.
    """
    if numbers < _ALWAYS_FITS:
        return
    if device is not None and device.type == "cuda":
        capacity = torch.cuda.get_device_properties(device).total_memory
        sharers = 1
    else:
        capacity = total_bytes()
        sharers = shards.neighbours() if shards else 1
    if shards is not None:
        each = shards.from_all((capacity, sharers))
        capacity, sharers = min(each, key=lambda pair: pair[0] / pair[1])
    if 8 * numbers * sharers > capacity:
        needed = f"about {8 * numbers * sharers / 1e9:,.1f}" if numbers < 1e24 else "over 1e15"
        among = f" on the {sharers} ranks of a machine" if sharers > 1 else ""
        raise ValueError(
            f"{what} would need {needed} GB of memory{among}, and this machine has "
            f"{capacity / 1e9:.1f} GB. {advice}"
        )
