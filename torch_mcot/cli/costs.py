"""The costs that `--cost` names."""

import itertools

from torch_mcot import costs
from torch_mcot._support import checks
from torch_mcot._support.choices import COSTS


def named(name: str, num_marginals: int, eps: float) -> costs.Cost:
    """The cost `name` on `num_marginals` slots. Only `coulomb` reads `eps`."""
    if checks.one_of("--cost", name, COSTS) == "coulomb":
        return costs.Coulomb(eps)
    if name == "barycenter":
        return costs.Barycenter()
    if num_marginals < 2:
        raise ValueError(f"A {name} needs at least two marginals.")
    slots = [*range(num_marginals), *([0] if name == "cycle" else [])]
    return costs.Graph(itertools.pairwise(slots))


def barycenter(shares: str, num_marginals: int) -> costs.Barycenter:
    """The cost with the weights that `--shares` lists."""
    try:
        cost = costs.Barycenter([float(share) for share in shares.split(",")])
        cost.shares(num_marginals)
    except ValueError as error:
        raise ValueError(f"--shares {shares}: {error}") from None
    return cost
