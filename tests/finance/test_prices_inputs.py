"""Quotes as they come, arbitrage, stopped runs and plots of `price_range`."""

import pickle
import signal

import numpy as np
import pandas as pd
import pytest
import torch
from price_cases import STRIKES, assert_hedges_hold, black, chain, lognormal
from scipy import stats

import torch_mcot as mcot
from torch_mcot.finance import Asian, Barrier, Lookback, Quotes, RunningState, price_range
from torch_mcot.running import work

CALLS, PUTS = black(STRIKES, 1, forward=103, discount=0.95)
OPTION = Barrier(95, 115)


def ends(prices):
    return prices.lowest.lower, prices.highest.upper


def test_parity_gives_what_is_missing():
    for known in {}, {"forward": 103}, {"discount": 0.95}:
        quotes = Quotes(STRIKES, CALLS, PUTS, **known)
        assert (quotes.forward, quotes.discount) == pytest.approx((103, 0.95))
    assert Quotes(STRIKES, CALLS, forward=103).discount == 1


@pytest.mark.parametrize("seed", range(5))
def test_parity_stays_within_lopsided_spreads(seed):
    below, above = np.random.default_rng(seed).exponential(0.1, (2, 2, 5)) ** 2
    fair = np.stack([CALLS, PUTS])
    quotes = Quotes(STRIKES, *zip(fair - below, fair + above, strict=True))
    difference = quotes.discount * (quotes.forward - STRIKES)
    assert (quotes.calls[0] - quotes.puts[1] <= difference + 1e-7).all()
    assert (difference <= quotes.calls[1] - quotes.puts[0] + 1e-7).all()


def test_untidy_tables_are_read():
    frame = pd.DataFrame(
        {
            "strike": [110, 90, 100, 90, 120],
            "bid": pd.array([2.0, 11.0, None, 11.5, 0.0], dtype="Float64"),
            "ask": [2.5, 12.0, 6.0, 12.5, np.nan],
        },
        index=[7, 3, 5, 1, 0],
    )
    expected = [[11.5, np.nan, 2, np.nan], [12, 6, 2.5, np.nan]]
    masked = np.ma.masked_invalid(frame.ask.to_numpy())
    for calls in (
        (frame.bid, frame.ask),
        frame[["bid", "ask"]],
        ([2, 11, None, 11.5, 0], masked),
        torch.tensor([[2, 11, 0, 11.5, 0], [2.5, 12, 6, 12.5, 0]]),
    ):
        quotes = Quotes(frame.strike, calls, forward=100)
        assert quotes.strikes.tolist() == [90, 100, 110, 120]
        np.testing.assert_array_equal(quotes.calls, expected)


def test_puts_say_as_much_as_calls():
    terms = {"forward": 103, "discount": 0.95}
    by_calls = price_range([Quotes(STRIKES, calls=CALLS, **terms)], OPTION)
    by_puts = price_range([Quotes(STRIKES, puts=PUTS, **terms)], OPTION)
    assert ends(by_puts) == pytest.approx(ends(by_calls), rel=1e-4)
    assert not by_puts.highest.hedge.options[0].calls.any()


def test_an_option_without_a_bid_is_not_sold():
    prices = price_range([Quotes(STRIKES, (None, CALLS), forward=103, discount=0.95)], OPTION)
    assert (prices.highest.hedge.options[0].calls >= 0).all()
    assert (prices.lowest.hedge.options[0].calls <= 0).all()
    assert_hedges_hold(prices, OPTION)


def test_a_date_without_quotes_gives_the_bounds_of_the_asset_alone():
    prices = price_range([Quotes([], [], forward=100)], Asian(90))
    assert ends(prices) == pytest.approx((10, 100), rel=1e-3)


def test_a_calendar_arbitrage_is_named_or_widened_away():
    dates = [Quotes([100, 120], calls, forward=100) for calls in ([8, 1], [7.5, 2])]
    legs = "sell 1 of the call at strike 100 of date 0, buy 1 of the call at strike 100 of date 1"
    with pytest.raises(mcot.InfeasibleError, match=f"{legs}.*at least 0.5 "):
        price_range(dates, OPTION)
    prices = price_range(dates, OPTION, widen=True)
    assert prices.widening == pytest.approx(0.5)
    assert_hedges_hold(prices, OPTION)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: Quotes(STRIKES, CALLS), ValueError, "Give forward"),
        (lambda: Quotes(STRIKES, forward=100), ValueError, "calls, puts or both"),
        (lambda: Quotes(STRIKES, CALLS[1:], forward=100), ValueError, "each of the 5 strikes"),
        (lambda: Quotes(STRIKES, -CALLS, forward=100), ValueError, "negative price"),
        (lambda: Quotes([np.nan], [1], forward=100), ValueError, "strikes holds NaN"),
        (lambda: Quotes(STRIKES, PUTS, CALLS), ValueError, "exchanged"),
        (lambda: Barrier(100, 120, "out"), ValueError, "up-and-out"),
        (lambda: RunningState([0, 0], max, max), ValueError, "one number"),
        (
            lambda: price_range([Quotes([90, 100], ([13, 7], [12, 6]), forward=100)], OPTION),
            mcot.InfeasibleError,
            "bid is above its ask",
        ),
        (lambda: price_range([], OPTION), ValueError, "empty"),
        (lambda: price_range(chain(1), Lookback), TypeError, "Call it"),
        (lambda: price_range(chain(2), Asian(1, weights=[1])), ValueError, "1 weights"),
        (lambda: price_range(chain(4), lambda x: x[:, 0]), ValueError, "RunningState"),
        (lambda: price_range(chain(2), lambda x: x), ValueError, "one value for each row"),
        (lambda: price_range(chain(1), lambda x: (x - 99).log()), ValueError, "must be finite"),
        (lambda: price_range([stats.norm(1)], OPTION), ValueError, "Date 0: Prices are not neg"),
        (lambda: price_range([stats.lomax(0.9)], OPTION), ValueError, "no finite mean"),
        (lambda: price_range([lognormal(2), lognormal(1)], OPTION), ValueError, "convex order"),
        (lambda: OPTION([[1.0, -1.0]]), ValueError, "not negative"),
    ],
)
def test_bad_input_is_explained(call, error, words):
    with pytest.raises(error, match=words):
        call()


class AtStep(mcot.callbacks.Callback):
    def __init__(self, step, action):
        self.step, self.action = step, action

    def on_step(self, report):
        return report.step == self.step and self.action()


@pytest.fixture(scope="module")
def solved():
    return price_range(chain(2, rate=0.04), OPTION)


def assert_valid(stopped, solved):
    assert not stopped.converged
    assert_hedges_hold(stopped, OPTION)
    for rough, fine in (stopped.lowest, solved.lowest), (stopped.highest, solved.highest):
        assert rough.lower <= fine.upper + 1e-6 and fine.lower <= rough.upper + 1e-6
        for t, date in enumerate(chain(2, rate=0.04)):
            points, masses = rough.martingale.marginal(t)
            fair = date.discount * masses.numpy() @ (points.numpy()[:, None] - STRIKES).clip(0)
            assert (np.abs(fair - date.calls.mean(0)) <= 0.05 + 1e-5).all()


@pytest.mark.parametrize("status", ["time limit", "work limit", "callback"])
def test_a_stopped_run_warns_and_is_valid(status, solved, monkeypatch):
    options = {"time limit": {"time_limit": 0}, "callback": {"callbacks": AtStep(9, lambda: True)}}
    monkeypatch.setattr(work, "PRICE_END", 1e7 if status == "work limit" else work.PRICE_END)
    with pytest.warns(mcot.ConvergenceWarning, match=status) as caught:
        stopped = price_range(chain(2, rate=0.04), OPTION, **options.get(status, {}))
    assert stopped.status == status and caught[0].filename == __file__
    assert_valid(stopped, solved)


def test_a_signal_raises_with_the_range_so_far(solved):
    interrupt = AtStep(9, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(mcot.Interrupted) as caught:
        price_range(chain(2, rate=0.04), OPTION, callbacks=interrupt)
    assert_valid(caught.value.result, solved)


def test_draws_follow_the_martingale_and_survive_a_pickle(solved):
    model = solved.highest.martingale
    paths = model.draw(20_000, seed=3)
    points, masses = model.marginal(-1)
    assert ((paths[:, 1, None] == points).double().mean(0) - masses).abs().max() < 0.015
    again = pickle.loads(pickle.dumps(solved)).highest
    assert torch.equal(again.martingale.draw(20_000, seed=3), paths)
    assert torch.equal(again.hedge.value(paths), solved.highest.hedge.value(paths))


def test_the_plot_shows_what_the_options_pay(solved):
    figure = mcot.plots.hedges(solved)
    line = next(each for each in figure.axes[3].lines if each.get_label() == "date 1")
    paid = solved.highest.hedge.options[1].payoff(line.get_xdata())
    np.testing.assert_allclose(line.get_ydata(), paid)
    assert paid.any()
