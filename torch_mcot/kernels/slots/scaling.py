"""Sinkhorn's scaling of the masses of a list of tuples."""

import numpy as np

from torch_mcot.kernels.compiling import kernel


@kernel
def scale(
    slots: np.ndarray,
    starts: np.ndarray,
    targets: np.ndarray,
    masses: np.ndarray,
    factors: np.ndarray,
    reach: np.ndarray,
    sums: np.ndarray,
    sweeps: int,
) -> None:
    """Scale `masses (S,)` so that each slot in turn has the marginal `targets (n,)`.

    `slots (M, S)` holds the tuples' rows. The rows' `factors (n,)` are kept up to date, and stay
    between `1 / reach` and `reach (n,)`. `sums (n,)` is scratch.
    """
    size = len(slots)
    for row in range(len(sums)):
        sums[row] = 0.0
    for k in range(len(masses)):
        sums[slots[0, k]] += masses[k]
    for step in range(sweeps * size):
        m, following = step % size, (step + 1) % size
        for row in range(starts[m], starts[m + 1]):
            ratio = min(targets[row] / (sums[row] + 1e-300), 1e30)
            # Going too far converges sooner, but is safe only near the end.
            if 0.5 < ratio < 2 and step < (sweeps - 1) * size:
                ratio *= np.sqrt(ratio * np.sqrt(ratio))
            factor = min(max(factors[row] * ratio, 1 / reach[row]), reach[row])
            sums[row], factors[row] = factor / factors[row], factor
        for row in range(starts[following], starts[following + 1]):
            sums[row] = 0.0
        here, there = slots[m], slots[following]
        for k in range(len(masses)):
            mass = masses[k] * sums[here[k]]
            masses[k] = mass
            sums[there[k]] += mass
