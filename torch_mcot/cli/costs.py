"""The costs that `--cost` names."""

import argparse
import itertools

from torch_mcot import costs


def chosen(
    name: str, arguments: argparse.Namespace, num_marginals: int, default_eps: float
) -> costs.Cost:
    """The cost `name` on `num_marginals` slots, with `--eps` and `--shares`."""
    for flag, owner in ("shares", "barycenter"), ("eps", "coulomb"):
        if getattr(arguments, flag) is not None and name != owner:
            raise ValueError(f"--{flag} belongs to --cost {owner}, not to {name}.")
    if name == "coulomb":
        return costs.Coulomb(default_eps if arguments.eps is None else arguments.eps)
    if name == "barycenter":
        shares = arguments.shares
        return costs.Barycenter() if shares is None else barycenter(shares, num_marginals)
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
