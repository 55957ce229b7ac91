"""Dividing a system into fragments: groups of atoms with next to no density between them."""

import torch
from scipy.cluster import hierarchy
from torch import Tensor

# Atoms are apart if spheres about them that hold this share of the electrons do not touch. A
# smaller share finds fragments at shorter range, where they are described less well by dipoles.
_HELD = 0.98


def separated_partitions(positions: Tensor, weights: Tensor, nuclei: Tensor) -> list[Tensor]:
    """The divisions of `nuclei (A, 3)` into 2, 3, ... fragments, as labels `(A,)` from 0.

    Each cuts the widest gap that is left. There are none for a bonded molecule.

    Args:
        positions: A plan's electrons `(K, M, 3)`, with `weights (K,)`.
    """
    if len(nuclei) == 1:
        return []
    distances, order = torch.cdist(positions.flatten(0, 1), nuclei).amin(1).sort()
    held = weights.repeat_interleave(positions.shape[1])[order].cumsum(0)
    radius = float(distances[torch.searchsorted(held, _HELD * held[-1])])
    tree = hierarchy.linkage(torch.pdist(nuclei).numpy(), "single")
    num_gaps = int((tree[:, 2] > 2 * radius).sum())
    cuts = (hierarchy.cut_tree(tree, count)[:, 0] for count in range(2, num_gaps + 2))
    return [torch.from_numpy(labels).long() for labels in cuts]


def fragment_of_electrons(positions: Tensor, nuclei: Tensor, labels: Tensor) -> Tensor:
    """The label `(K, M)` of the nucleus nearest to each of the `positions (K, M, 3)`."""
    return labels[torch.cdist(positions, nuclei[None]).argmin(2)]
