"""First plans from quadrature rules, whose light nodes reach tails that no sample does."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_mcot.bases.base import Basis
from torch_mcot.bases.polynomial import is_polynomial
from torch_mcot.constraints.layout import Measure
from torch_mcot.marginals import Marginal
from torch_mcot.marginals.base import indices_at
from torch_mcot.problems.tchakaloff import caratheodory

_SAME = 1e-10  # Cuts that are closer than this, in ratio, differ only by rounding.
_NEGLIGIBLE = 1e-40  # A lighter node adds nothing to any moment that float64 can match.


def sparse_rule(law: Marginal, basis: Basis) -> tuple[Tensor, Tensor]:
    """Few nodes, by rising weight, with the means and the summed squares of the test functions."""
    nodes, weights = law.rule(2 * basis.degree if is_polynomial(basis) else 60)
    nodes, weights = nodes[weights > _NEGLIGIBLE], weights[weights > _NEGLIGIBLE]
    values = basis.values(nodes)
    squares = values.square() @ (weights @ values.square()).reciprocal().nan_to_num(0, 0, 0)
    table = torch.cat([torch.ones_like(values[:, :1]), values, squares[:, None]], dim=1)
    weights, order = torch.from_numpy(caratheodory(table.numpy(), weights.numpy())).sort()
    return nodes[order[weights > 0]], weights[weights > 0]


def coupled(
    rules: Sequence[tuple[Tensor, Tensor]], count: int, generator: torch.Generator
) -> Measure:
    """`count` weighted configurations whose slots nearly follow the `rules`.

    The unit interval is cut evenly, and where any rule passes from one node to the next. Each piece
    is a particle, which takes from every rule the node that lies over it. That is exact, unless
    there are too many cuts.
    """
    cuts = torch.cat([weights.cumsum(0)[:-1] for _, weights in rules]).unique()
    # Where cuts must go, those that change the weight of a node least go first.
    while len(cuts):
        gaps = cuts.log().diff(prepend=cuts.new_full((1,), -torch.inf))
        if len(cuts) <= count // 2 and gaps.min() > _SAME:
            break
        cuts = cuts[torch.arange(len(cuts)) != gaps.argmin()]
    even = torch.linspace(0, 1, count - len(cuts) + 1, dtype=torch.float64)
    # An even cut that met another would leave a particle without weight.
    even[1:-1] += _SAME**0.5 / count
    edges = torch.cat([even, cuts]).sort().values
    middles = (edges[1:] + edges[:-1]) / 2
    widths = edges.diff()
    slots = []
    whole = ((widths * (len(even) - 1) - 1).abs() < _SAME).nonzero()[:, 0]
    for nodes, weights in rules:
        levels = middles.clone()
        levels[whole] = middles[whole[torch.randperm(len(whole), generator=generator)]]
        slots.append(nodes[indices_at(weights, levels)])
    return Measure(torch.stack(slots, dim=1), widths, symmetric=False)


def fewest_equal_weights(law: Marginal, basis: Basis) -> float:
    """A lower bound on the equally weighted points that can have the moments of `basis`.

    By Chebyshev, Markov and Stieltjes, no such law has more mass beyond an outer node of a Gauss
    rule than that node's weight, and it must reach that far.
    """
    if not is_polynomial(basis):
        return 1.0
    least = 1.0
    for axis in range(law.dim):
        alone = basis.exponents.sum(1) == basis.exponents[:, axis]
        size = (int(alone.sum()) + 1) // 2
        nodes, weights = law.quadrature(2 * size, [axis])
        offsets = (nodes - weights @ nodes) / basis.scale[axis].cpu()
        # Lanczos's method gives the matrix whose eigenvectors hold the Gauss weights.
        vectors = weights.sqrt()[:, None]
        for _ in range(size - 1):
            vectors = torch.linalg.qr(torch.cat([vectors, offsets * vectors[:, -1:]], dim=1)).Q
        gauss = torch.linalg.eigh(vectors.T @ (offsets * vectors)).eigenvectors[0].square()
        least = max(least, 1 / float(gauss[[0, -1]].min().clamp_min(_NEGLIGIBLE)))
    return least
