"""The means of radial functions under any law, with estimates of their error."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcot._support.dispatch import chunks
from torch_mcot._support.streams import generator_for
from torch_mcot.bases.radial.multiquadrics import Multiquadrics
from torch_mcot.bases.radial.splines import Splines
from torch_mcot.marginals import Density, GaussianMixture, Marginal, Samples
from torch_mcot.marginals.distributions.multivariate import Mixture, Product, ScaleMixture

Functions = Splines | Multiquadrics

_SETTLED = 1e-10  # A relative error that leaves nothing for a finer rule to gain.
_BEYOND_DRAWS = 1e-6  # A relative error that draws would not improve on.
_LARGEST_RULE = 2**20  # Points. More are nearer, and cost time.
_MOST_NODES = 1000  # Along one axis. Finding more would take longer than using them.
_LEAST_NODES = 6  # Along one axis. Where a rule has no room for so many, draws do better.
_GROWTH = 1.3  # Of the nodes along an axis, from one rule to the next.
# Times the difference between rules. It covers an error that falls only like 1 / nodes, and most
# of the chance that three rules err alike.
_RULE_MARGIN = 4.0
_NODES_OF_SCALE = (200, 150, 120)  # For the random variance of a Student's t and its like.
_REPLICATES = 16  # Independent sets of draws. Fewer would be more even, and show less of the noise.
_DRAWS = 2**15  # In each set. More have less noise, and cost time.
# The standard errors that the replicates allow for at least. Their largest deviation, which is what
# counts, usually makes it twice as many.
_STANDARD_ERRORS = 3.0
_DRAWS_FOR_NORMS = 2**14  # Norms are only units, and need no more than two digits.


class Estimate(NamedTuple):
    """`means (N,)`, of which no combination is further off than the same of a row of `errors`."""

    means: Tensor
    errors: Tensor

    @property
    def relative_error(self) -> float:
        """The largest error, over the largest mean."""
        return float(self.errors.abs().max() / self.means.abs().max().clamp_min(1e-300))


class Statistics(NamedTuple):
    """The means of N functions, and their approximate root mean squares `norms (N,)`."""

    estimate: Estimate
    norms: Tensor


def statistics(functions: Functions, law: Marginal) -> Statistics:
    """Those of `functions`, which are on the CPU, under `law`."""
    estimate = _estimate(functions, law)
    if isinstance(law, Samples) and len(law.points) <= _DRAWS_FOR_NORMS:
        points, weights = law.points, law.weights
    else:
        points = law.spread_sample(_DRAWS_FOR_NORMS, generator_for(0))
        weights = points.new_full((len(points),), 1 / len(points))
    pieces = chunks(len(points), functions.num_functions)
    squares = sum(weights[rows] @ functions.values(points[rows]).square() for rows in pieces)
    # Draws may miss a function that lies far out in a tail.
    return Statistics(estimate, estimate.means.square().maximum(torch.as_tensor(squares)).sqrt())


def _estimate(functions: Functions, law: Marginal) -> Estimate:
    if isinstance(law, Samples):
        return _exact(functions.moments(law.points, law.weights))
    if isinstance(law, GaussianMixture):
        return _exact(functions.gaussian_means(law.means, law.covariances, law.weights))
    if isinstance(law, ScaleMixture):
        mixtures = (law.as_gaussians(size) for size in _NODES_OF_SCALE)
        return _compared(*(functions.gaussian_means(*each) for each in mixtures))
    if isinstance(law, Mixture):
        parts = [(share, _estimate(functions, each)) for share, each in law.parts()]
        # The errors of the parts may add up.
        errors = torch.cat([len(parts) * share * each.errors for share, each in parts])
        return Estimate(torch.stack([share * each.means for share, each in parts]).sum(0), errors)
    if isinstance(law, Density) and law.dim > 1:
        return _from_cells(functions, law)
    found = []
    for estimate in _from_rules(functions, law):
        if estimate.relative_error <= _SETTLED:
            return estimate
        found.append(estimate)
    if not any(each.relative_error <= _BEYOND_DRAWS for each in found):
        found.append(_from_draws(functions, law))
    return _best(found)


def _best(estimates: list[Estimate]) -> Estimate:
    return min(estimates, key=lambda each: each.relative_error)


def _exact(means: Tensor) -> Estimate:
    return Estimate(means, torch.zeros_like(means[None]))


def _compared(means: Tensor, *others: Tensor) -> Estimate:
    """`means`, with the errors that the `others` from coarser rules suggest."""
    return Estimate(means, _RULE_MARGIN * (torch.stack(others) - means))


def _from_rules(functions: Functions, law: Marginal) -> Iterator[Estimate]:
    """Estimates from ever finer rules of the law, each compared with the two before it."""
    most = min(_MOST_NODES, _LARGEST_RULE ** (1 / law.dim))
    has_fixed_rule = not law.has_exact_rules or (isinstance(law, Product) and law.is_discrete)
    if most < _LEAST_NODES or has_fixed_rule:
        return
    # Coarser rules could agree by missing the same function.
    least = max(_LEAST_NODES, 2 * functions.num_functions ** (1 / law.dim))
    count = max(3, 1 + int(math.log(most / least, _GROWTH)))
    sums: list[Tensor] = []
    size = 0
    for steps in reversed(range(count)):
        points, weights = law.rule_for_functions(2 * int(most / _GROWTH**steps) - 1)
        if len(points) <= size:  # The same rule again would show no error.
            return
        size = len(points)
        sums.append(functions.moments(points, weights))
        if len(sums) > 2:
            yield _compared(sums[-1], *sums[-3:-1])
        if size * _GROWTH**law.dim > 2 * _LARGEST_RULE:
            return


def _from_cells(functions: Functions, law: Density) -> Estimate:
    """Gauss rules on the law's cells suit narrow functions, and its own rule suits its edges."""
    fine, coarse = (functions.moments(*rule) for rule in law.gauss_rules(2 * _LARGEST_RULE))
    own = law.integrate(functions.moments)
    return _best([_compared(fine, coarse), _compared(own, fine, coarse)])


def _from_draws(functions: Functions, law: Marginal) -> Estimate:
    """The mean over independent sets of draws."""
    weights = torch.full((_DRAWS,), 1 / _DRAWS, dtype=torch.float64)
    sets = (law.spread_sample(_DRAWS, generator_for(1, index)) for index in range(_REPLICATES))
    sums = torch.stack([functions.moments(points, weights) for points in sets])
    means = sums.mean(0)
    return Estimate(means, (sums - means) * _STANDARD_ERRORS / math.sqrt(_REPLICATES))
