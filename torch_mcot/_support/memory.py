"""Refusing, before any allocation, a request that cannot fit in memory."""

import contextlib
from pathlib import Path

import psutil
import torch

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _capacity(device: torch.device | None) -> int:
    if device is not None and device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    capacity = psutil.virtual_memory().total
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            capacity = min(capacity, int(Path(path).read_text()))
    return capacity


def require(numbers: int, what: str, advice: str, device: torch.device | None = None) -> None:
    """Raise a ValueError if `numbers` float64 values exceed the device's memory."""
    if numbers < 2**24:
        return
    capacity = _capacity(device)
    if 8 * numbers > capacity:
        needed = f"about {8 * numbers / 1e9:,.1f}" if numbers < 1e24 else "over 1e15"
        raise ValueError(
            f"{what} would need {needed} GB of memory, and this machine has "
            f"{capacity / 1e9:.1f} GB. {advice}"
        )
