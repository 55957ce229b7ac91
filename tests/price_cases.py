"""Markets, paths and independent truth for the tests of `price_range`."""

import itertools

import numpy as np
import torch
from scipy import stats
from scipy.optimize import linprog

from torch_mcot.finance import Quotes

STRIKES = np.array([80.0, 90.0, 100.0, 110.0, 125.0])


def lognormal(years, forward=1.0):
    deviation = 0.2 * years**0.5
    return stats.lognorm(deviation, scale=forward * np.exp(-(deviation**2) / 2))


def black(strikes, years, forward=100.0, discount=1.0):
    """Calls and puts at a volatility of 0.2."""
    deviation = 0.2 * years**0.5
    score = np.log(forward / strikes) / deviation + deviation / 2
    calls = forward * stats.norm.cdf(score) - strikes * stats.norm.cdf(score - deviation)
    return discount * calls, discount * (calls - forward + strikes)


def chain(num_dates, rate=0.0, dividend=0.0, spread=0.05):
    """Quotes for dates that are spread evenly over a year."""
    dates = []
    for years in np.arange(1, num_dates + 1) / num_dates:
        forward, discount = 100 * np.exp((rate - dividend) * years), np.exp(-rate * years)
        sides = [
            ((prices - spread).clip(0), prices + spread)
            for prices in black(STRIKES, years, forward, discount)
        ]
        dates.append(Quotes(STRIKES, *sides, forward=forward, discount=discount))
    return dates


def wild_paths(hedge, count=20_000):
    """Paths that creep, stay, jump far, hit strikes and reach zero, within the hedge's limits."""
    random = np.random.default_rng(1)
    forwards = np.array([options.forward for options in hedge.options])
    shape = count, len(forwards)
    sizes = random.choice([0, 1e-3, 0.02, 0.1, 0.3, 3], shape, p=[0.1, 0.1, 0.3, 0.3, 0.15, 0.05])
    paths = forwards * np.exp((sizes * random.standard_normal(shape)).cumsum(1))
    special = np.r_[0, 85, 115, hedge.options[0].strikes]
    paths = np.where(random.random(shape) < 0.05, random.choice(special, shape), paths)
    return torch.from_numpy(paths.clip(*np.outer(hedge.price_limits, forwards)))


def assert_hedges_hold(prices, payoff):
    for sign, end in (-1, prices.lowest), (1, prices.highest):
        if end.hedge is not None:
            paths = wild_paths(end.hedge)
            shortfall = sign * (payoff(paths) - end.hedge.value(paths))
            assert shortfall.max() <= 1e-8 * end.hedge.options[-1].forward


def all_paths(martingale):
    """Every path of a small chain, with its probability."""
    nodes, weights, paths = np.zeros(1, int), np.ones(1), np.zeros((1, 0))
    for prices, moves in zip(martingale.prices, martingale.transitions, strict=True):
        branches = moves[nodes].tocoo()
        nodes, weights = branches.col, weights[branches.row] * branches.data
        paths = np.c_[paths[branches.row], prices[nodes]]
    return paths, weights


def range_over_paths(atoms, masses, payoff):
    """The least and the greatest mean payoff of martingales with the given discrete laws."""
    indices = np.array(list(itertools.product(*(range(len(each)) for each in atoms))))
    paths = np.stack([each[column] for each, column in zip(atoms, indices.T, strict=True)], 1)
    ratios = paths / [each @ weights for each, weights in zip(atoms, masses, strict=True)]
    rows = [indices[:, date] == i for date, each in enumerate(atoms) for i in range(len(each))]
    for date in range(1, len(atoms)):
        for history in np.unique(indices[:, :date], axis=0):
            steps = ratios[:, date] - ratios[:, date - 1]
            rows.append((indices[:, :date] == history).all(1) * steps)
    targets = np.concatenate(masses)
    targets = np.pad(targets, (0, len(rows) - len(targets)))
    values = payoff(torch.from_numpy(paths)).numpy()
    return [sign * linprog(sign * values, A_eq=rows, b_eq=targets).fun for sign in (1, -1)]
