"""Fair draws of a law that cover it more evenly than independent ones.

Draws are *fair* if one of them, picked at random, follows the law exactly. However fair draws are
sorted into configurations, the expected plan is a coupling of the laws. So its expected cost is at
least the least one.
"""

import torch
from scipy.spatial import KDTree
from torch import Tensor

from torch_mcot.marginals import Marginal

# Independent draws for each that is kept. More cover the law more evenly, and take longer to sort.
_OVERSAMPLING = 16
_MOST_SAMPLED = 2**22  # Coordinates in all. Beyond this, fewer are drawn for each that is kept.
_LEAST_MASS = 2.0**-53  # Quantiles at levels nearer to 0 or 1 may be infinite.


def has_quantiles(law: Marginal) -> bool:
    """Whether `law` is on the line, and has a quantile function."""
    try:
        return law.dim == 1 and law.quantile(torch.tensor([0.5], dtype=torch.float64)).numel() == 1
    except NotImplementedError:
        return False


def tail_masses(count: int, generator: torch.Generator) -> Tensor:
    """One random level in each of the lower half of an even `count` of equal slices of (0, 1)."""
    within = torch.rand(count // 2, generator=generator, dtype=torch.float64)
    return ((torch.arange(count // 2) + within) / count).clamp_min(_LEAST_MASS)


def mirrored_quantiles(law: Marginal, masses: Tensor) -> Tensor:
    """The rising points `(2 n, 1)` that have the rising `masses (n,)` below them, or above.

    If all slots use the same masses, their draws can be paired off at equal levels and at opposite
    ones. Many optimal plans do just that, and the slicing then costs nothing.
    """
    return torch.cat([law.quantile(masses), law.upper_quantile(masses).flip(0)])[:, None]


def stratified(law: Marginal, count: int, generator: torch.Generator) -> Tensor:
    """Fair draws `(count, d)`: one from each of `count` equal groups of neighbours in a sample."""
    group = max(1, min(_OVERSAMPLING, _MOST_SAMPLED // (count * law.dim)))
    sample = law.sample(count * group, generator)
    scale = sample.std(0).clamp_min(torch.finfo(sample.dtype).tiny)
    tree = KDTree(((sample - sample.mean(0)) / scale).numpy(), leafsize=max(1, group // 2))
    picks = group * torch.arange(count) + torch.randint(group, (count,), generator=generator)
    return sample[torch.from_numpy(tree.indices)[picks]]
