"""Values to judge the study's costs by."""

import functools
import math

import torch_mcot as mcot

PRINTED_OVER_K = {
    40: 12.1981977,
    80: 12.0864398,
    160: 12.0862042,
    320: 12.0855486,
    1000: 12.0821615,
    10_000: 12.0785745,
}
"""The lowest costs that the paper gives for `gaussian-3d` with M = 10 and N = 27, by K."""

PRINTED_OVER_N = {
    ("gaussian-3d", 10): {9: 10.65, 52: 12.50},
    ("gaussian-3d", 100): {9: 1395, 52: 1599},
    ("two-gaussians-3d", 10): {9: 8.007, 52: 9.107},
    ("two-gaussians-3d", 100): {9: 1074, 52: 1201},
}
"""The costs in its table on mean and covariance, by law and M, then by N."""


def printed(law: str, num_marginals: int, num_constraints: int, num_particles: int) -> float | None:
    """The cost in the paper's tables, if they have this case."""
    if (law, num_marginals, num_constraints) == ("gaussian-3d", 10, 27):
        return PRINTED_OVER_K.get(num_particles)
    return PRINTED_OVER_N.get((law, num_marginals), {}).get(num_constraints)


def lower_bound(problem: mcot.Problem) -> float:
    """Of the Coulomb cost of any plan with the marginal's variances.

    The mean squared distance of a pair is at most `2 M / (M - 1)` times the total variance, and
    `1 / (eps + sqrt(s))` is convex and decreasing in `s`.
    """
    size = problem.num_marginals
    spread = 2 * size / (size - 1) * float(problem.scale.square().sum())
    return math.comb(size, 2) / (float(problem.cost.eps) + math.sqrt(spread))


@functools.cache
def exact(problem: mcot.Problem) -> float:
    """The transport cost of a problem in 1D."""
    return mcot.exact.cost(problem.marginal, problem.num_marginals, problem.cost)
