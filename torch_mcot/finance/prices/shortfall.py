"""A last search for paths on which a hedge falls short of a user's payoff."""

import numpy as np

from torch_mcot.finance.prices.hedge import Hedge
from torch_mcot.finance.prices.problem import PricingProblem

_DRAWS = 20_000  # Of each kind. More find narrower features of a payoff, and take longer.
_KEPT = 64  # The worst paths, around which the search goes on.
_TRIALS = 32  # Around each of them, in each round.
_ROUNDS = 40  # Their steps shrink from a tenth of the price to a billionth.


def varied_paths(typical: np.ndarray) -> np.ndarray:
    """The `typical` paths `(K, T)` over their forwards, the same with noise, and wild ones."""
    generator = np.random.default_rng(0)
    shape = _DRAWS, typical.shape[1]
    drawn = typical[generator.integers(len(typical), size=_DRAWS)]
    sizes = 10 ** generator.uniform(-4, 0, (_DRAWS, 1))
    noisy = drawn * np.exp(sizes * generator.standard_normal(shape))
    jumps = 10 ** generator.uniform(-2, 0.5, shape) * generator.standard_normal(shape)
    return np.r_[typical, noisy, np.exp(jumps.cumsum(1).clip(-30, 30))]


def largest_shortfall(
    problem: PricingProblem, hedge: Hedge, sign: int, typical: np.ndarray
) -> tuple[float, np.ndarray]:
    """The most by which `hedge` is found to fall short, in typical payoffs, and the path for it.

    `sign` is 1 for the highest price and -1 for the lowest. The search starts around the `typical`
    paths `(K, T)`, which are in money. The path that it returns is in forwards. What rounding
    explains is not counted.
    """
    generator = np.random.default_rng(1)
    forwards = problem.market.forwards
    limits = problem.limits
    paths = varied_paths(typical / forwards).clip(*limits)
    num_dates = paths.shape[1]

    def beyond_rounding(paths: np.ndarray) -> np.ndarray:
        lacking = problem.payoff.of_paths(paths * forwards) - hedge.value(paths * forwards).numpy()
        return sign * lacking / problem.unit - 1e-12 * paths.max(1) ** 2

    values = beyond_rounding(paths)
    worst = np.argsort(-values)[:_KEPT]
    paths, values = paths[worst], values[worst]
    rows = np.arange(len(paths))
    for step in np.geomspace(0.1, 1e-9, _ROUNDS):
        moves = step * generator.standard_normal((len(paths), _TRIALS, num_dates))
        moves *= generator.random(moves.shape) < 0.6
        trials = (paths[:, None] * np.exp(moves)).clip(*limits)
        found = beyond_rounding(trials.reshape(-1, num_dates)).reshape(-1, _TRIALS)
        best = found.argmax(1)
        is_worse = found[rows, best] > values
        paths[is_worse] = trials[rows, best][is_worse]
        values[is_worse] = found[rows, best][is_worse]
    return max(float(values.max()), 0.0), paths[values.argmax()]
