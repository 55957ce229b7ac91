"""Random streams that depend on a few integers alone, so that no generator state needs saving."""

import numpy as np
import torch

from torch_mcot._support import checks
from torch_mcot._support.shards import WHOLE, Shards


def as_seed(seed: int | None, shards: Shards = WHOLE) -> int:
    """A user's `seed` argument, where None draws one from PyTorch's global generator."""
    if seed is None:
        return shards.on_first(lambda: int(torch.randint(2**31, (), device="cpu")))
    return checks.whole_number("seed", seed, 0)


def generator_for(*keys: int, device: torch.device | None = None) -> torch.Generator:
    """A generator on `device`, the CPU by default, for the stream named by `keys`."""
    state = np.random.SeedSequence([len(keys), *keys]).generate_state(1, np.uint64)
    return torch.Generator(device or "cpu").manual_seed(int(state[0]))
