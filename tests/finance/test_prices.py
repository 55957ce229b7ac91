"""Price ranges against closed forms and whole linear programmes, and hedges off the grid."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from price_cases import (
    STRIKES,
    all_paths,
    assert_hedges_hold,
    black,
    chain,
    lognormal,
    range_over_paths,
    wild_paths,
)
from scipy import stats
from scipy.optimize import linprog

from torch_mcot import ConvergenceWarning
from torch_mcot._support.errors import without_convergence_warnings
from torch_mcot.finance import (
    Asian,
    Barrier,
    Lookback,
    Quotes,
    RunningState,
    SumOverSteps,
    price_range,
)
from torch_mcot.finance.prices import martingale
from torch_mcot.marginals import Samples
from torch_mcot.running import work

COARSE = 1e3  # A tolerance that the first grid meets, where its margins matter most.


@pytest.fixture(autouse=True)
def _little_work(monkeypatch):
    monkeypatch.setattr(work, "PRICE_POLISH", 0)
    monkeypatch.setattr(work, "PRICE_END", 3 * work.SECOND)


def straddle(paths):
    return (paths[:, 1] - paths[:, 0]).abs()


PROVED = {
    "asian": Asian(100),
    "weighted asian put": Asian(104, put=True, weights=[0.5, 0, 0.6]),
    "lookback": Lookback(),
    "lookback call": Lookback(105, start=100),
    "lowest": Lookback(extreme="lowest"),
    "lowest from today": Lookback(extreme="lowest", start=100),
    "lookback put": Lookback(95, extreme="lowest"),
    "up and out": Barrier(95, 115),
    "up and in": Barrier(95, 115, "up-and-in"),
    "down and in": Barrier(95, 85, "down-and-in"),
    "down and out put": Barrier(105, 85, "down-and-out", put=True),
    "one touch": Barrier(None, 110, "up-and-in"),
}
SEARCHED = {
    "kink": lambda paths: (paths[:, 2] - 1.03 * paths[:, 0]).abs(),
    "jump": lambda paths: (paths[:, 2] > paths[:, 1]) * paths[:, 0].clamp(90, 110),
    "moves": SumOverSteps(lambda earlier, later: (later - earlier).abs(), start=100),
    "cliquet": SumOverSteps(lambda earlier, later: 100 * (later / earlier - 1).clamp(0, 0.05)),
    "count": RunningState(0, lambda n, price, date: n + (price > 103), lambda n, price: n * price),
    "maximum": RunningState(0, lambda top, price, date: top.maximum(price), lambda top, _: top),
}


def test_the_built_in_payoffs_pay_what_they_say():
    paths = torch.tensor([[90.0, 115.0, 107.0], [100.0, 85.0, 97.0]])
    expected = [(4, 0), (0, 0), (8, 3), (10, 0), (17, 12), (17, 12), (5, 10), (0, 2), (12, 0)]
    expected += [(0, 2), (0, 0), (1, 0)]
    for payoff, values in zip(PROVED.values(), expected, strict=True):
        assert payoff(paths).tolist() == pytest.approx(values)


@pytest.mark.parametrize("rate", [0.0, 0.05, -0.05])
@pytest.mark.parametrize("name", PROVED)
def test_built_in_hedges_hold_on_every_path(name, rate):
    payoff = PROVED[name]
    prices = price_range(chain(3, rate), payoff, tolerance=COARSE)
    assert_hedges_hold(prices, payoff)
    beyond = 10 ** (12 * torch.rand(5000, 3, generator=torch.Generator().manual_seed(0)).double())
    for sign, end in (-1, prices.lowest), (1, prices.highest):
        assert end.lower_is_proved and end.upper_is_proved
        shortfall = sign * (payoff(beyond) - end.hedge.value(beyond))
        assert (shortfall <= 1e-6 + 1e-13 * beyond.amax(1)).all()


@pytest.mark.parametrize("name", SEARCHED)
def test_hedges_of_functions_hold_and_are_not_called_proved(name):
    prices = price_range(chain(3, 0.03 * (name != "moves")), SEARCHED[name], tolerance=COARSE)
    assert_hedges_hold(prices, SEARCHED[name])
    assert not prices.lowest.lower_is_proved and not prices.highest.upper_is_proved


def test_each_side_is_what_its_hedge_costs_or_its_martingale_pays():
    dates, payoff = chain(3, rate=0.06, dividend=0.02), Asian(100)
    forwards = np.array([date.forward for date in dates])
    prices = price_range(dates, payoff, tolerance=0.1)
    for sign, end in (-1, prices.lowest), (1, prices.highest):
        inner, outer = (end.lower, end.upper)[::sign]
        paths, weights = all_paths(end.martingale)
        assert dates[-1].discount * weights @ payoff(paths).numpy() == pytest.approx(inner)
        steps = np.diff(paths / forwards, prepend=1)
        cost = end.hedge.cash
        for t, (date, options) in enumerate(zip(dates, end.hedge.options, strict=True)):
            histories = np.unique(paths[:, :t], axis=0, return_inverse=True)[1]
            assert np.abs(np.bincount(histories, weights * steps[:, t])).max() < 1e-8
            for side, quotes, held in (1, date.calls, options.calls), (-1, date.puts, options.puts):
                fair = date.discount * weights @ (side * (paths[:, t, None] - STRIKES)).clip(0)
                assert not (fair < quotes[0] - 1e-5).any() and (fair <= quotes[1] + 1e-5).all()
                paid = np.where(sign * held > 0, quotes[1], quotes[0])
                cost += held[held != 0].numpy() @ paid[held != 0]
        assert cost == pytest.approx(outer) and end.hedge.cost == outer


def test_a_hedge_is_worth_its_parts_and_does_not_look_ahead():
    dates = chain(3, rate=0.06, dividend=0.02)
    hedge = price_range(dates, Lookback(), tolerance=COARSE).highest.hedge
    paths = wild_paths(hedge, 200)
    trades = hedge.trades(paths)
    total, contract = hedge.cash / dates[-1].discount, dates[-1].forward
    for t, (date, held) in enumerate(zip(dates, hedge.options, strict=True)):
        moneyness = paths[:, t, None] - held.strikes
        paid = moneyness.relu() @ held.calls + (-moneyness).relu() @ held.puts
        before, contract = contract, paths[:, t] * dates[-1].forward / date.forward
        total += paid * date.discount / dates[-1].discount + trades[:, t] * (contract - before)
        changed = torch.cat([paths[:, :t], paths[:, t:].flip(0)], 1)
        assert torch.equal(hedge.trades(changed)[:, t], trades[:, t])
    torch.testing.assert_close(hedge.value(paths), total)


@st.composite
def discrete_martingales(draw):
    """The laws of a random walk on few prices, whose forwards may differ by date."""
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    growth = draw(st.sampled_from([1.0, 1.02]))
    grid = 100 + 10.0 * np.arange(-3, 4)
    law = np.eye(7)[3]
    atoms, masses = [], []
    for date in range(draw(st.integers(1, 3))):
        moved = law * random.uniform(0.1, 0.5, 7)
        law = law - 2 * moved + np.roll(moved, 1) + np.roll(moved, -1)
        atoms.append(grid[law > 0] * growth**date)
        masses.append(law[law > 0])
    return atoms, masses


@settings(max_examples=10, derandomize=True, deadline=None)
@given(
    discrete_martingales(),
    st.sampled_from(
        [Asian(101), Lookback(), Barrier(95, 115), SEARCHED["moves"], lambda paths: paths.amin(1)]
    ),
)
def test_brackets_hold_the_whole_programme(laws, payoff):
    with without_convergence_warnings():
        prices = price_range(list(map(Samples, *laws)), payoff, tolerance=0.1)
    for end, truth in zip(
        (prices.lowest, prices.highest), range_over_paths(*laws, payoff), strict=True
    ):
        assert end.lower - 1e-5 <= truth <= end.upper + 1e-5
    assert prices.converged


def test_one_date_gives_the_chord_and_its_neighbours():
    calls = black(STRIKES, 1, discount=0.9)[0]
    prices = price_range([Quotes(STRIKES, calls, forward=100, discount=0.9)], Asian(104))
    from_left = calls[2] + 0.4 * (calls[2] - calls[1])
    from_right = calls[3] + 0.4 * (calls[3] - calls[4])
    assert prices.lowest.lower == pytest.approx(max(from_left, from_right), rel=1e-3)
    assert prices.highest.upper == pytest.approx(0.6 * calls[2] + 0.4 * calls[3], rel=1e-3)


def test_the_straddle_between_uniform_laws_has_its_closed_forms():
    prices = price_range([stats.uniform(1, 2), stats.uniform(0, 4)], straddle, tolerance=0.03)
    assert prices.lowest.lower == pytest.approx(0.5931, rel=5e-3)  # Hobson and Klimmek
    assert prices.highest.lower == pytest.approx(1, rel=5e-3)  # Hobson and Neuberger
    assert prices.lowest.lower <= 0.5932 and prices.highest.upper >= 1
    assert not prices.highest.lower_is_proved


def test_a_squared_move_is_fixed_by_laws_and_unbounded_under_quotes():
    def squared(paths):
        return straddle(paths) ** 2

    prices = price_range([lognormal(1), lognormal(2)], squared, tolerance=0.5)
    assert prices.lowest.lower <= math.exp(0.08) - math.exp(0.04) <= prices.highest.upper < 0.05
    prices = price_range(chain(2), squared, tolerance=COARSE)
    assert prices.highest.lower == prices.highest.upper == math.inf and prices.highest.hedge is None
    assert -math.inf < prices.lowest.lower < prices.lowest.upper < 250 and prices.converged
    assert_hedges_hold(prices, squared)


def test_a_logarithm_is_unbounded_below_and_a_trade_is_not():
    prices = price_range(chain(1), lambda paths: paths[:, 0].log(), tolerance=COARSE)
    assert prices.lowest.upper == -math.inf and prices.highest.upper < math.log(101)
    gain = SumOverSteps(lambda earlier, later: earlier * (later - earlier))
    prices = price_range(chain(2), gain, tolerance=COARSE)
    assert -math.inf < prices.lowest.lower <= 1e-6 and -1e-6 <= prices.highest.upper < math.inf


@pytest.mark.parametrize(
    "payoff", [lambda x: x[:, 0] ** 1.05, lambda x: torch.xlogy(x[:, 0], 1e4 * x[:, 0])]
)
def test_a_payoff_that_barely_outgrows_the_price_is_unbounded(payoff):
    prices = price_range(chain(1), payoff, tolerance=COARSE)
    assert prices.highest.lower == math.inf and prices.lowest.upper < math.inf


def test_a_corridor_between_the_nodes_of_the_first_grid_is_found():
    def corridor(paths):
        return ((paths[:, 0] > 103) & (paths[:, 0] < 103.5)).double()

    calls = black(STRIKES, 1)[0]
    prices = price_range([Quotes(STRIKES, calls, forward=100)], corridor)
    grid = np.r_[np.arange(0, 200, 0.5), 103 + 1e-6, 103.5 - 1e-6, 1e4]
    rows = np.r_[[np.ones(len(grid)), grid], (grid - STRIKES[:, None]).clip(0)]
    paid = corridor(torch.from_numpy(grid[:, None])).numpy()
    highest = -linprog(-paid, A_eq=rows, b_eq=np.r_[1, 100, calls]).fun
    assert prices.converged and prices.highest.upper == pytest.approx(highest, rel=0.01)
    assert_hedges_hold(prices, corridor)


@pytest.mark.parametrize(
    ("num_dates", "payoff", "truth"),
    [(2, straddle, 0), (1, lambda paths: paths[:, 0] > 1.03, lognormal(1).sf(1.03))],
)
def test_options_that_do_not_pin_a_price_leave_it_unconverged(num_dates, payoff, truth):
    with pytest.warns(ConvergenceWarning, match="laws were replaced by options"):
        prices = price_range([lognormal(1)] * num_dates, payoff, tolerance=0.04)
    highest = prices.highest
    assert prices.status == "stalled" and not highest.converged
    assert 0.5 < highest.law_error / (highest.lower - truth) < 2


def test_only_laws_that_options_stand_for_have_a_law_error():
    prices = price_range([lognormal(1)], lambda paths: (paths[:, 0] - 1.03).relu())
    assert prices.converged and 0 < prices.highest.law_error < 1e-4
    for date in chain(1)[0], Samples([90.0, 100.0, 120.0]):
        assert price_range([date], Asian(104)).highest.law_error == 0


def test_a_kink_between_dates_with_unlike_forwards_is_resolved():
    def forward_start(paths):
        return (paths[:, 1] - 1.02 * paths[:, 0]).relu()

    prices = price_range(chain(2, rate=0.07), forward_start, tolerance=0.02)
    assert prices.converged
    assert_hedges_hold(prices, forward_start)


@pytest.mark.parametrize(
    ("function", "built_in"),
    [
        (lambda paths: (paths.mean(1) - 100).relu(), Asian(100)),
        (lambda paths: paths.amax(1) - paths[:, -1], Lookback()),
        (lambda paths: (95 - paths.amin(1)).relu(), Lookback(95, extreme="lowest")),
    ],
)
def test_a_function_of_a_mean_or_an_extreme_gets_one_state(function, built_in, caplog):
    with caplog.at_level("INFO", "torch_mcot"):
        first, second = (price_range(chain(3), p, tolerance=COARSE) for p in (function, built_in))
    assert "is taken to be a function of" in caplog.text
    assert_hedges_hold(first, function)
    for a, b in (first.lowest, second.lowest), (first.highest, second.highest):
        assert max(a.lower, b.lower) <= min(a.upper, b.upper) + 1e-6


def test_a_running_state_agrees_with_the_built_in_payoff():
    own = RunningState(0, lambda mean, price, date: mean + price / 3, lambda a, _: (a - 100).relu())
    first, second = (price_range(chain(3), each, tolerance=0.05) for each in (own, Asian(100)))
    for a, b in (first.lowest, second.lowest), (first.highest, second.highest):
        assert max(a.lower, b.lower) <= min(a.upper, b.upper) + 1e-6


def test_merging_states_errs_on_the_safe_side(monkeypatch):
    payoff = Asian(100)
    model = price_range(chain(4), payoff, tolerance=COARSE).lowest.martingale
    exact = martingale.mean_payoff(model, payoff, 1)[0]
    monkeypatch.setattr(martingale, "_MOST_STATES", 8)
    below, above = (martingale.mean_payoff(model, payoff, sign)[0] for sign in (1, -1))
    assert 0.9 * exact < below <= exact + 1e-9 and exact < above < 1.1 * exact
