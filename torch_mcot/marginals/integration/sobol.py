"""Scrambled Sobol points, from which laws make draws that cover them evenly."""

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine


def sobol_levels(count: int, dim: int, generator: torch.Generator) -> Tensor:
    """`count` points of the open unit cube `(count, dim)`. Each is uniform, but not independent."""
    if dim > SobolEngine.MAXDIM:
        levels = torch.rand(count, dim, generator=generator, dtype=torch.float64)
    else:
        seed = int(torch.randint(2**31, (), generator=generator))
        # PyTorch rounds the first point to the default dtype, which may make it 1.
        levels = SobolEngine(dim, scramble=True, seed=seed).draw(count, dtype=torch.float64)
    return levels.clamp(2.0**-32, 1 - 2.0**-32)
